"""The runs of tests/two_nodes/, longer, with other seeds and real servers."""

import collections

import pytest

from tests.two_nodes.features import missed_features
from tests.two_nodes.run import run_seeds

SEEDS = {"postgresql": range(1000, 1004), "redis": range(1004, 1008)}
STEPS = 400


@pytest.fixture
def _as_in_production():
    """This drill measures no time, so its hashes stay cheap."""


def test_long_runs_keep_to_the_model(request):
    reached = collections.Counter()
    for store, seeds in SEEDS.items():
        reached += run_seeds(request, seeds, STEPS, store)
    operations = STEPS * sum(map(len, SEEDS.values()))
    commits = reached["a commit ends in abort"] + reached["a commit ends in logout"]
    print(f"\n{operations:,} operations, {commits:,} commits of the recording modules", end="")
    assert missed_features(reached) == []
