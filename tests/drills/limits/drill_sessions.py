"""The cases for "Sessions and stores" in docs/limits.md."""

import contextlib
import json
import os
import sqlite3
import threading
import time
from types import SimpleNamespace

import pytest

import loginmod
from loginmod.accounts.registry import session_kind
from loginmod.contracts.store import digest
from loginmod.database import sqlite_files
from loginmod.sessions import back_off, sweeper
from loginmod.web.filter import streams
from tests.database.test_forking import in_child
from tests.drills.limits.shared import around, carrying, numbered_groups
from tests.drills.limits.table import boundary, counted, covers, refused
from tests.manager.test_revoker import Keys
from tests.passwords import LOCAL
from tests.servers.process import wait_for
from tests.sessions.test_back_off import crowd, finish_rechecks  # noqa: F401
from tests.support import login, outcome, typed
from tests.web.filter import test_streams
from tests.web.filter.test_streams import john  # noqa: F401


@covers("A record in the store, such as a session with its groups")
def test_record(limit, queried, stack):
    store, empty = stack("password").store, len(loginmod.Record({"a": ""}, 4e9).encode())

    def attempt(size):
        store.put("kind", "key", loginmod.Record({"a": "x" * (size - empty)}, 4e9))

    boundary(attempt, limit, f"{limit} bytes")
    random_names = numbered_groups(3000).replace("'g' || i", "hex(randomblob(200))")
    refused(lambda: queried(groups_query=random_names), f"{limit:,} bytes")


