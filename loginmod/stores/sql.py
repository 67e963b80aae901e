"""The store in an SQL database."""

import time

import sqlalchemy as sa

from loginmod.contracts.store import Record, Store
from loginmod.database.database import Database
from loginmod.database.schema import DOUBLE, Schema, exact_text
from loginmod.database.url import DatabaseUrl
from loginmod.model.errors import StoreUnavailableError

SCHEMA_VERSION = 1
_SWEEP_SECONDS = 10

_metadata = sa.MetaData()
_records = sa.Table(
    "loginmod_records",
    _metadata,
    sa.Column("kind", exact_text(32), primary_key=True),
    sa.Column("name", exact_text(255), primary_key=True),
    sa.Column("record", exact_text(), nullable=False),
    sa.Column("expires", DOUBLE, nullable=False, index=True),
    sa.Column("owner", exact_text(255)),
    sa.Column("due", DOUBLE),
    sa.Index("ix_loginmod_records_owner", "kind", "owner"),
    sa.Index("ix_loginmod_records_due", "kind", "due"),
)
_c = _records.c
_OF_KIND, _NAMED = _c.kind == sa.bindparam("k"), _c.name == sa.bindparam("n")
_LIVE = _c.expires > sa.bindparam("now")
_UNCHANGED = _OF_KIND, _NAMED, _LIVE, _c.record == sa.bindparam("old")

_READ = sa.select(_c.record).where(_OF_KIND, _NAMED, _LIVE)
_KEYS = sa.select(_c.name).where(_OF_KIND, _LIVE)
_OWNED = _KEYS.where(_c.owner == sa.bindparam("o"))
_DUE = _KEYS.where(_c.due <= sa.bindparam("now")).limit(sa.bindparam("most"))
# The ping reads the table, since the store also stops answering while a migration locks it.
_PING = sa.select(_c.kind).where(sa.false())
_INSERT = _records.insert()
_REVIVE = _records.update().where(_OF_KIND, _NAMED, ~_LIVE)
_UPDATE = _records.update().where(*_UNCHANGED)
_DELETE = _records.delete().where(*_UNCHANGED)
_SWEEP = _records.delete().where(~_LIVE)


class SqlStore(Store):
    """A store in an SQL table. Each write is one statement, so a dead process leaves no lock."""

    def __init__(self, url: DatabaseUrl, timeout: float, pool_size: int) -> None:
        self._database = Database(
            url,
            "the store",
            timeout=timeout,
            pool_size=pool_size,
            error=StoreUnavailableError,
            ping=_PING,
        )
        self._ready = Schema(self._database, "store", SCHEMA_VERSION, _metadata, busy=True).ready
        self._next_sweep = 0.0
        self.shared = not url.in_memory

    def _column(self, statement: sa.sql.ClauseElement, **parameters: object) -> list[str]:
        table = self._ready().query(statement, {"now": time.time(), **parameters})
        return [row[0] for row in table.rows]

    def read(self, kind: str, key: str) -> str | None:
        return next(iter(self._column(_READ, k=kind, n=key)), None)

    def _sweep(self) -> None:
        if (now := time.time()) >= self._next_sweep:
            self._next_sweep = now + _SWEEP_SECONDS
            self._ready().write(_SWEEP, {"now": now})

    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        self._sweep()
        write, now = self._ready().write, time.time()
        where = {"k": kind, "n": key, "now": now}
        if new is None:
            return bool(write(_DELETE, where | {"old": old})) if old else not self.read(kind, key)
        row = {"record": new.encode(), "expires": new.expires, "owner": new.owner, "due": new.due}
        if old is not None:
            return bool(write(_UPDATE, where | row | {"old": old}))
        return bool(
            write(_INSERT, row | {"kind": kind, "name": key}) or write(_REVIVE, where | row)
        )

    def keys(self, kind: str, owner: str | None = None) -> list[str]:
        return self._column(_OWNED, k=kind, o=owner) if owner else self._column(_KEYS, k=kind)

    def due(self, kind: str, limit: int) -> list[str]:
        return self._column(_DUE, k=kind, most=limit)

    def close(self) -> None:
        self._database.close()
