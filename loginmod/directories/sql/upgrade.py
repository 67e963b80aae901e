"""Running `update_password_query` so that a bad column or query cannot lock a user out."""

import contextlib
import re

import attrs
import sqlalchemy as sa

from loginmod.database import mysql
from loginmod.database.database import Database, Table
from loginmod.directories import hashes
from loginmod.directories.accounts import StoredUser
from loginmod.directories.sql.options import PARAMETERS, SqlOptions
from loginmod.directories.sql.queries import Queries
from loginmod.model.errors import DirectoryUnavailableError, mark_change, was_change_made


@attrs.frozen(repr=False)
class Upgrade:
    #: The name that `password_query` found the user by, which need not be the id.
    username: str
    user_id: str
    password: str
    old: str
    new: str


class _Unusable(Exception):
    """The password did not match the hash that was read back."""


class HashUpdater:
    def __init__(self, database: Database, queries: Queries, options: SqlOptions) -> None:
        self._database, self._queries, self._format = database, queries, options.password_format
        self._select = sa.text(options.queries["password_query"])
        self._update = sa.text(options.queries["update_password_query"])
        self._is_mysql = database.dialect in ("mysql", "mariadb")

    def apply(self, upgrade: Upgrade) -> None:
        """Store the new hash, or keep the old one and raise `DirectoryUnavailableError`."""
        try:
            self._replace(upgrade)
        except DirectoryUnavailableError as error:
            outage = DirectoryUnavailableError(self._without_values(str(error)))
            raise mark_change(outage, made=was_change_made(error)) from None

    def _without_values(self, message: str) -> str:
        """Cut a server's message at its first quotation, which may be a hash or a password."""
        prefix = str(self._database.outage(""))
        if not message.startswith(prefix):
            return message
        # MySQL's driver wraps the whole message in quotes, after the error's number.
        detail = re.sub(r"^\((\d+), ['\"]", r"\1 ", message.removeprefix(prefix))
        return prefix + re.split(r"(?<!\w)['\"]", detail)[0].rstrip(" \\")

    def _replace(self, upgrade: Upgrade) -> None:
        try:
            self._database.transaction(lambda connection: self._write(connection, upgrade))
        except _Unusable:
            problem = (
                "update_password_query stored a hash that the password does not match; "
                f"the column must hold at least {len(upgrade.new)} characters, "
                "and the query must leave the hash readable"
            )
            if self._database.run(lambda connection: self._restore(connection, upgrade)):
                raise mark_change(DirectoryUnavailableError(problem), made=False) from None
            problem += "; the old hash could not be put back, so the user needs a new password"
            raise DirectoryUnavailableError(problem) from None

    def _write(self, connection: sa.engine.Connection, upgrade: Upgrade) -> None:
        values = {"user_id": upgrade.user_id, "old_hash": upgrade.old, "new_hash": upgrade.new}
        # A MyISAM table cannot roll back, so it is better that a cut-off hash is never written.
        with mysql.strict(connection) if self._is_mysql else contextlib.nullcontext():
            changed = connection.execute(self._update, values).rowcount
        stored = self._read(connection, upgrade)
        # No row changes if the password has been changed since it was checked. But a write through
        # a view's trigger may count no rows either.
        if (changed or _is_cut_off(stored, upgrade)) and not self._works(stored, upgrade):
            raise _Unusable

    def _restore(self, connection: sa.engine.Connection, upgrade: Upgrade) -> bool:
        """Put the old hash back if the rollback did not. Return False if the damage remains."""
        stored = self._read(connection, upgrade)
        if self._works(stored, upgrade):
            return True
        # Undo only our own write: any other value may be a password that was set meanwhile.
        if stored and _is_cut_off(stored, upgrade):
            values = {
                "user_id": upgrade.user_id,
                "old_hash": stored.password_hash,
                "new_hash": upgrade.old,
            }
            connection.execute(self._update, values)
        return self._works(self._read(connection, upgrade), upgrade)

    def _read(self, connection: sa.engine.Connection, upgrade: Upgrade) -> StoredUser | None:
        result = connection.execute(self._select, {"username": upgrade.username})
        table = Table(list(result.keys()), [row] if (row := result.first()) else [])
        return next(iter(self._queries.accounts_in("password_query", table)), None)

    def _works(self, stored: StoredUser | None, upgrade: Upgrade) -> bool:
        if stored is None:
            return False
        if stored.password_hash.strip() in (upgrade.new, upgrade.old.strip()):
            return True
        # The query may have changed the hash, as by adding the label that Django or Spring needs.
        try:
            return hashes.verify(
                upgrade.password, stored.password_hash, self._format, salting=stored.salting
            )
        except hashes.UnusableHashError:
            return False

    def probe(self) -> None:
        """Have the database check the query, without changing anything."""
        try:
            self._database.transaction(self._dry_run)
        except DirectoryUnavailableError as error:
            raise DirectoryUnavailableError(f"update_password_query failed: {error}") from None

    def _dry_run(self, connection: sa.engine.Connection) -> None:
        if self._is_mysql:
            # Do not run it, because some tables cannot roll back.
            mysql.check_statement(connection, self._update.text)
            return
        # NULL suits a column of any type, and equals nothing.
        nobody = dict.fromkeys(PARAMETERS["update_password_query"])
        connection.execute(self._update, nobody).close()
        connection.rollback()


def _is_cut_off(stored: StoredUser | None, upgrade: Upgrade) -> bool:
    text = stored.password_hash.strip() if stored else ""
    return bool(text) and upgrade.new.startswith(text)
