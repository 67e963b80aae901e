"""An in-memory store, for a single process."""

import itertools
import time
from collections import OrderedDict, defaultdict
from typing import NamedTuple

from loginmod.contracts.store import Record, Store
from loginmod.model.errors import StoreUnavailableError
from loginmod.model.process import Lock

MAX_RECORDS = 200_000
_SWEEP_SECONDS = 10


class _Row(NamedTuple):
    text: str
    expires: float
    owner: str | None
    due: float | None


class _Table:
    """The records of one kind."""

    def __init__(self) -> None:
        self.rows: dict[str, _Row] = {}
        self.owned: dict[str, set[str]] = {}
        self.spare: OrderedDict[str, None] = OrderedDict()

    def write(self, key: str, row: _Row | None) -> None:
        old = self.rows.get(key)
        # Readers take no lock, so replace a row in one step rather than delete and add it.
        if row:
            self.rows[key] = row
        else:
            self.rows.pop(key, None)
        self.spare.pop(key, None)
        if old and old.owner:
            self.owned[old.owner].discard(key)
            if not self.owned[old.owner]:
                del self.owned[old.owner]
        if row and row.owner:
            self.owned.setdefault(row.owner, set()).add(key)


class MemoryStore(Store):
    """Holds a limited number of records of each kind. When full, it evicts only `spare` records."""

    shared = False

    def __init__(self, max_records: int = MAX_RECORDS) -> None:
        self._max_records = max_records
        self._tables: defaultdict[str, _Table] = defaultdict(_Table)
        self._lock = Lock()
        self._next_sweep = 0.0

    def read(self, kind: str, key: str) -> str | None:
        table = self._tables.get(kind)
        row = table.rows.get(key) if table else None
        return row.text if row and row.expires > time.time() else None

    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        row = _Row(new.encode(), new.expires, new.owner, new.due) if new else None
        with self._lock:
            if self.read(kind, key) != old:
                return False
            self._sweep()
            table = self._tables[kind]
            if row and key not in table.rows and len(table.rows) >= self._max_records:
                if not table.spare:
                    raise StoreUnavailableError(
                        f"the memory store is full: it holds {self._max_records} {kind} records"
                    )
                table.write(next(iter(table.spare)), None)
            table.write(key, row)
            if new and new.spare:
                table.spare[key] = None
            return True

    def kinds(self) -> list[str]:
        return list(self._tables)

    def keys(self, kind: str, owner: str | None = None) -> list[str]:
        with self._lock:
            table = self._tables[kind]
            return list(table.rows if owner is None else table.owned.get(owner, ()))

    def due(self, kind: str, limit: int) -> list[str]:
        now = time.time()
        with self._lock:
            rows = self._tables[kind].rows.items()
            found = (key for key, row in rows if row.due and row.due <= now < row.expires)
            return list(itertools.islice(found, limit))

    def _sweep(self) -> None:
        if (now := time.time()) >= self._next_sweep:
            self._next_sweep = now + _SWEEP_SECONDS
            for table in self._tables.values():
                for key in [key for key, row in table.rows.items() if row.expires <= now]:
                    table.write(key, None)
