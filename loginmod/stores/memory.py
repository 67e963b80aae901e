"""The store of a single process."""

import threading
import time
from collections import defaultdict

from loginmod.core.errors import StoreUnavailableError
from loginmod.core.store import Record, Store

MAX_RECORDS = 200_000
_SWEEP_SECONDS = 10


class MemoryStore(Store):
    """Holds a limited number of records of each kind, and never evicts a live one."""

    def __init__(self, max_records: int = MAX_RECORDS) -> None:
        self._max_records = max_records
        self._kinds: defaultdict[str, dict[str, tuple[str, float]]] = defaultdict(dict)
        self._lock = threading.Lock()
        self._next_sweep = 0.0

    def read(self, kind: str, key: str) -> str | None:
        row = self._kinds[kind].get(key)
        return row[0] if row and row[1] > time.time() else None

    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        with self._lock:
            if self.read(kind, key) != old:
                return False
            self._sweep()
            rows = self._kinds[kind]
            if new is None:
                rows.pop(key, None)
            elif key in rows or len(rows) < self._max_records:
                rows[key] = new.encode(), new.expires
            else:
                raise StoreUnavailableError(
                    f"the memory store is full: it holds {self._max_records} {kind} records"
                )
            return True

    def _sweep(self) -> None:
        if (now := time.time()) >= self._next_sweep:
            self._next_sweep = now + _SWEEP_SECONDS
            for rows in list(self._kinds.values()):
                for key in [key for key, (_, expires) in rows.items() if expires <= now]:
                    del rows[key]
