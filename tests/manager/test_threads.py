"""An async step-up whose caller is cancelled: the user keeps exactly one session."""

import asyncio
import threading

import pytest

import loginmod
from loginmod.manager import threads
from tests.own_modules import Helper, own
from tests.passwords import AGEING, CHANGING, NEW, raised, twice
from tests.pausing.samples import TERMS, here
from tests.servers.process import wait_for
from tests.support import typed


class Slow(Helper):
    """Waits in the method that `waits_in` names, until the test lets it go on."""

    waits_in = None

    def _called(self, method, result=None):
        if method == Slow.waits_in:
            Slow.waits_in = None
            Slow.reached.set()
            assert Slow.go_on.wait(30)
        return result

    def login(self):
        return self._called("login", True)

    def commit(self):
        return self._called("commit", True)

    def before_success(self):
        self._called("before_success")

    def after_success(self):
        self._called("after_success")

    def logout(self):
        return self._called("logout", True)


SLOW = f"{__name__}:Slow"


@pytest.fixture
def cancel_in(monkeypatch):
    """Cancels a call while `Slow` waits, and lets all its work finish. Gives its result or None."""
    pool = threads.new_pool(1).get()
    monkeypatch.setattr(threads, "_pool_for", lambda *_: pool)

    async def cancel(method, call):
        Slow.waits_in, Slow.reached, Slow.go_on = method, threading.Event(), threading.Event()
        task = asyncio.create_task(call)
        await asyncio.to_thread(wait_for, Slow.reached.is_set, f"{method}() to begin")
        for _ in range(2):
            task.cancel()
            await asyncio.sleep(0)
        Slow.go_on.set()
        await asyncio.wait([task])
        await asyncio.to_thread(pool.shutdown)
        return None if task.cancelled() else task.result()

    return lambda method, call: asyncio.run(cancel(method, call))


def keys(manager):
    return [session.key for session in manager.sessions()]


@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize("method", ["login", "commit", "before_success", "after_success"])
def test_the_old_session_goes_on(manage, cancel_in, method, pauses):
    manager = manage("password", "remember-me", own("Terms"), SLOW)
    answer = {"Your team": "red"}
    handler = {"callback_handler": lambda field: answer.get(field.prompt, "yes")}
    old = manager.login(typed(), remember=True, **handler)
    if pauses:
        asked = raised(loginmod.InputRequiredError, manager.step_up, old, typed(), resumable=True)
    call = (
        manager.aresume(asked.ticket, TERMS)
        if pauses
        else manager.astep_up(old, typed(), **handler)
    )
    assert cancel_in(method, call) is None
    assert keys(manager) == [old.key]
    assert manager.login(loginmod.RememberMeCredentials(old.remember_token), **handler)


def test_once_the_old_session_is_ending_the_caller_gets_the_new_one(manage, cancel_in):
    manager = manage("password", SLOW)
    new = cancel_in("logout", manager.astep_up(manager.login(typed()), typed()))
    assert keys(manager) == [new.key]


@pytest.mark.parametrize("method", ["login", "commit", "before_success", "after_success"])
def test_a_single_login_stays_registered(manage, cancel_in, method):
    registering = {"module": "identity-registering", "options": {"single_login": True}}
    manager = manage("password", registering, SLOW)
    old = manager.login(typed())
    cancel_in(method, manager.astep_up(old, typed()))
    assert keys(manager) == [old.key]
    raised(loginmod.AlreadyLoggedInError, manager.login, typed())


@pytest.mark.parametrize("method", ["login", "commit", "before_success", "after_success"])
def test_a_change_of_password_goes_with_the_new_session(manage, cancel_in, method):
    """That change ends the old session, so from then on the caller must get the new one."""
    manager = manage(CHANGING, SLOW, directories=AGEING)
    directory = manager.security.directory("own")
    directory.password = "first"
    old, directory.password = manager.login(typed(password="first")), "secret"
    new = cancel_in(method, manager.astep_up(old, typed(), callback_handler=lambda _: NEW))
    if method in ("login", "commit"):
        assert (new, keys(manager), directory.password) == (None, [old.key], "secret")
    else:
        assert (keys(manager), directory.password) == ([new.key], NEW)


def test_so_it_does_if_the_login_has_paused_since(manage, cancel_in):
    manager = manage(CHANGING, here("AsksLast"), SLOW, directories=AGEING)
    directory = manager.security.directory("own")
    directory.password = "first"
    old = manager.login(typed(password="first"), callback_handler=lambda _: "yes")
    directory.password = "secret"
    asked = raised(loginmod.InputRequiredError, manager.step_up, old, typed(), resumable=True)
    asked = raised(loginmod.InputRequiredError, manager.resume, asked.ticket, twice())
    new = cancel_in("before_success", manager.aresume(asked.ticket, TERMS))
    assert keys(manager) == [new.key]
