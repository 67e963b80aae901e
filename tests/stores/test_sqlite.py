"""What only the SQLite store does. `test_contract.py` covers the rest."""

import contextlib
import sqlite3

import pytest

from loginmod import AuthenticationManager, Record, StoreUnavailableError
from loginmod.stores import sqlite
from tests.support import in_parallel, typed

NORMAL, FULL = 1, 2


@pytest.fixture
def options(tmp_path):
    return {"url": f"sqlite:///{tmp_path}/state.db", "timeout": 1, "pool_size": 2}


@pytest.fixture
def writes(monkeypatch):
    """Each write's kind, and the `synchronous` setting that SQLite used for it."""
    seen, write = [], sqlite._Connection.write

    def watched(connection, sql, values, flush):
        changed = write(connection, sql, values, flush)
        (setting,) = connection.driver.execute("PRAGMA synchronous").fetchone()
        seen.append((values["kind"].partition("-")[0], setting))
        return changed

    monkeypatch.setattr(sqlite._Connection, "write", watched)
    return seen


def test_only_an_ordinary_login_does_not_wait_for_the_disk(stack, options, writes):
    security = stack("password", store=options)
    manager = AuthenticationManager(security, "main")
    session = manager.login(typed())
    assert set(writes) == {("lockout", NORMAL), ("session", NORMAL)}
    writes.clear()
    manager.logout(session)
    manager.revoke_user("john")
    security.store.put("own", "key", Record({}, 2e10))
    assert {kind for kind, _ in writes} >= {"session", "revoked", "own"}
    assert {setting for _, setting in writes} == {FULL}


def test_more_threads_than_the_pool_size_are_all_served(stack, options):
    store = stack("password", store=options | {"timeout": 30}).store
    added = in_parallel(lambda n: store.add("kind", str(n), Record({}, 2e10)), range(30))
    assert added == [True] * 30
    assert len(store._idle._idle) <= 2


def test_a_writer_that_holds_the_file_is_an_outage_for_writes_only(stack, options, tmp_path):
    store = stack("password", store=options).store
    store.put("kind", "key", Record({"n": 1}, 2e10))
    with contextlib.closing(sqlite3.connect(tmp_path / "state.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        assert store.get("kind", "key").data == {"n": 1}
        with pytest.raises(StoreUnavailableError, match="locked"):
            store.take("kind", "key")
    assert store.take("kind", "key")


def test_a_modules_own_kind_waits_for_the_disk_whatever_its_name(stack, options, writes):
    store = stack("password", store=options).store
    store.add("session-codes-used", "key", Record({}, 2e10))
    assert writes == [("session", FULL)]
