"""A cap on the memory and time that a block of a drill may use."""

import faulthandler
import re
import resource
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

MIB = 1 << 20


@contextmanager
def capped(seconds, memory=512 * MIB):
    """Fail the block after `seconds`, and let the process allocate only `memory` more bytes."""

    def give_up(*_):
        # This is no `Exception`, so the product cannot turn it into a refusal.
        pytest.fail(f"this took over {seconds} s")

    before = resource.getrlimit(resource.RLIMIT_DATA)
    in_use = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    handler = signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    # A signal cannot interrupt a library's C code.
    faulthandler.dump_traceback_later(seconds + 30, exit=True, file=sys.__stderr__)
    resource.setrlimit(resource.RLIMIT_DATA, (in_use + memory, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)
        faulthandler.cancel_dump_traceback_later()
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
