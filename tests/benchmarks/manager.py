"""What lockout and a session add to an LDAPS login, with each store."""

import contextlib

import loginmod
from tests.benchmarks.ldap import CALLS, load, server_of
from tests.benchmarks.measure import Result, compare, costs, one_cpu
from tests.benchmarks.relay import Relay
from tests.benchmarks.sessions import CLIENT
from tests.servers.redis import Redis
from tests.servers.sql import PostgreSQL
from tests.support import login, typed

MOST_COST = {"SQLite": 1.8, "Redis": 1.8, "PostgreSQL": 2.8}
MOST_TRIPS = {"Redis": 3, "PostgreSQL": 4}


def managed(security):
    manager = loginmod.AuthenticationManager(security, "main")

    def call(n):
        session = manager.login(typed(f"user{n * 5}"), CLIENT)
        assert len(session.identity.roles) == 3
        return session

    return call


def against_bare(name, security, at_most):
    mine, bare = compare(
        managed(security), lambda n: login(security, f"user{n * 5}"), calls=CALLS, rounds=15
    )
    return costs(f"`manager.login` over LDAPS, {name}", mine, "bare login", bare, at_most)


def round_trips(name, security, relay):
    log_in, manager = managed(security), loginmod.AuthenticationManager(security, "main")
    # The first login connects, and creates the tables.
    session = log_in(0)
    for_login = relay.round_trips(log_in, CALLS)
    for_request = relay.round_trips(lambda _: manager.session(session.id), CALLS)
    trips, most = f"login {for_login:.1f}, request {for_request:.1f}", MOST_TRIPS[name]
    return Result(
        f"Round trips to {name}", trips, target=f"<= {most}", met=round(for_login) <= most
    )


def run(folder):
    with (
        one_cpu(),
        server_of(1000) as server,
        PostgreSQL() as postgresql,
        Redis() as redis,
        contextlib.ExitStack() as resources,
    ):
        remote = {
            "Redis": (redis, redis.url),
            "PostgreSQL": (postgresql, postgresql.new_database()),
        }
        stores = {"memory": {}, "SQLite": {"url": "sqlite:///manager.db"}}
        stores |= {name: {"url": url} for name, (_, url) in remote.items()}
        for name, store in stores.items():
            security = resources.enter_context(load(folder, server, store))
            yield against_bare(name, security, MOST_COST.get(name))
        for name, (store, url) in remote.items():
            with Relay(store.port) as relay, load(folder, server, {"url": relay.url(url)}) as own:
                yield round_trips(name, own, relay)
