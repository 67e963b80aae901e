"""What a host application uses: logins without a session, and held sessions."""

import asyncio
import threading

import pytest

import loginmod
from loginmod.sessions import holds
from tests.own_modules import Helper, noted, own
from tests.servers.process import wait_for
from tests.support import outcome, people, typed


@pytest.fixture(autouse=True)
def _checked_only_on_request(monkeypatch):
    monkeypatch.setattr(holds, "INTERVAL", 3600)


@pytest.fixture
def phases(tmp_path):
    return lambda: [each for each in noted(tmp_path / "phases") if each != "after_success"]


@pytest.fixture
def manager(manage, tmp_path):
    return manage("password", own("Phases", file=tmp_path / "phases"), directories=people(mary=[]))


def hold(manager, session):
    ends = []
    manager.hold(session, lambda: ends.append("ended"))
    return ends


def check(manager):
    manager._realm.holds.check_sessions()
    manager._realm.holds.check_accounts()


def break_store(manager, monkeypatch):
    def down(*_):
        raise loginmod.StoreUnavailableError("down")

    monkeypatch.setattr(manager.security.store, "read", down)


def test_a_login_without_a_session_commits_and_logs_out_once(manager, phases):
    session = manager.login(typed(), session=False)
    assert (session.identity.user_id, session.id, manager.sessions()) == ("john", None, [])
    manager.logout(session)
    assert phases() == ["login", "commit", "logout"]


def test_a_login_without_a_session_is_counted_by_the_lockout(manager):
    def attempt(password, ip="192.0.2.1"):
        return outcome(manager.login, typed(password=password), loginmod.Client(ip), session=False)

    assert {attempt("wrong") for _ in range(5)} == {"BadCredentialsError"}
    assert (attempt("secret"), attempt("secret", "192.0.2.2")) == ("AccountLockedError", "ok")


@pytest.mark.parametrize("wish", ["remember", "resumable"])
def test_a_login_without_a_session_refuses_what_needs_one(manager, phases, wish):
    with pytest.raises(ValueError, match="session=False"):
        manager.login(typed(), session=False, **{wish: True})
    assert phases() == []


def test_a_cancelled_login_is_aborted_once(manage, tmp_path, phases):
    manager = manage("password", own("Phases", file=tmp_path / "phases"), own("Terms"))
    with pytest.raises(loginmod.InputRequiredError) as asked:
        manager.login(typed(), resumable=True)
    manager.cancel(asked.value.ticket)
    asyncio.run(manager.acancel(asked.value.ticket))
    manager.cancel(None)
    assert phases() == ["login", "abort"]
    assert outcome(manager.resume, asked.value.ticket, {}) == "SessionEndedError"


def test_a_held_session_outlasts_the_idle_timeout_but_not_the_absolute_one(manager, clock):
    ends = hold(manager, session := manager.login(typed()))
    for _ in range(23):
        clock(1200)
        check(manager)
    assert (ends, [each.key for each in manager.sessions()]) == ([], [session.key])
    clock(1201)
    check(manager)
    assert ends == ["ended"]


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("how", ["logout", "revocation", "deleted", "lost a group"])
def test_the_end_of_a_held_session_is_reported_once(manager, clock, is_stored, how):
    ends = hold(manager, session := manager.login(typed(), session=is_stored))
    others = hold(manager, manager.login(typed("mary"), session=is_stored))
    groups = manager.security.directory("people").groups
    check(manager)
    assert ends == []
    {
        "logout": lambda: manager.logout(session),
        "revocation": lambda: manager.revoke_user("john"),
        "deleted": lambda: groups.pop("john"),
        "lost a group": groups["john"].clear,
    }[how]()
    clock(301)
    check(manager)
    check(manager)
    assert (ends, others) == (["ended"], [])


def test_one_failed_check_is_forgiven_and_two_are_not(manager, monkeypatch):
    ends = [hold(manager, manager.login(typed())) for _ in range(3)]
    for failures, expected in ((1, []), (1, []), (2, ["ended"])):
        with monkeypatch.context() as patch:
            break_store(manager, patch)
            for _ in range(failures):
                check(manager)
        check(manager)
        assert ends == [expected] * 3


