import pytest


@pytest.fixture(autouse=True)
def _as_in_production(real_costs):
    """The drills measure time and memory."""
