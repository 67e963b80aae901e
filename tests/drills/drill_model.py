"""The runs of tests/two_nodes/, with other seeds and real servers."""

import pytest

from tests.two_nodes.features import FEATURES, missed_features
from tests.two_nodes.run import run_seeds

STEPS = 400


@pytest.fixture
def _as_in_production():
    """This drill measures no time, so its hashes stay cheap."""


@pytest.mark.parametrize(
    ("store", "seeds"), [("postgresql", range(100, 106)), ("redis", range(106, 112))]
)
def test_long_runs_keep_to_the_model(request, store, seeds):
    reached = run_seeds(request, seeds, STEPS, store)
    commits = reached["a commit ends in abort"] + reached["a commit ends in logout"]
    print(f"\n{store}: {len(seeds) * STEPS:,} operations, {commits:,} commits", end="")
    print(f", {len(FEATURES) - len(missed_features(reached))} of {len(FEATURES)} features", end="")
    assert missed_features(reached) == []
