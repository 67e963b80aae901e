"""Every row of docs/limits.md has a case, in tests/drills/limits/.

To add a limit, give it a row and write a test like this in the file for its section:

    @covers("A user name")
    def test_user_name(limit, stack):
        security = stack("password")
        boundary(lambda size: login(security, "x" * size), limit, "longer than 256")

`limit` is the number in that row, so a case also fails when the code and the manual differ.
"""

import importlib
import time
from pathlib import Path

import pytest

from tests.caps import MIB, capped
from tests.drills.limits.table import boundary, read_table, stated


def covered():
    for path in Path(__file__).with_name("limits").glob("drill_*.py"):
        for test in vars(importlib.import_module(f"tests.drills.limits.{path.stem}")).values():
            marks = test.pytestmark if hasattr(test, "covers") else ()
            if not any(mark.name in ("skip", "xfail") for mark in marks):
                yield from getattr(test, "covers", ())


def test_every_stated_limit_has_a_case_and_every_case_a_limit():
    assert set(covered()) == set(stated())
    print(f"\n{len(stated())} limits are stated", end="")


def test_the_table_is_read_with_its_units():
    rows = "| A | 1,024 |\n| B | 2 MiB. Then a 503. |\n| C | 3 in 5 minutes, or 1 day |\n"
    assert read_table(rows) == {"A": [1024], "B": [2 * MIB], "C": [3, 300, 86400]}
    with pytest.raises(ValueError, match="two rows"):
        read_table(rows * 2)


@pytest.mark.parametrize("real", [9, 11])
def test_a_limit_that_is_off_by_one_is_noticed(real):
    def attempt(size):
        if size > real:
            raise ValueError("too large")

    with pytest.raises((ValueError, pytest.fail.Exception)):
        boundary(attempt, 10, "too large")


def test_the_caps_hold():
    with capped(5, 64 * MIB), pytest.raises(MemoryError):
        bytearray(128 * MIB)
    with pytest.raises(pytest.fail.Exception, match="took over"), capped(0.1):
        time.sleep(5)
