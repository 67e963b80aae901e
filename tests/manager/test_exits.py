"""A module or a listener that raises `SystemExit`, as a worker that is being stopped does."""

import sys

import pytest

import loginmod
from loginmod import events
from loginmod.manager.revocation_steps import end_everybodys_sessions
from loginmod.sessions import sweeper
from tests.modules.test_factors_together import enrolling
from tests.modules.test_totp_enrolment import totp
from tests.own_modules import Helper, noted, own
from tests.passwords import question, raised
from tests.pausing.samples import TERMS
from tests.servers.process import wait_for
from tests.support import context, typed


class Exits(Helper):
    """Exits in the method that its option names."""

    def _called(self, method, result=None):
        if method == self.options["in"]:
            sys.exit(1)
        return result

    def login(self):
        return self._called("login", True)

    def before_commit(self):
        self._called("before_commit")

    def commit(self):
        return self._called("commit", True)

    def before_success(self):
        self._called("before_success")

    def after_success(self):
        self.announce_factor("pin")
        self._called("after_success")

    def logout(self):
        return self._called("logout", True)


@pytest.fixture
def exiting(manage, tmp_path):
    """Gives a manager with an exiting module, and a function that lists a later module's calls."""

    def exiting(method, *more):
        exits = {"module": f"{__name__}:Exits", "options": {"in": method}}
        later = own("Phases", file=tmp_path / "calls")
        manager = manage("password", "remember-me", *more, exits, later)
        return manager, lambda: noted(tmp_path / "calls")

    return exiting


def left_in_store(manager):
    store = manager.security.store
    return [kind for kind in store.kinds() if store.keys(kind) and kind != "lockout"]


@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize(
    "method", ["login", "before_commit", "commit", "before_success", "after_success"]
)
def test_an_exit_during_a_login_leaves_no_session_or_token(exiting, method, pauses):
    manager, calls = exiting(method, *[own("Terms")] * pauses)
    with pytest.raises(SystemExit):  # noqa: PT012 (either call may exit)
        try:
            manager.login(typed(), remember=True, resumable=True)
        except loginmod.InputRequiredError as asked:
            manager.resume(asked.ticket, TERMS)
    assert (calls()[-1], left_in_store(manager)) == ("abort", [])


@pytest.mark.parametrize("event", [events.FactorAdded, events.LoggedIn, events.AfterLogin])
def test_nor_does_an_exit_in_a_listener(exiting, event):
    manager, calls = exiting("nothing")
    manager.add_listener(sys.exit, event)
    raised(SystemExit, manager.login, typed(), remember=True)
    assert (calls()[-1], left_in_store(manager)) == ("logout", [])


def test_a_login_without_a_stored_session_is_logged_out_too(exiting):
    manager, calls = exiting("nothing", "system")
    manager.add_listener(sys.exit, events.LoggedIn)
    raised(SystemExit, manager.login, loginmod.SystemCredentials("john"))
    assert calls()[-1] == "logout"


def test_an_exit_after_an_enrolment_takes_the_app_back(exiting):
    manager, _ = exiting("after_success", totp(recovery_codes=0))
    asked = question(manager)
    raised(SystemExit, manager.resume, asked.ticket, enrolling(asked))
    assert question(manager).title == asked.title


def test_an_exit_in_one_logout_does_not_stop_the_sweeper(exiting, clock, monkeypatch):
    monkeypatch.setattr(sweeper, "INTERVAL", 0.01)
    manager, calls = exiting("logout")
    for _ in range(3):
        manager.login(typed())
    clock(3600)
    wait_for(lambda: calls().count("logout") == 3, "the sweeps")
    assert manager.sessions() == []


def test_an_exit_in_a_step_up_leaves_only_the_old_session(exiting, monkeypatch):
    manager, _ = exiting("nothing")
    old = manager.login(typed())
    monkeypatch.setattr(Exits, "after_success", sys.exit)
    raised(SystemExit, manager.step_up, old, typed())
    assert [session.key for session in manager.sessions()] == [old.key]


def test_an_exit_in_logout_lets_the_later_modules_log_out(exiting):
    manager, calls = exiting("logout")
    ended, session = [], manager.login(typed())
    manager.add_listener(ended.append, events.LoggedOut)
    raised(SystemExit, manager.logout, session)
    assert (calls()[-1], len(ended), manager.sessions()) == ("logout", 1, [])


def test_so_it_does_in_a_context(exiting):
    manager, calls = exiting("logout")
    login = context(manager.security)
    subject = login.login()
    raised(SystemExit, login.logout)
    assert (calls()[-1], subject.identity, subject.logins) == ("logout", None, {})


def test_an_exit_in_a_listener_lets_the_modules_log_out(exiting):
    manager, calls = exiting("nothing")
    manager.add_listener(sys.exit, events.BeforeLogout)
    raised(SystemExit, manager.logout, manager.login(typed()))
    assert calls()[-1] == "logout"


def test_an_exit_in_one_logout_lets_a_revocation_end_the_other_sessions(exiting):
    manager, calls = exiting("logout")
    for _ in range(3):
        manager.login(typed())
    raised(SystemExit, manager.revoke_user, "john")
    assert (calls().count("logout"), manager.sessions()) == (3, [])


def test_an_exit_while_a_pause_is_saved_aborts_the_login(exiting, monkeypatch):
    manager, calls = exiting("nothing", own("Terms"))
    monkeypatch.setattr(type(manager.security.store), "put", lambda *_: sys.exit())
    raised(SystemExit, question, manager)
    assert calls() == ["abort"]


def test_an_exit_in_one_logout_lets_everybody_else_be_revoked(exiting):
    manager, calls = exiting("logout")
    for _ in range(3):
        manager.login(typed())
    raised(SystemExit, end_everybodys_sessions, manager._realm)
    assert (calls().count("logout"), manager.sessions()) == (3, [])