@pytest.mark.parametrize("count", [1, 2])
def test_unreadable_sessions_end_no_other(manager, monkeypatch, count):
    sessions = [manager.login(typed()) for _ in range(4)]
    ends, read = [hold(manager, each) for each in sessions], manager.security.store.read

    def damaged(kind, key):
        if key in [each.key for each in sessions[:count]]:
            raise loginmod.StoreUnavailableError("damaged")
        return read(kind, key)

    monkeypatch.setattr(manager.security.store, "read", damaged)
    for _ in range(3):
        check(manager)
    assert ends == [["ended"]] * count + [[]] * (4 - count)


def test_a_read_that_fails_at_each_check_ends_no_other_session(manager, monkeypatch):
    ends, read = (
        [hold(manager, manager.login(typed())) for _ in range(5)],
        manager.security.store.read,
    )

    def fails_once(kind, key):
        monkeypatch.setattr(manager.security.store, "read", read)
        raise loginmod.StoreUnavailableError("a hiccup")

    for _ in range(2):
        monkeypatch.setattr(manager.security.store, "read", fails_once)
        check(manager)
    assert ends[1:] == [[]] * 4


def test_a_directory_that_hangs_delays_no_revocation(manage, monkeypatch, clock):
    monkeypatch.setattr(holds, "INTERVAL", 0.01)
    manager = manage(directories=people(mary=[]))
    asked, may_answer = threading.Event(), threading.Event()
    hold(manager, manager.login(typed()))
    ends = hold(manager, mary := manager.login(typed("mary")))

    def hang(*_):
        asked.set()
        may_answer.wait()

    monkeypatch.setattr(type(manager.security.directory("people")), "find_user", hang)
    try:
        clock(301)
        assert asked.wait(30)
        manager.revoke(mary)
        wait_for(lambda: ends, "the revocation", 10)
    finally:
        may_answer.set()


def test_closing_the_configuration_ends_what_can_no_longer_be_watched(manager):
    ends = hold(manager, session := manager.login(typed()))
    manager.security.close()
    assert (ends, outcome(hold, manager, session)) == (["ended"], "DirectoryUnavailableError")


class NotesItsLoop(Helper):
    loops = []

    async def login(self):
        self.loops.append(asyncio.get_running_loop())
        return True

    logout = login


def test_a_recheck_logs_an_async_module_out_on_the_callers_loop(manage, monkeypatch, clock):
    monkeypatch.setattr(holds, "INTERVAL", 0.01)
    manager = manage("password", f"{__name__}:NotesItsLoop")

    async def main():
        ends = hold(manager, await manager.alogin(typed()))
        manager.security.directory("people").groups["john"].clear()
        clock(301)
        await asyncio.to_thread(wait_for, lambda: ends and NotesItsLoop.loops[1:], "the recheck")
        return asyncio.get_running_loop()

    assert [asyncio.run(main())] * 2 == NotesItsLoop.loops


def test_an_on_end_that_crashes_stops_no_other(manager):
    manager.hold(manager.login(typed()), lambda: 1 / 0)
    ends = hold(manager, manager.login(typed()))
    manager.revoke_user("john")
    check(manager)
    assert ends == ["ended"]


def test_on_end_runs_on_the_callers_event_loop(manage, monkeypatch):
    monkeypatch.setattr(holds, "INTERVAL", 0.01)
    manager = manage()

    async def main():
        ended = asyncio.get_running_loop().create_future()
        session = await manager.alogin(typed())
        manager.hold(session, lambda: ended.set_result(threading.current_thread()))
        manager.revoke(session)
        return await asyncio.wait_for(ended, 30)

    assert asyncio.run(main()) is threading.current_thread()


def test_an_on_end_that_would_never_run_is_refused(manager):
    async def close():
        pass

    for on_end in (close, None):
        with pytest.raises(TypeError, match="plain function"):
            manager.hold(manager.login(typed()), on_end)


def test_the_web_domain_gets_a_login_form_and_must_match_the_file():
    config = {"directories": people(), "domains": {n: {"modules": ["password"]} for n in "ab"}}
    with loginmod.load(config, web_domain="b") as security:
        assert (security._site().realm.domain.name, security._site().form_path) == ("b", "/login")
    with pytest.raises(loginmod.ConfigError, match="the web section is for the domain 'a'"):
        loginmod.load(config | {"web": {"domain": "a"}}, web_domain="b")
