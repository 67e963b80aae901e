import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from loginmod.model import breaker
from loginmod.model.breaker import Breaker, BreakerOpenError
from tests.support import in_parallel

TIMEOUT = 0.05


def time_out(guard, meanwhile=lambda: None):
    def work():
        meanwhile()
        time.sleep(TIMEOUT)
        raise TimeoutError

    with pytest.raises(TimeoutError):
        guard.call(work)


@pytest.fixture
def server():
    """It answers pings while it is set. `.guard` is its breaker."""
    server, pinged = threading.Event(), threading.Event()
    server.guard, server.pinged = Breaker(TIMEOUT, lambda: pinged.set() or server.wait()), pinged
    return server


def test_after_a_time_out_one_call_waits_and_the_others_fail(server):
    time_out(server.guard)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(server.guard.call, lambda: "ok")
        server.pinged.wait()
        with pytest.raises(BreakerOpenError):
            server.guard.call(list)
        server.set()
        assert (first.result(), server.guard.call(list)) == ("ok", [])


def test_a_slow_query_that_is_repeated_holds_up_no_other(server):
    server.set()
    time_out(server.guard)
    others = []
    time_out(server.guard, lambda: others.extend(in_parallel(server.guard.call, [list] * 3)))
    assert others == [[]] * 3


def test_a_time_out_on_a_server_that_answers_others_does_not_open_it(server):
    time_out(server.guard, lambda: server.guard.call(list))
    assert (server.guard.call(list), server.pinged.is_set()) == ([], False)


def test_nor_does_a_quick_failure():
    guard = Breaker(60, pytest.fail)
    with pytest.raises(ZeroDivisionError):
        guard.call(lambda: 1 / 0)
    assert guard.call(list) == []


def test_calls_that_come_with_a_good_ping_all_succeed(monkeypatch):
    monkeypatch.setattr(breaker, "PING_WAIT", 60)
    time_out(guard := Breaker(TIMEOUT, lambda: time.sleep(0.05)))
    guard._ping_began = time.monotonic()
    assert in_parallel(guard.call, [list] * 8) == [[]] * 8
