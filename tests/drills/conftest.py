import types

import pytest

from loginmod.sessions import sweeper
from tests.drills.releases import Browser, Node, OldNode, site, versions
from tests.support import SINGLE, outcome, typed


@pytest.fixture(autouse=True)
def _as_in_production(real_costs):
    """The drills measure time and memory."""


@pytest.fixture(params=["PostgreSQL", "Redis"])
def shared(request, postgresql, redis):
    """What the nodes of one site share: the `url` of an empty database, and a `store` section."""
    url = postgresql.new_database()
    store = {"url": url}
    if request.param == "Redis":
        store = {"url": redis.url, "prefix": url.rpartition("/")[2]}
    return types.SimpleNamespace(url=url, store=store, store_name=request.param)


@pytest.fixture
def survivor(shared, manage, tmp_path, clock, monkeypatch):
    """Gives a function that starts, with a stack, the node that is not killed."""
    # The drill calls `end_expired` itself, so that nothing happens while it looks.
    monkeypatch.setattr(sweeper, "INTERVAL", 3600)

    def start(*modules, directories=None, **more):
        local = {"type": "sql", "url": shared.url, "upgrade_hashes": False}
        directories = {"local": local, **(directories or {})}
        node = manage(*modules, directories=directories, store=shared.store, **more)
        node.config, node.url = tmp_path / "security.yaml", shared.url
        node.store_name = shared.store_name
        node.wait = lambda seconds: (clock(seconds), node.end_expired())
        # Create the tables now. `drill_migrations.py` kills a node that does that.
        assert outcome(node.login, typed("nobody")) == "BadCredentialsError"
        return node

    return start


@pytest.fixture(scope="module")
def old_and_new(release):
    with OldNode(release) as old, Node() as new:
        yield old, new


@pytest.fixture
def nodes(request, release, old_and_new, shared):
    """The old node has made the tables and the users, and the new one has used the tables."""
    (old, new), url = old_and_new, shared.url
    config = site(url, shared.store, *[SINGLE] if "single_login" in request.node.name else [])
    if release != "0.1.0":
        config["domains"]["main"]["modules"].append("api-token")
        chain = ["form", "remember-me", "api-token", "password-link"]
        config["web"] = {"chain": chain, "public_url": "http://127.0.0.1"}
    for node in (old, new):
        node.manage("set_clock", 0)
    old.load(config)
    old.add_user("john", "staff")
    secret = old.add_user("zoe", enrol=True)
    new.load(config)
    assert versions(url) == dict.fromkeys(["users", "totp"], 1 if release == "0.1.0" else 3)
    new.add_user("newcomer", enrol=True)
    assert versions(url) == {"users": 3, "totp": 3}
    pairs = {"old to new": (old, new), "new to old": (new, old)}
    print(f"\nupgrade from {release}: {request.node.name[5:].replace('_', ' ')}", end=" ")
    return types.SimpleNamespace(
        old=old, new=new, pairs=pairs, config=config, secret=secret, **vars(shared)
    )


@pytest.fixture
def browser():
    with Browser() as browser:
        yield browser


@pytest.fixture
def other():
    with Browser() as browser:
        yield browser
