"""Reserving a record for one process, for a limited time."""

import time
from collections.abc import Callable
from typing import Any

from loginmod.contracts.store import Record, Store


def leased(record: Record, seconds: float, **changes: Any) -> Record:
    """Return the record with these changes to its data, and due again in `seconds`.

    The holder keeps the record until its work is done. If it dies, the record falls due, and
    another process takes over.
    """
    return Record(record.data | changes, record.expires, record.owner, time.time() + seconds)


def claim(
    store: Store, kind: str, key: str, take: Callable[[Record], Record | None]
) -> Record | None:
    """Store and return `take(record)`, unless there is no record or that returns None.

    If callers race, each sees what the one before it has stored.
    """
    taken: Record | None = None

    def change(old: Record | None) -> Record | None:
        nonlocal taken
        taken = old and take(old)
        return taken or old

    store.update(kind, key, change)
    return taken


def is_due(record: Record) -> bool:
    return (record.due or 0) <= time.time()
