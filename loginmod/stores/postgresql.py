"""The SQL store in PostgreSQL, where each write takes one round trip."""

import functools
import time

from loginmod.contracts.store import Record
from loginmod.database.postgresql import Query, Statement
from loginmod.stores import read_ahead, statements
from loginmod.stores.sql import SqlStore

_statement = functools.cache(Statement.named)


class PostgresqlStore(SqlStore):
    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        self._sweep()
        if new is None and not old:
            return not self.read(kind, key)
        now, ahead = time.time(), read_ahead.wanted_from(self)
        values = statements.values(kind, key, old, new, now)
        write = _statement(statements.for_swap(old, new)), values
        read = ahead and _reading(ahead, now)
        result = self._ready().on_driver(lambda link: link.write_then_read(write, read))
        count, rows = result or (super().swap(kind, key, old, new), None)
        if ahead:
            texts = {row[0]: row[1] for row in rows or ()}
            ahead.fill(None if rows is None else [texts.get(each) for each in ahead.keys])
        return bool(count)


def _reading(ahead: read_ahead.ReadAhead, now: float) -> Query:
    """One query for all the records, since planning one takes the server longer than running it."""
    keys = {f"key{number}": key for number, key in enumerate(ahead.keys)}
    return _statement(statements.read_many(keys)), {"kind": ahead.kind, "now": now, **keys}
