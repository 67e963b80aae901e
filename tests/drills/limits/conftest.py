import time

import pytest

from tests.caps import capped
from tests.drills.limits.shared import accounts, queried, running  # noqa: F401
from tests.drills.limits.table import stated
from tests.web.conftest import *  # noqa: F403
from tests.web.sso.conftest import *  # noqa: F403


@pytest.fixture(autouse=True)
def _capped():
    # Servers with a wider scope have started by now, and so do not inherit the cap.
    with capped(seconds=90):
        yield


@pytest.fixture
def limits(thing):
    """The numbers that the table gives for the thing that the test covers."""
    return stated()[thing]


@pytest.fixture
def limit(limits):
    return limits[0]


@pytest.fixture
def stopwatch(monkeypatch):
    """Like `clock`, for `time.monotonic()`."""
    real, ahead = time.monotonic, [0]
    monkeypatch.setattr(time, "monotonic", lambda: real() + ahead[0])
    return lambda seconds: ahead.__setitem__(0, ahead[0] + seconds)
