import random
import threading

import pytest

import loginmod
from loginmod.sessions import sweeper
from tests.own_modules import noted, own
from tests.servers.process import wait_for
from tests.support import SINGLE, in_parallel, logouts, outcome, typed

TIMES = {"idle_timeout": 100, "absolute_timeout": 250}


def test_use_puts_off_the_idle_end_and_not_the_absolute_one(manage, clock):
    manager = manage(sessions=TIMES)
    used, idle = manager.login(typed()), manager.login(typed())
    for _ in range(2):
        clock(90)
        assert manager.session(used.id)
    assert manager.session(idle.id) is None
    clock(71)
    assert manager.session(used.id) is None


def test_reading_rarely_writes(manage, clock, monkeypatch):
    manager, writes = manage(), []
    session, store = manager.login(typed()), manager.security.store
    swap = store.swap
    monkeypatch.setattr(store, "swap", lambda *all: writes.append(all) or swap(*all))
    for _ in range(100):
        clock(1)
        assert manager.session(session.id)
    assert len(writes) == 1


def test_expiry_logs_the_modules_out_once(manage, store_options, clock, tmp_path):
    manager = manage("password", logouts(tmp_path / "out"), sessions=TIMES, store=store_options)
    ended = []
    manager.add_listener(lambda event: ended.append(event.reason), loginmod.events.LoggedOut)
    sessions = [manager.login(typed()) for _ in range(3)]
    clock(101)
    ways = [manager.end_expired, lambda: manager.session(sessions[0].id)]
    in_parallel(lambda way: way(), [*ways * 3, lambda: manager.logout(sessions[1])])
    assert (tmp_path / "out").read_text() == "john\n" * 3
    assert ended == ["expired"] * 3


def test_a_session_that_nobody_asks_for_is_ended_in_the_background(manage, monkeypatch, tmp_path):
    monkeypatch.setattr(sweeper, "INTERVAL", 0.01)
    manage("password", logouts(tmp_path / "out"), sessions={"idle_timeout": 0.05}).login(typed())
    assert wait_for((tmp_path / "out").exists, "the logout")


def test_an_expired_session_holds_no_single_login_place(manage, clock):
    manager = manage("password", SINGLE, sessions=TIMES)
    manager.login(typed())
    clock(101)
    new = manager.login(typed())
    manager.end_expired()
    assert manager.session(new.id)
    assert outcome(manager.login, typed()) == "AlreadyLoggedInError"


def test_attributes_are_stored_at_once_and_none_is_lost(manage, store_options):
    manager = manage(store=store_options)
    session = manager.login(typed())
    in_parallel(lambda n: manager.session(session.id).attributes.update({str(n): [n]}), range(8))
    del manager.session(session.id).attributes["0"]
    assert manager.session(session.id).attributes == {str(n): [n] for n in range(1, 8)}


@pytest.mark.parametrize(
    ("value", "error"),
    [(object(), TypeError), (float("nan"), ValueError), ("x" * 70_000, ValueError)],
    ids=["object", "nan", "large"],
)
def test_an_attribute_that_cannot_be_stored_changes_nothing(manage, value, error):
    manager = manage()
    session = manager.login(typed())
    with pytest.raises(error):
        session.attributes["name"] = value
    assert session.attributes == manager.session(session.id).attributes == {}


def test_writing_does_not_bring_a_session_back(manage):
    manager = manage()
    session = manager.login(typed())
    manager.logout(session)
    assert outcome(session.attributes.update, late=1) == "SessionEndedError"
    assert manager.session(session.id) is None


def test_the_store_and_reprs_hold_no_id_token_or_password(manage, redis):
    manager = manage("password", "remember-me", SINGLE, store={"url": redis.url, "prefix": "bare"})
    session = manager.login(typed(), remember=True)
    text = " ".join([*redis.dump(), repr(session)])
    assert session.key in text
    assert not any(
        s in text for s in [session.id, *session.remember_token.split(".")[:2], "secret"]
    )


def test_a_user_whose_groups_do_not_fit_in_a_session_is_refused(manage, tmp_path):
    groups = [f"/{random.Random(number).randbytes(200).hex()}" for number in range(3000)]
    manager = manage("password", own("Phases", file=tmp_path / "calls"))
    directory = manager.security.directory("people")
    directory.groups["john"] = set(map(loginmod.Membership.parse, groups))
    with pytest.raises(loginmod.LoginError) as refused:
        manager.login(typed())
    assert "over the limit of 1,048,576 bytes" in refused.value.reason
    assert noted(tmp_path / "calls") == ["login", "commit", "abort"]


def test_close_waits_for_one_expired_session_and_not_for_the_sweep(manage, clock, monkeypatch):
    monkeypatch.setattr("loginmod.sessions.sweeper.INTERVAL", 0.01)
    manager, ended, sweeping = manage(), [], threading.Event()

    def slowly(event):
        ended.append(event)
        sweeping.set()
        wait_for(lambda: manager._realm.sweeper._is_stopped, "close() to begin")

    manager.add_listener(slowly, loginmod.events.LoggedOut)
    for _ in range(50):
        manager.login(typed())
    clock(3600)
    assert sweeping.wait(60)
    manager.security.close()
    assert len(ended) == 1
