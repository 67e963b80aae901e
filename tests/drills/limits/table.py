"""The tables of docs/limits.md, and the ways to try one of its limits."""

import functools
import re
import time

import attrs
import pytest

import loginmod
from tests.support import ROOT

SIZES = {"KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30}
UNITS = SIZES | {"millisecond": 0.001, "minute": 60, "hour": 3600, "day": 86400}
#: The time within which a refusal must come.
SECONDS = 2


def read_table(page):
    """Map each row's first cell to the numbers in its second, in bytes or seconds."""
    limits = {}
    for thing, text in re.findall(r"(?m)^\| (?!What \|)(.+?) \| (.+) \|$", page):
        if thing in limits:
            raise ValueError(f"{thing!r} has two rows")
        # Only the first sentence states the limit. The others say what happens past it.
        found = re.findall(rf"(\d+(?:,\d+)*) ?({'|'.join(UNITS)})?", text.partition(". ")[0])
        limits[thing] = [int(n.replace(",", "")) * UNITS.get(unit, 1) for n, unit in found]
    return limits


@functools.cache
def stated():
    return read_table((ROOT / "docs" / "limits.md").read_text())


def covers(*things):
    """Mark a test as the case for these things, named as in the table. It runs once for each."""

    def mark(test):
        test.covers = things
        return pytest.mark.parametrize("thing", things)(test)

    return mark


def default(options, name):
    """The figure for a row that links to an option."""
    return attrs.fields_dict(options)[name].default


def refused(attempt, says, seconds=SECONDS):
    """The call must raise quickly, with an error whose text for operators matches `says`."""
    began = time.monotonic()
    with pytest.raises((loginmod.LoginError, loginmod.ConfigError, ValueError)) as caught:
        attempt()
    took, said = time.monotonic() - began, getattr(caught.value, "reason", str(caught.value))
    assert re.search(says, said), said[:500]
    assert took < seconds, f"the refusal took {took:.1f} s"
    print(f"\n{took * 1000:5.0f} ms: {said[-80:]}", end="")


def boundary(attempt, limit, says, seconds=SECONDS):
    """`attempt(limit)` must succeed, and `attempt(limit + 1)` must be refused."""
    attempt(limit)
    refused(lambda: attempt(limit + 1), says, seconds)


def counted(attempt, limit, says):
    """`attempt()` must succeed `limit` times, and then be refused."""
    for _ in range(limit):
        attempt()
    refused(attempt, says)
