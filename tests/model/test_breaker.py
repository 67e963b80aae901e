import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from loginmod.model import breaker
from loginmod.model.breaker import Breaker, BreakerOpenError

TIMEOUT = 0.05


def time_out(guard, meanwhile=lambda: None):
    def work():
        meanwhile()
        time.sleep(TIMEOUT)
        raise TimeoutError

    with pytest.raises(TimeoutError):
        guard.call(work)


def beside_a_waiting_call(guard):
    """What a call returns, or the error's class, while another waits for the server."""
    started, answered = threading.Event(), threading.Event()
    with ThreadPoolExecutor() as pool:
        pool.submit(guard.call, lambda: started.set() or answered.wait())
        started.wait()
        try:
            return guard.call(lambda: "ok")
        except BreakerOpenError:
            return BreakerOpenError
        finally:
            answered.set()


def test_a_time_out_opens_it_and_an_answer_closes_it():
    guard = Breaker(TIMEOUT)
    assert beside_a_waiting_call(guard) == "ok"
    time_out(guard)
    assert [beside_a_waiting_call(guard) for _ in range(2)] == [BreakerOpenError, "ok"]


def test_one_slow_query_on_a_server_that_answers_others_does_not():
    guard = Breaker(TIMEOUT)
    time_out(guard, lambda: guard.call(list))
    assert beside_a_waiting_call(guard) == "ok"


def test_nor_does_a_quick_failure():
    guard = Breaker(60)
    with pytest.raises(ZeroDivisionError):
        guard.call(lambda: 1 / 0)
    assert beside_a_waiting_call(guard) == "ok"


def test_a_trial_may_call_again():
    time_out(guard := Breaker(TIMEOUT))
    assert guard.call(lambda: guard.call(lambda: "ok")) == "ok"


def test_calls_that_come_with_a_good_trial_all_succeed(monkeypatch):
    monkeypatch.setattr(breaker, "TRIAL_WAIT", 60)
    time_out(guard := Breaker(TIMEOUT))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(guard.call, [lambda: time.sleep(0.02)] * 8)) == [None] * 8
