"""Notes about factors that a login has stored, and must delete again unless it succeeds.

A login can pause after it has committed. If it is then abandoned, `abort` runs on a new instance of
the module, which has only the login's id.
"""

import time
from typing import Any

from loginmod.contracts.store import Record, Store, digest

_KIND = "new-factor-v1"
#: Longer than the store keeps an abandoned login, which is seven days.
_KEPT_SECONDS = 8 * 86400


def note_new_factor(store: Store, login_id: str, place: str, details: dict[str, Any]) -> None:
    """Record that this login is about to store a new second factor, so that `abort` can undo it.

    Call this before storing the factor. `details` is JSON data that `take_new_factor` will return.
    `place` is any text that tells this factor from others of the same login.
    """
    store.put(_KIND, digest(login_id, place), Record(details, time.time() + _KEPT_SECONDS))


def take_new_factor(store: Store, login_id: str, place: str) -> dict[str, Any] | None:
    """Delete what `note_new_factor` recorded, and return its details, or None if there are none."""
    record = store.take(_KIND, digest(login_id, place))
    return record.data if record else None
