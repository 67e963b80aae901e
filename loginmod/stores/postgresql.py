"""The SQL store in PostgreSQL, where each write takes one round trip."""

import functools
import time

from loginmod.contracts.store import Record
from loginmod.database.postgresql import Statement
from loginmod.stores import read_ahead, statements
from loginmod.stores.sql import SqlStore

_statement = functools.cache(Statement.named)


class PostgresqlStore(SqlStore):
    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        self._sweep()
        if new is None and not old:
            return not self.read(kind, key)
        now, ahead = time.time(), read_ahead.wanted_from(self)
        write = (
            _statement(statements.for_swap(old, new)),
            statements.values(kind, key, old, new, now),
        )
        places, read = ahead.places if ahead else (), _statement(statements.READ)
        reads = [(read, {"kind": kind, "name": key, "now": now}) for kind, key in places]

        result = self._ready().on_driver(lambda link: link.write_then_read(write, reads))
        count, texts = result or (super().swap(kind, key, old, new), None)
        if ahead:
            ahead.fill(texts)
        return bool(count)
