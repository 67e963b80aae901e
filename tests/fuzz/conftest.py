import pytest


@pytest.fixture
def run():
    """The seed and the number of inputs. drill_fuzz.py runs the same tests for longer."""
    return 1, 360
