"""Servers are killed, frozen and restarted under a running load."""

import contextlib
import signal
import time

import pytest
import yaml

import loginmod
from loginmod.accounts.registry import PENDING_SECONDS
from tests.drills.workers import (
    DOMAINS,
    FAULTS,
    IN_LDAP,
    USERS,
    Workers,
    die_in_commit,
    log_in,
    users_of,
)
from tests.provisioning import password
from tests.servers.ldap import OpenLDAP, group, person
from tests.servers.process import wait_for
from tests.servers.redis import Redis, SentinelGroup
from tests.servers.sql import PgBouncer, PostgreSQL
from tests.support import cheap_hash, outcome

SECONDS, IDLE_TIMEOUT = 3, 20


def configure(folder, ldap, users_url, store_url):
    sql = {"type": "sql", "url": users_url, "timeout": 1, "upgrade_hashes": False}
    single = {"module": "identity-registering", "options": {"single_login": True}}
    modules = ["password", "custom-membership", single, "tests.drills.workers:Fatal"]
    domain = {"modules": modules, "sessions": {"idle_timeout": IDLE_TIMEOUT}}
    role = {"module": "add-groups", "options": {"groups": ["users"]}}
    either = [{"one_of": [password("ldap"), password("sql")]}, "tests.drills.workers:Push", role]
    domains = {name: domain | {"directory": name} for name in ("ldap", "sql")}
    config = {
        "directories": {"ldap": ldap.options(timeout=1), "sql": sql},
        "store": {"url": store_url, "timeout": 1},
        "domains": domains | {"either": domain | {"modules": [*either, single]}},
    }
    (file := folder / "security.yaml").write_text(yaml.safe_dump(config))
    with loginmod.load(file) as security:
        users = security.directory("sql").users
        for user in [*USERS, "victim"]:
            users.add(user, None, [loginmod.Membership.parse(user)])
            users.replace_hash(user, "", cheap_hash(f"{user}-sql"))
    return file


def outages(name, server):
    yield f"{name} killed", server.killed
    yield f"{name} frozen", server.frozen
    yield f"{name} restarted", server.stopped


@contextlib.contextmanager
def failover(group):
    with (old := group.master).stopped(signal.SIGKILL):
        wait_for(lambda: group.master is not old, "the failover")
        yield


def locked_out(security):
    """The users who cannot log in now."""

    def visit(domain, user):
        manager = loginmod.AuthenticationManager(security, domain)
        manager.logout(log_in(manager, domain, user))

    pairs = [("sql", "victim"), *((name, user) for name in DOMAINS for user in users_of(name))]
    return [pair for pair in pairs if outcome(visit, *pair) != "ok"]


@pytest.mark.parametrize("store", ["PostgreSQL", "Redis", "Sentinel", "PgBouncer"])
def test_faults(store, tmp_path, clock):
    entries = [
        each for user in IN_LDAP for each in (person(user, f"{user}-ldap"), group(user, user))
    ]
    with contextlib.ExitStack() as servers:
        ldap, postgresql = map(
            servers.enter_context, (OpenLDAP(entries, logged=False), PostgreSQL())
        )
        faults = [*outages("OpenLDAP", ldap), *outages("PostgreSQL", postgresql)]
        users_url = postgresql.new_database()
        if store == "PostgreSQL":
            url = postgresql.new_database()
        elif store == "PgBouncer":
            # With one database, queries for users and for records share two server connections.
            bouncer = servers.enter_context(PgBouncer(postgresql))
            url = users_url = bouncer.new_database()
            faults = [*outages("PgBouncer", bouncer), ("PostgreSQL killed", postgresql.killed)]
        elif store == "Redis":
            url = (redis := servers.enter_context(Redis("appendonly yes"))).url
            faults += outages("Redis", redis)
        else:
            url = (sentinel := servers.enter_context(SentinelGroup())).url
            faults = [("failover", lambda: failover(sentinel))]
        file = configure(tmp_path, ldap, users_url, url)
        security = servers.enter_context(loginmod.load(file))

        print(f"\nstore: {store}")
        with Workers(file) as workers:
            workers.wait_for_service()
            killed = workers.spawn.Process(target=die_in_commit, args=[file, "victim"])
            killed.start()
            killed.join()
            assert killed.exitcode == -signal.SIGKILL
            manager = loginmod.AuthenticationManager(security, "sql")
            assert "member:/platform/users" in map(
                str, security.directory("sql").memberships("victim")
            )
            assert (outcome(log_in, manager, "sql", "victim"), manager.sessions("victim")) == (
                "AlreadyLoggedInError",
                [],
            )
            for name, fault in faults:
                before = workers.totals()["outages"]
                with fault():
                    time.sleep(SECONDS)
                seconds, felt = workers.wait_for_service(), workers.totals()["outages"] - before
                print(
                    f"  {name}: {felt} calls saw an outage; all served again after {seconds:.1f} s"
                )
                assert felt

        totals = workers.totals()
        print("  " + ", ".join(f"{count} {name}" for name, count in totals.items()))
        assert {name: totals[name] for name in FAULTS} == dict.fromkeys(FAULTS, 0)
        # A place is held for that long at most, or by a session that has to time out.
        clock(max(PENDING_SECONDS, IDLE_TIMEOUT))
        assert locked_out(security) == []
        print(f"  0 users locked out {PENDING_SECONDS} s after the end")
