"""Long random runs on two nodes, in which the features meet each other and a user's own modules.

After each operation, and at the end, a model that shares no code with the product checks that:

- nobody is signed in who should not be, and nobody is signed in as their namesake;
- each commit is followed by exactly one abort or logout;
- a password alone never gets past a second factor, and never changes one;
- once time has passed, every user gets in again without an operator's help.

Read `run.py` first, and then `model.py`. A failure shows its seed, and the operations so far.

MODEL_SEEDS chooses other seeds, as in `17` or `100-399`, and MODEL_STEPS the length of a run.
MODEL_STORE may be `postgresql` or `redis`. The users are then in PostgreSQL too.
"""

import os

from tests.two_nodes.features import missed_features
from tests.two_nodes.run import run_seeds

FIRST, _, LAST = os.environ.get("MODEL_SEEDS", "0-7").partition("-")
SEEDS = range(int(FIRST), int(LAST or FIRST) + 1)
STEPS = int(os.environ.get("MODEL_STEPS", 200))


def test_long_runs_keep_to_the_model(request):
    reached = run_seeds(request, SEEDS, STEPS, os.environ.get("MODEL_STORE", "sqlite"))
    # Fewer operations than the usual ones need not reach everything.
    if len(SEEDS) * STEPS >= 1600:
        assert missed_features(reached) == []
