"""A node of 0.1.0 and a node of this release serve one site. docs/upgrading.md says what holds."""

import re
import time
import types

import pytest

from tests.drills.releases import Node, OldNode, site
from tests.servers.sql import execute
from tests.support import ROOT, SINGLE, code
from tests.web.sites import Visitor

both_ways = pytest.mark.parametrize("direction", ["old to new", "new to old"])


class Browser(Visitor):
    """Sees one address, behind which a load balancer picks the node."""

    def __init__(self):
        super().__init__("http://127.0.0.1", event_hooks={"request": [self._balance]})

    def _balance(self, request):
        request.url = request.url.copy_with(port=self._node.port)

    def at(self, node):
        self._node = node
        return self


@pytest.fixture(scope="module")
def processes():
    with OldNode() as old, Node() as new:
        yield old, new


@pytest.fixture(params=["PostgreSQL", "Redis"])
def nodes(request, processes, postgresql, redis):
    """The old node has made the tables and the users, and the new one has migrated them."""
    (old, new), url = processes, postgresql.new_database()
    store = {"url": url}
    if request.param == "Redis":
        store = {"url": redis.url, "prefix": url.rpartition("/")[2]}
    config = site(url, store, *[SINGLE] if "single_login" in request.node.name else [])
    old.load(config)
    old.add_user("john", "staff")
    secret = old.add_user("zoe", enrol=True)
    new.load(config)
    assert versions(url) == {"users": 1, "totp": 1}
    new.add_user("newcomer", enrol=True)
    assert versions(url) == {"users": 3, "totp": 3}
    pairs = {"old to new": (old, new), "new to old": (new, old)}
    print(f"\nupgrade: {request.node.name.removeprefix('test_').replace('_', ' ')}", end=" ")
    return types.SimpleNamespace(old=old, new=new, pairs=pairs, url=url, store=store, secret=secret)


@pytest.fixture
def browser():
    with Browser() as browser:
        yield browser


@pytest.fixture
def other():
    with Browser() as browser:
        yield browser


def versions(url):
    return dict(execute(url, "SELECT part, version FROM loginmod_versions WHERE part != 'store'"))


def tries(node, *credentials, **fields):
    """The user who is signed in after a login in a new browser, or else the page's status."""
    with Browser() as browser:
        status = browser.at(node).sign_in(*credentials, **fields).status_code
        user = browser.who()
        if user:
            browser.sign_out()
        return user or status


def asks_for_code(page):
    return page.url.path == "/login/code" and 'name="code"' in page.text


@both_ways
def test_forms_sessions_and_logout_carry_over(nodes, direction, browser, other):
    first, second = nodes.pairs[direction]
    form = browser.at(second).open("/login")
    browser.at(first).submit(form, username="john", password="secret")
    for node in (second, first):
        assert browser.at(node).get("/").json() == {"user": "john", "roles": ["staff"]}
    other.cookies = browser.cookies
    form = browser.at(first).get("/logout")
    browser.at(second).submit(form)
    assert [other.at(node).who() for node in (first, second)] == [None, None]


@both_ways
def test_single_login_holds_across_releases(nodes, direction, browser):
    first, second = nodes.pairs[direction]
    browser.at(first).sign_in()
    assert tries(second) == 401
    browser.at(second).sign_out()
    assert tries(second) == "john"


@both_ways
def test_failures_add_up_to_one_lock(nodes, direction):
    first, second = nodes.pairs[direction]
    assert [tries(node, "john", "wrong") for node in [first, second] * 2 + [first]] == [401] * 5
    assert (tries(first), tries(second)) == (429, 429)
    assert second.manage("unlock", "john") == 1
    assert tries(first) == "john"


@both_ways
def test_remember_me_rotates_and_notices_a_copy(nodes, direction, browser, other):
    first, second = nodes.pairs[direction]
    browser.at(first).sign_in(rememberme="on")
    browser.restart()
    other.cookies = browser.cookies
    for node in (second, first):
        browser.restart()
        assert browser.at(node).open("/").json()["user"] == "john"
    assert other.at(second).open("/").json()["user"] is None
    assert browser.at(first).who() is None


@both_ways
@pytest.mark.parametrize("call", [["revoke_user", "john"], ["set_enabled", "john", False]])
def test_a_revocation_ends_the_other_releases_session_and_token(nodes, direction, browser, call):
    first, second = nodes.pairs[direction]
    assert browser.at(first).sign_in(rememberme="on").json()["user"] == "john"
    second.manage(*call)
    assert browser.at(first).open("/").json()["user"] is None


