"""The cases for "Lockout" in docs/limits.md."""

import contextlib
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from loginmod.checks import waiting
from loginmod.checks.lockout import BruteForceCheck
from tests.drills.limits.shared import around, ends, in_a_row, paused
from tests.drills.limits.table import covers, default, refused
from tests.elsewhere import PUSH
from tests.own_modules import own
from tests.servers.process import wait_for
from tests.support import code, enrol, login, outcome, typed


@covers("Wrong passwords for one name from one address")
def test_wrong_passwords(thing, manage, clock):
    options, manager = BruteForceCheck.Options, manage()
    most, seconds = default(options, "max_failures"), default(options, "duration")
    guesses = [outcome(manager.login, typed(password="wrong")) for _ in range(most)]
    assert guesses == ["BadCredentialsError"] * most
    clock(seconds - 2)
    refused(lambda: manager.login(typed()), "too many failed logins")
    clock(3)
    manager.login(typed())


@covers("Logins that wait like that, outside a web server")
def test_waiting_logins(limit, running):
    released = threading.Event()
    manager = running(lambda self: released.wait())
    with ThreadPoolExecutor(5 + limit) as pool:
        # With their usual stacks, these threads would pass the drill's cap on memory.
        usual = threading.stack_size(1 << 20)
        try:
            calls = [pool.submit(manager.login, typed()) for _ in range(5 + limit)]
            wait_for(lambda: waiting.waiting() == limit, "the logins to wait")
            refused(lambda: manager.login(typed()), f"the limit is {limit}")
        finally:
            threading.stack_size(usual)
            released.set()
    assert all(call.result() for call in calls)


@covers("A user's wrong one-time codes")
def test_wrong_codes(limits, stack, clock):
    most, seconds = limits
    security = stack("password", {"module": "totp", "options": {"url": "sqlite:///a.db"}})
    secret = enrol(security)

    def answer(text):
        # A bare context has no lockout, so only the module's own limit applies.
        login(security, callback_handler=lambda _: text or code(secret))

    assert [outcome(answer, "wrong") for _ in range(most)] == ["BadCredentialsError"] * most
    clock(seconds - 5)
    refused(lambda: answer(None), "too many")
    clock(6)
    assert outcome(answer, "wrong") == "BadCredentialsError"
    refused(lambda: answer(None), "too many")
    clock(seconds + 1)
    answer(None)


@covers("A user's wrong answers to one module")
def test_wrong_answers(limits, manage, clock, tmp_path):
    checks = [{"check": "brute-force", "options": {"max_failures": 1000}}]
    manager = manage("password", own("FixedCode", file=tmp_path / "notes"), checks=checks)
    in_a_row(
        lambda: outcome(manager.login, typed(), callback_handler=lambda _: "1"), *limits, clock
    )
    clock(limits[-1] + 1)
    manager.login(typed(), callback_handler=lambda _: "424242")


@covers("A user's starts of a second factor that they do not pass")
def test_starts(limits, manage, phone, clock):
    manager = manage("password", PUSH)
    in_a_row(lambda: outcome(paused, manager), *limits, clock)
    refused(lambda: paused(manager), "the starts of module 2")


@contextlib.contextmanager
def behind_hung_logins(running):
    """Give a login that waits, because as many others hang as lockout lets run."""
    most, hung = default(BruteForceCheck.Options, "max_failures"), []
    numbers, released = itertools.count(), threading.Event()
    manager = running(lambda self: next(numbers) >= most or hung.append(1) or released.wait())
    with ThreadPoolExecutor(most + 1) as pool:
        try:
            for _ in range(most):
                pool.submit(manager.login, typed())
            wait_for(lambda: len(hung) == most, "the logins to hang")
            call = pool.submit(manager.login, typed())
            wait_for(lambda: waiting.waiting() == 1, "the last login to wait")
            yield call
        finally:
            released.set()


@covers("A login's wait for other logins with the same name")
def test_wait_for_other_logins(limit, running, stopwatch):
    with behind_hung_logins(running) as call:
        assert around(limit, stopwatch, lambda: ends(call)) == (False, True)
        refused(call.result, "too many logins are running")


@covers("The time for which a killed process's login counts as running")
def test_lease(limit, running, clock):
    with behind_hung_logins(running) as call:
        assert around(limit, clock, lambda: ends(call)) == (False, True)
        assert call.result().identity.user_id == "john"


def wait_for_a_place(places):
    """The seconds for which one login more than `max_logins` waits, before it is refused."""
    with places.counting():
        began = time.monotonic()
        refused(places.counting().__enter__, "web.max_logins")
        return time.monotonic() - began


@covers("The grace period for logins beyond that limit or `max_logins`")
def test_grace_period(limit):
    assert 0.99 * limit < wait_for_a_place(waiting.LoginLimit(1)) < 1.5 * limit


@covers("The logins that must finish in a grace period for it to start again")
def test_busy_process(limit):
    def waits_after(count):
        # This uses up the first grace period, and is the first login to finish.
        wait_for_a_place(places := waiting.LoginLimit(1))
        for _ in range(count - 1):
            with places.counting():
                pass
        return wait_for_a_place(places) > waiting.GRACE / 2

    assert (waits_after(limit - 1), waits_after(limit)) == (False, True)
