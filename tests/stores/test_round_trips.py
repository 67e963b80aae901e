"""What a login reads beside its writes."""

import time

import pytest
import redis as library

import loginmod
from loginmod import Record
from loginmod.database import postgresql as module
from loginmod.stores.read_ahead import ReadAhead
from tests.servers.process import free_port, wait_for
from tests.servers.redis import Redis
from tests.servers.sql import PostgreSQL, execute, one_name
from tests.support import in_parallel, outcome, people, typed

FAR = 4102444800


def test_a_write_brings_what_is_stored_after_it(stack, store_options, clock):
    store = stack("password", store=store_options).store
    text = {"text": 'é\n,"owner":"x"}'}
    store.put("kind", "kept", Record(text, FAR))
    store.put("kind", "expired", Record({}, time.time() + 5))
    clock(10)
    names = "kept", "expired", "missing", "new"
    with (ahead := ReadAhead(store, "kind", names)):
        assert store.add("kind", "new", Record({"n": 1}, FAR))
    found = [ahead.get("kind", name) for name in names]
    assert [each and each.data for each in found] == [text, None, None, {"n": 1}]


@pytest.mark.parametrize("owner", ["plain", 'a"b\\é', None])
def test_a_record_leaves_its_owners_list_whatever_its_data_holds(stack, store_options, owner):
    store = stack("password", store=store_options).store
    store.put("kind", "key", Record({"a": 1, "owner": "decoy"}, FAR, owner, FAR))
    store.put("kind", "key", Record({}, FAR, "next"))
    assert [list(store.keys("kind", each)) for each in (owner or "-", "next")] == [[], ["key"]]


def test_a_revocation_just_before_the_session_is_stored_refuses_the_login(manage, store_options):
    manager = manage(store=store_options)
    manager.revoke_user("john")
    assert outcome(manager.login, typed()) == "ok"
    manager.add_listener(lambda _: manager.revoke_user("john"), loginmod.events.AfterAuthentication)
    assert outcome(manager.login, typed()) == "LoginError"
    assert manager.sessions() == []


def test_a_login_sends_redis_three_commands(manage, redis, monkeypatch):
    manager = manage(store={"url": redis.url, "prefix": "trips"})
    manager.login(typed())
    manager._realm.sweeper.stop()
    monkeypatch.setattr(type(manager._realm.owed_revocations), "needs_catching_up", False)
    sent, send = [], library.Connection.send_packed_command
    monkeypatch.setattr(
        library.Connection,
        "send_packed_command",
        lambda *call, **more: sent.append(call) or send(*call, **more),
    )
    manager.login(typed())
    assert len(sent) == 3


def test_and_postgresql_three_or_after_a_silence_four(manage, postgresql, monkeypatch):
    monkeypatch.setattr("loginmod.stores.sql._SWEEP_SECONDS", 600)
    monkeypatch.setattr(module, "_FRESH_SECONDS", 600)
    manager = manage(store={"url": postgresql.new_database()})
    manager.login(typed())
    manager._realm.sweeper.stop()
    monkeypatch.setattr(type(manager._realm.owed_revocations), "needs_catching_up", False)
    waited, wait = [], module.LimitedConnection.wait
    monkeypatch.setattr(
        module.LimitedConnection, "wait", lambda *call: waited.append(call[0]) or wait(*call)
    )
    manager.login(typed())
    assert len(waited) == 3
    waited[0]._answered_at = -1000
    manager.login(typed())
    assert len(waited) == 3 + 4


def test_a_restart_just_after_a_write_goes_unnoticed(manage, monkeypatch):
    monkeypatch.setattr("loginmod.database.postgresql._FRESH_SECONDS", 600)
    with PostgreSQL() as server:
        manager = manage(store={"url": server.new_database()})
        manager.login(typed())
        with server.killed():
            pass
        assert outcome(manager.login, typed()) == "ok"


def test_a_single_redis_that_enforces_hash_slots(manage):
    with Redis("cluster-enabled yes", f"cluster-port {free_port()}") as node:
        node.ask("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
        wait_for(lambda: "cluster_state:ok" in node.ask("CLUSTER", "INFO"), "the cluster")
        assert outcome(manage(store={"url": node.url}).login, typed()) == "ok"


def test_a_refused_write_moves_every_reader_to_the_new_primary(stack):
    with PostgreSQL() as old, PostgreSQL() as new, one_name(old) as name:
        for server in (old, new):
            direct = stack("password", store={"url": server.url("postgres")}).store
            direct.put("kind", "session", Record({}, FAR))
        url = old.url("postgres").replace(f":{old.port}", f":{name.port}")
        store = stack("password", store={"url": url}).store
        store.put("kind", "other", Record({}, FAR))
        for connection in [store._database._engine.raw_connection() for _ in range(4)]:
            connection.close()
        demote = "ALTER SYSTEM SET default_transaction_read_only = on", "SELECT pg_reload_conf()"
        execute(old.url("postgres"), *demote)
        asked = "SHOW default_transaction_read_only"
        wait_for(lambda: execute(old.url("postgres"), asked) == [("on",)], "the demotion")
        name.target = new
        assert store.take("kind", "session")
        held = [store._database._engine.raw_connection() for _ in range(4)]
        ports = {each.dbapi_connection.execute("SHOW port").fetchone()[0] for each in held}
        for connection in held:
            connection.close()
        assert ports == {str(new.port)}


def test_racing_adds_under_a_stricter_isolation_level(stack, postgresql):
    url = postgresql.new_database()
    strict = "SET default_transaction_isolation = 'repeatable read'"
    execute(url, f"ALTER DATABASE {url.rpartition('/')[2]} {strict}")
    store = stack("password", store={"url": url}).store
    store.put("kind", "first", Record({}, FAR))
    for key in map(str, range(30)):
        added = in_parallel(lambda _, key=key: store.add("kind", key, Record({}, FAR)), range(6))
        assert (added.count(True), added.count(False)) == (1, 5)


@pytest.mark.parametrize("options", ["", "?client_encoding=utf8"])
def test_a_domain_whose_name_the_database_cannot_hold(load, postgresql, options):
    url = postgresql.new_database("ENCODING 'LATIN1' TEMPLATE template0") + options
    domains = {"東京": {"modules": ["password"]}}
    security = load({"directories": people(), "domains": domains, "store": {"url": url}})
    assert outcome(loginmod.AuthenticationManager(security, "東京").login, typed()) == "ok"


def test_attempts_on_a_locked_name_write_nothing(manage, monkeypatch):
    manager = manage()
    for _ in range(6):
        outcome(manager.login, typed(password="wrong"))
    manager._realm.sweeper.stop()
    monkeypatch.setattr(manager.security.store, "swap", pytest.fail)
    assert outcome(manager.login, typed()) == "AccountLockedError"