@both_ways
def test_users_passwords_and_apps_carry_over(nodes, direction):
    first, second = nodes.pairs[direction]
    secret = first.add_user("mary", enrol=True)
    first.manage("set_password", "mary", "changed")
    with Browser() as browser:
        assert asks_for_code(browser.at(second).sign_in("mary", "changed"))
    assert tries(second, "mary", "secret", code=(right := code(secret))) == 401
    later = code(secret, time.time() + 30)
    assert tries(second, "mary", "changed", code=later) == "mary"
    # A code that one release has accepted is used up for the other, as are those before it.
    assert [tries(first, "mary", "changed", code=each) for each in (right, later)] == [401, 401]


def test_a_login_that_the_old_node_paused_resumes_on_the_new(nodes, browser):
    page = browser.at(nodes.old).sign_in("zoe")
    assert asks_for_code(page)
    assert browser.at(nodes.new).who() is None
    page = browser.submit(page, code="000000")
    assert (page.status_code, browser.who()) == (401, None)
    browser.submit(page, code=code(nodes.secret))
    assert browser.at(nodes.old).who() == "zoe"


def test_unless_the_user_was_revoked_meanwhile(nodes, browser):
    page = browser.at(nodes.old).sign_in("zoe")
    nodes.old.manage("revoke_user", "zoe")
    browser.at(nodes.new).submit(page, code=code(nodes.secret))
    assert browser.who() is None


@both_ways
def test_a_paused_login_that_the_new_node_has_seen_starts_again_on_the_old(
    nodes, direction, browser
):
    page = browser.at(nodes.pairs[direction][0]).sign_in("zoe")
    page = browser.at(nodes.new).get(page.url)
    assert asks_for_code(page)
    page = browser.at(nodes.old).submit(page, code=code(nodes.secret))
    assert ('name="password"' in page.text, browser.who()) == (True, None)
    page = browser.submit(page, username="zoe", password="secret")
    browser.submit(page, code=code(nodes.secret))
    assert browser.who() == "zoe"


def test_an_old_process_that_starts_after_the_migration_refuses_logins(nodes, browser):
    old = nodes.old
    browser.at(old).sign_in()
    old.manage("reload")
    assert (tries(old, "zoe"), browser.who()) == (503, "john")
    assert "upgrade loginmod" in old.loginmod("users", "list").stderr

    # Going back, and forward again.
    page = (ROOT / "docs" / "upgrading.md").read_text()
    execute(nodes.url, re.search(r"```sql\n(.*)\n```", page)[1])
    assert tries(old, "zoe", code=code(nodes.secret)) == "zoe"
    nodes.new.loginmod("check")
    assert versions(nodes.url) == {"users": 1, "totp": 1}
    nodes.new.loginmod("check", "--connect")
    assert versions(nodes.url) == {"users": 3, "totp": 3}
    assert tries(nodes.new, "zoe", code=code(nodes.secret, time.time() + 30)) == "zoe"


def test_so_does_one_that_had_not_yet_used_a_table(nodes):
    old, new = nodes.old, nodes.new
    execute(nodes.url, "UPDATE loginmod_versions SET version = 1")
    for node in (old, new):
        node.manage("reload")
    # The old node reads the users, and not yet the second factors.
    old.add_user("mary")
    assert tries(new) == "john"
    assert (tries(old), tries(old, "zoe")) == (503, 503)


def test_new_features_on_the_old_node(nodes):
    old, new = nodes.old, nodes.new
    new.load(site(nodes.url, nodes.store, keys=["A" * 43 + "="]))
    recovery_code = new.loginmod("totp", "recovery-codes", "zoe").stdout.split()[-1]
    assert tries(old, "zoe", code=recovery_code) == 401
    assert tries(new, "zoe", code=recovery_code) == "zoe"

    assert new.loginmod("totp", "reencrypt").returncode == 0
    assert tries(old, "zoe", code=code(nodes.secret)) == 401
    assert tries(new, "zoe", code=code(nodes.secret)) == "zoe"

    # This is the one thing that the old node does not refuse. It cannot see the new column.
    command = "users", "passwd", "john", "--must-change", "--password-stdin"
    assert new.loginmod(*command, input="temporary").returncode == 0
    assert (tries(old, "john", "temporary"), tries(new, "john", "temporary")) == ("john", 401)

    (old.folder / "security.yaml").write_text((new.folder / "security.yaml").read_text())
    assert "keys" in old.loginmod("check").stderr
