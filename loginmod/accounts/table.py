"""What the tables of authenticator apps, passkeys and API tokens have in common."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from loginmod.contracts.directory import Directory
from loginmod.contracts.origins import home_of, origins_named
from loginmod.contracts.store import digest
from loginmod.database.database import Database
from loginmod.database.schema import Schema
from loginmod.database.url import DatabaseUrl
from loginmod.directories.sql.directory import SqlDirectory
from loginmod.model.account import Account
from loginmod.model.identity import Identity
from loginmod.model.text import fold


class AccountTable:
    """A table in which each row belongs to an account. It is created when it is first used.

    It is in the database at `url`. Without one, it is in the database of `directory`, or else of
    the only configured directory that has loginmod's own schema.
    """

    def __init__(
        self,
        part: str,
        version: int,
        table: sa.Table,
        url: DatabaseUrl | None,
        directory: Directory | None,
        directories: Collection[str],
    ) -> None:
        configured = directories.values() if isinstance(directories, Mapping) else ()
        candidates = [directory] if directory else configured
        own = [each for each in candidates if isinstance(each, SqlDirectory) and each.manageable]
        if url is None and len(own) == 1:
            url = own[0].options.url
        if url is None or url.in_memory:
            raise ValueError(f"'url' must name a durable database for the {table.info['rows']}")
        self.url, self._directories = url, directories
        self.database = Database(url, table.info["database"])
        self._ready = Schema(self.database, part, version, table.metadata).ready

    def rows(self, query: "sa.Select[Any]", **parameters: object) -> Sequence[Sequence[Any]]:
        return self._ready().query(query, parameters).rows

    def write(self, statement: sa.sql.Executable) -> int:
        """Return the number of rows affected, or 0 if the statement broke a constraint."""
        return self._ready().write(statement)

    def transaction(self, work: Callable[[sa.engine.Connection], None]) -> None:
        self._ready().transaction(work)

    def may_belong(self, owner: Account, user: Identity) -> bool:
        """True if a row that was stored for `owner` may be this user's."""
        account, known = Account.of(user), self._directories
        if owner.is_possibly(account, known):
            return True
        origins = origins_named(account.user_id, known) if owner.directory != user.directory else ()
        return any(each.may_be(owner, known) and each.may_be(account, known) for each in origins)

    def home_of(self, user: Identity) -> Identity:
        """Return the account to store a row for. A provisioned user has two."""
        account = Account.of(user)
        home = home_of(account, self._directories)
        return user if home is account else home.as_identity()


def name_key(user: Identity) -> str:
    """Return the value by which a table finds the rows of all users of this name."""
    return digest(fold(user.user_id))
