"""What a login reads beside its writes."""

import time

import pytest
import redis as library

import loginmod
from loginmod import Record
from loginmod.database import postgresql as module
from loginmod.stores.read_ahead import ReadAhead
from tests.servers.sql import PostgreSQL
from tests.support import outcome, typed

FAR = 4102444800


def test_a_write_brings_what_is_stored_after_it(stack, store_options, clock):
    store = stack("password", store=store_options).store
    text = {"text": 'é\n,"owner":"x"}'}
    store.put("kind", "kept", Record(text, FAR))
    store.put("kind", "expired", Record({}, time.time() + 5))
    clock(10)
    names = "kept", "expired", "missing", "new"
    with (ahead := ReadAhead(store, [("kind", name) for name in names])):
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
    monkeypatch.setattr(type(manager._realm.owed_revocations), "are_neglected", False)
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
    monkeypatch.setattr(type(manager._realm.owed_revocations), "are_neglected", False)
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