@covers("A session or a paused login before it is compressed")
def test_uncompressed(limit, running, manage):
    def pause(size):
        carrying(running, **{f"v{n}": "x" * (size // 64) for n in range(64)})

    def session(size):
        manager, membership = manage(), loginmod.Membership.parse("/a/" + "x" * size)
        manager.security.directory("people").groups["john"] = {membership}
        manager.login(typed())

    for attempt in (pause, session):
        attempt(limit - 32_768)
        refused(lambda attempt=attempt: attempt(limit), "over .*1,048,576 bytes")


@covers("Sessions of one domain that a process [holds](embedding.md#holding-a-session)")
def test_held_sessions(limit, manage):
    session = (manager := manage()).login(typed())
    for _ in range(limit):
        manager.hold(session, print)
    refused(lambda: manager.hold(session, print), "already holds")


@covers("Rechecks that a process runs at once in one directory")
def test_rechecks(limit, manage, clock):
    names, asked, released = [f"user{n}" for n in range(limit + 1)], [], threading.Event()
    users = {name: ["/staff"] for name in names}
    remote = {"type": "tests.sessions.test_back_off:Remote", "users": users}
    manager = manage(directories={"people": remote})
    ids = [manager.login(typed(name)).id for name in names]
    manager.security.directory("people").find_user = lambda name: asked.append(released.wait())
    clock(301)
    assert all(map(manager.session, ids))
    released.set()
    wait_for(lambda: all(t.name != "loginmod-recheck" for t in threading.enumerate()), "the end")
    assert len(asked) == limit


@covers("A user's logins that `identity-registering` remembers")
def test_remembered_logins(limit, stack):
    security, seen = stack("identity-registering"), []
    for _ in range(limit + 1):
        login(security)
        seen.append(list(security.store.get("identity", digest("main", "john")).data["logins"]))
    assert (len(seen[-2]), len(seen[-1]), seen[-1][:-1]) == (limit, limit, seen[-2][1:])


@covers("A session's attributes")
def test_attributes(limit, manage):
    attributes = manage().login(typed()).attributes
    empty = len(json.dumps({"a": ""}))
    boundary(lambda size: attributes.update(a="x" * (size - empty)), limit, f"{limit:,} bytes")


@covers("Records of one kind in the memory store")
def test_memory_store(thing, manage):
    manager = manage(store={"max_records": 50})
    counted(lambda: manager.login(typed()), 50, "store is full: it holds 50")


@pytest.fixture
def unswept(monkeypatch):
    """Keep the background thread from ending what a case wants to look at."""
    monkeypatch.setattr(sweeper, "INTERVAL", 3600)


@covers("The user agent that a session records")
def test_user_agent(limit, manage):
    session = manage().login(typed(), loginmod.Client(user_agent="x" * (limit + 1)))
    assert session.client.user_agent == "x" * limit


@covers("The time for which an expired session waits for a process to run its logout")
def test_expired_session(limit, unswept, manage, clock):
    manager, ended = manage(sessions={"idle_timeout": 10}), []
    manager.add_listener(ended.append, loginmod.events.LoggedOut)
    for seconds in (limit - 5, limit + 5):
        manager.login(typed())
        clock(10 + seconds)
        manager.end_expired()
        assert len(ended) == 1


@covers("The time until a held session or an open connection notices that the session has ended")
def test_held_session_ends(limit, manage):
    session, ended = (manager := manage()).login(typed()), threading.Event()
    manager.hold(session, ended.set)
    manager.revoke(session)
    assert ended.wait(limit)
    # A connection takes as long, and a store that is down is asked twice.
    assert limit >= 2 * streams.INTERVAL


@covers("The time that an ASGI application then has to return")
@pytest.mark.parametrize("host", ["asgi"], indirect=True)
def test_asgi_grace(limit, john, host):  # noqa: F811
    test_streams.finished.clear()
    with test_streams.open_socket(host, john, "/idle") as socket:
        john.sign_out()
        test_streams.close_code(socket)
        began = time.monotonic()
        wait_for(lambda: test_streams.finished, "the application to be cancelled")
    assert round(time.monotonic() - began) == limit


@covers("The text of a [binding](embedding.md#the-hosts-own-users)")
def test_binding_text(limit, manage):
    manager, name = manage(directories={"d" * 64: LOCAL["local"]}), "x" * 256
    manager.security.users().add(name, "secret")
    old = manager.bind(manager.login(typed(name)), None, new=True)
    manager.revoke_user(name)
    assert len(manager.bind(manager.login(typed(name)), old)) <= limit


@covers("The time for which a binding stays current without a login or a recheck")
def test_binding_life(limit, manage, clock):
    manager, seen = manage(), []
    for seconds in (limit - 5, limit + 1):
        binding = manager.bind(manager.login(typed()), None, new=True)
        clock(seconds)
        seen.append(manager.is_current(binding))
    assert seen == [True, False]


def seconds_of(call, *arguments):
    began = time.monotonic()
    assert call(*arguments)
    return time.monotonic() - began


@covers("A request's wait for a recheck")
def test_wait_for_a_recheck(limit, crowd):  # noqa: F811
    crowd.answers.clear()
    assert limit <= seconds_of(crowd.session, crowd.ids[0]) < 1.5 * limit


@covers("That wait, while another user's recheck is unanswered")
def test_wait_behind_a_recheck(limit, monkeypatch):
    now, waits, answered = time.monotonic(), [], threading.Event()

    def wait(seconds):
        waits.append(seconds)
        stopped.monotonic = lambda: now + seconds + 0.001

    # This is too short to measure, so the clock stands still except in a wait.
    stopped = SimpleNamespace(monotonic=lambda: now, time=time.time)
    monkeypatch.setattr(back_off, "time", stopped)
    look_ups = back_off.BackOff("people", prefers_caller=True)
    monkeypatch.setattr(look_ups._changed, "wait", wait)
    look_ups.result("john", lambda: look_ups.result("mary", answered.wait))
    answered.set()
    assert waits == [pytest.approx(limit)]


@covers("The time after a slow recheck during which no request waits")
def test_after_a_slow_recheck(limit, crowd, clock):  # noqa: F811
    ids = iter(crowd.ids)

    def waits():
        crowd.answers.clear()
        took = seconds_of(crowd.session, next(ids))
        crowd.answers.set()
        finish_rechecks()
        return took >= back_off.MAX_WAIT

    assert (waits(), *around(limit, clock, waits)) == (True, False, True)


@covers("The time for which a hung recheck counts as running")
def test_hung_recheck(limit, crowd, clock, caplog):  # noqa: F811
    ids = iter(crowd.ids)

    def is_logged():
        assert crowd.session(next(ids))
        return "has not answered a recheck" in caplog.text

    crowd.answers.clear()
    assert (is_logged(), *around(limit, clock, is_logged)) == (False, False, True)


@covers("The pause in a directory's rechecks after one has failed")
@pytest.mark.parametrize("is_same_user", [False, True])
def test_failed_recheck(limits, crowd, clock, is_same_user):  # noqa: F811
    def look_ups(session_id=crowd.ids[0 if is_same_user else 1]):
        assert crowd.session(session_id)
        finish_rechecks()
        return len(crowd.asked)

    crowd.broken.add("user0")
    assert look_ups(crowd.ids[0]) == 1
    assert around(limits[is_same_user], clock, look_ups, margin=2) == (1, 2)


@covers(
    "The time that a process has to finish a revocation",
    "The time for which a revocation is retried",
)
def test_unfinished_revocation(thing, limit, unswept, manage, clock, monkeypatch):
    def is_retried_after(seconds):
        manager = manage("password", "tests.manager.test_revoker:Keys")
        monkeypatch.setattr(Keys, "calls", ())
        monkeypatch.setattr(Keys, "error", ConnectionRefusedError())
        refused(lambda: manager.revoke_user("john"), "Keys")
        monkeypatch.setattr(Keys, "error", None)
        clock(seconds)
        manager.end_expired()
        return bool(Keys.calls)

    retried = is_retried_after(limit - 5), is_retried_after(limit + 1)
    assert retried == ((False, True) if "finish" in thing else (True, False))


@covers("The time for which `single_login` counts a login whose session is not stored yet")
def test_login_without_a_session(limit, manage, clock):
    manager = manage({"module": "identity-registering", "options": {"single_login": True}})
    # The store is as if the process had been killed before it wrote the session.
    manager.security.store.take(session_kind("main"), manager.login(typed()).key)
    second = around(limit, clock, lambda: outcome(manager.login, typed()))
    assert second == ("AlreadyLoggedInError", "ok")


@covers("A call's wait for a busy SQLite file")
def test_busy_sqlite_file(limit, stack, tmp_path):
    store = stack("password", store={"url": "sqlite:///state.db", "timeout": 1}).store
    store.put("kind", "key", record := loginmod.Record({}, 4e9))
    with contextlib.closing(sqlite3.connect(tmp_path / "state.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        # To the store, a recent write means that the other writers make progress.
        os.utime(tmp_path / "state.db", (4e9, 4e9))
        began = time.monotonic()
        refused(lambda: store.put("kind", "key", record), "locked", seconds=limit + 1)
    assert time.monotonic() - began >= limit


@covers("The wait of `os.fork()` for running SQLite calls")
def test_fork(limit, stack):
    store = stack("password", store={"url": "sqlite:///state.db"}).store
    store.get("kind", "key")

    def child():
        refused(lambda: store.get("kind", "key"), "forked while")

    with sqlite_files.sqlite_files:
        assert limit <= seconds_of(in_child, child) < limit + 2
