import contextlib
import os
import statistics
import time
from typing import NamedTuple


class Result(NamedTuple):
    what: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None


def compare(*functions, calls, rounds=9):
    """Each function's median seconds per call. They take turns, so noise falls on all."""
    times = [[] for _ in functions]
    for _ in range(rounds + 1):
        for function, taken in zip(functions, times, strict=True):
            started = time.perf_counter()
            for n in range(calls):
                function(n)
            taken.append((time.perf_counter() - started) / calls)
    # The first round only warms up.
    return [statistics.median(taken[1:]) for taken in times]


def duration(seconds):
    return f"{seconds * 1e3:.2f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.1f} µs"


def faster(what, ours, peer_name, peer, at_least=None):
    ratio = peer / ours
    goal = (f">= {at_least}x", ratio >= at_least) if at_least else ()
    return Result(
        what, duration(ours), f"{peer_name} {duration(peer)}", f"{ratio:.2f}x speed", *goal
    )


def costs(what, ours, peer_name, peer, at_most=None):
    ratio = ours / peer
    goal = (f"<= {at_most}x", ratio <= at_most) if at_most else ()
    return Result(
        what, duration(ours), f"{peer_name} {duration(peer)}", f"{ratio:.2f}x cost", *goal
    )


@contextlib.contextmanager
def one_cpu():
    """Pins this process and the servers it starts: waking a core costs more than a login."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
