"""Session look-ups in each store, as it grows."""

import contextlib
import random
import secrets
import tracemalloc

import yaml

import loginmod
from tests.benchmarks.measure import Result, compare, costs, one_cpu
from tests.servers.redis import Redis
from tests.servers.sql import PostgreSQL
from tests.support import people

GROUPS = ["/platform/users", "/staff", "manager:/sales"]
CLIENT = loginmod.Client("192.0.2.7", user_agent="Mozilla/5.0 " + "x" * 100)


@contextlib.contextmanager
def manager_of(folder, store):
    config = {
        "directories": people(),
        "store": store,
        "domains": {"main": {"modules": ["trusted"]}},
    }
    (folder / "sessions.yaml").write_text(yaml.safe_dump(config))
    with loginmod.load(folder / "sessions.yaml") as security:
        yield loginmod.AuthenticationManager(security, "main")


def fill(manager, count):
    """Sessions as a login stores them, without the cost of the logins."""
    ids = [secrets.token_urlsafe(32) for _ in range(count)]
    for n, id in enumerate(ids):
        identity = loginmod.Identity(f"user{n}", GROUPS, ["users", "staff", "sales"], {}, "people")
        manager._realm.sessions.create(id, identity, CLIENT, "password", {})
    return ids


def reader(manager, ids):
    chosen = random.Random(1).sample(ids, 2000)

    def read(n):
        assert manager.session(chosen[n]).identity.roles

    return read


def run(folder):
    with one_cpu(), PostgreSQL() as postgresql, Redis() as redis:
        stores = {
            "memory": lambda _: {},
            "SQLite": lambda n: {"url": f"sqlite:///sessions{n}.db"},
            "PostgreSQL": lambda _: {"url": postgresql.new_database()},
            "Redis": lambda n: {"url": f"{redis.url}/{n}"},
        }
        for name, store in stores.items():
            with manager_of(folder, store(0)) as small, manager_of(folder, store(1)) as large:
                readers = reader(large, fill(large, 100_000)), reader(small, fill(small, 10_000))
                many, few = compare(*readers, calls=2000)
            result = costs(f"Session look-up, {name}, 100,000", many, "10,000:", few, at_most=1.2)
            yield result._replace(ours=f"{result.ours} ({1 / many:,.0f}/s)")

    with manager_of(folder, {}) as manager:
        tracemalloc.start()
        fill(manager, 10_000)
        used, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        yield Result("Memory per session, 3 groups", f"{used / 10_000:,.0f} bytes")
