"""The table that says where each provisioned account came from.

It is created with the first such account, beside the user tables. The row of an account that has
moved outlives the account, so that its old password is still refused.
"""

import contextlib
import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import attrs
import sqlalchemy as sa

from loginmod.contracts.origins import Origin
from loginmod.contracts.store import digest
from loginmod.database.database import Database
from loginmod.database.schema import Schema, exact_text
from loginmod.directories.sql.tables import USERS, UserTables, add_groups, insert_user
from loginmod.model.account import Account
from loginmod.model.membership import Membership
from loginmod.model.text import fold

SCHEMA_VERSION = 1

_metadata = sa.MetaData()
_table = sa.Table(
    "loginmod_origins",
    _metadata,
    # The keys are hashes, and `accounts` is JSON in ASCII, so any database encoding can hold them.
    sa.Column("name_key", exact_text(64), primary_key=True),
    sa.Column("source_key", exact_text(64), nullable=False, unique=True),
    # Of the name that the user typed when the account moved, if that was not their id.
    sa.Column("login_key", exact_text(64), index=True),
    sa.Column("stable_id", exact_text(36), nullable=False),
    sa.Column("accounts", exact_text(), nullable=False),
    sa.Column("has_moved", sa.Boolean, nullable=False),
)
_c = _table.c
_ROWS = sa.select(_c.name_key, _c.stable_id, _c.accounts, _c.has_moved)
_BY_NAME = _ROWS.where(
    sa.or_(_c.name_key == sa.bindparam("key"), _c.login_key == sa.bindparam("key"))
)
_UNMOVED = _ROWS.where(~_c.has_moved)
_BY_SOURCE = _ROWS.where(_c.source_key == sa.bindparam("key"))


class Move(NamedTuple):
    """What is stored for an account whose password moves to this directory."""

    password_hash: str
    groups: Iterable[Membership]
    login_name: str


class OriginTable:
    def __init__(
        self, directory: str, database: Database, users: UserTables, read_only: bool
    ) -> None:
        self._directory, self._database, self._users = directory, database, users
        self._schema = Schema(database, "origins", SCHEMA_VERSION, _metadata, read_only=read_only)

    def named(self, name: str) -> Origin | None:
        key = _name_key(name)
        rows = sorted(self._rows(_BY_NAME, key=key), key=lambda row: row[0] != key)
        for row in rows:
            # A removed account keeps its id. Its mail address may be somebody else's next.
            if (origin := self._origin(row)) and (row[0] == key or not origin.is_removed):
                return origin
        return None

    def of_source(self, source: Account, verifier: str) -> Origin | None:
        """Find an account by its source's stable id, which stays when the source is renamed."""
        rows = self._rows(_BY_SOURCE, key=_source_key(source, verifier))
        return self._origin(rows[0]) if rows else None

    def unmoved(self) -> list[Origin]:
        """Return the origins of all accounts that still have their password at their source."""
        origins = map(self._origin, self._rows(_UNMOVED))
        return [each for each in origins if each and not each.has_moved]

    def _rows(self, query: "sa.Select[Any]", **parameters: str) -> Sequence[Sequence[Any]]:
        self._users.prepare()
        return self._schema.ready().query(query, parameters).rows if self._schema.exists() else ()

    def _origin(self, row: Sequence[Any]) -> Origin | None:
        _, stable_id, text, has_moved = row
        stored = json.loads(text)
        user = self._users.find(stored["name"])
        user = user if user and user.stable_id == stable_id else None
        if user is None and not has_moved:
            return None
        local, source = Account(stored["name"], self._directory, stable_id), stored["source"]
        # An operator who gives the account a password moves it too.
        has_moved = bool(has_moved or (user and user.password_hash))
        return Origin(local, Account(**source), stored["verifier"], has_moved, user is None)

    def create(self, source: Account, verifier: str, move: Move | None) -> bool:
        """Add the account and its origin together. Return False if either is there already."""
        password_hash, groups = (move.password_hash, move.groups) if move else ("", ())
        user, memberships = self._users.new_rows(source.user_id, password_hash, groups)
        row = _columns(user["name"], source, verifier) | _moved(user["name"], move)
        is_same = sa.or_(_c.name_key == row["name_key"], _c.source_key == row["source_key"])
        is_in_use = sa.exists().where(USERS.c.stable_id == _c.stable_id)

        def insert(connection: sa.engine.Connection) -> None:
            insert_user(connection, user, memberships)
            # Delete any row that was left by a removed account which had not moved.
            connection.execute(_table.delete().where(is_same, ~_c.has_moved, ~is_in_use))
            try:
                connection.execute(_table.insert().values(stable_id=user["stable_id"], **row))
            except sa.exc.IntegrityError:
                raise LookupError from None

        try:
            self._schema.ready().transaction(insert)
        except LookupError:
            return False
        return True

    def move(self, origin: Origin, move: Move) -> bool:
        """Give a provisioned account its password and groups. Return False if it has a password."""
        name = origin.local.user_id
        _, memberships = self._users.new_rows(name, move.password_hash, move.groups)
        is_waiting = _is(origin.local), USERS.c.password_hash == ""

        def update(connection: sa.engine.Connection) -> bool:
            set_hash = USERS.update().where(*is_waiting).values(password_hash=move.password_hash)
            if not connection.execute(set_hash).rowcount:
                return False
            add_groups(connection, name, memberships)
            connection.execute(_table.update().where(_of(origin)).values(_moved(name, move)))
            return True

        return self._database.transaction(update)

    def rename(self, origin: Origin, source: Account) -> None:
        """Give an account the new name of its source, unless that name is taken."""
        user, _ = self._users.new_rows(source.user_id, "", ())
        names = {column: user[column] for column in ("name", "folded_name")}
        row = _columns(user["name"], source, origin.verifier)

        def update(connection: sa.engine.Connection) -> None:
            try:
                connection.execute(USERS.update().where(_is(origin.local)).values(names))
                connection.execute(_table.update().where(_of(origin)).values(row))
            except sa.exc.IntegrityError:
                raise LookupError from None

        with contextlib.suppress(LookupError):
            self._database.transaction(update)

    def keep_after_removal(self, origin: Origin) -> None:
        """Record a move that an operator made, by giving the account a password."""
        self._database.write(_table.update().where(_of(origin)).values(has_moved=True))


def _name_key(name: str) -> str:
    return digest(fold(name.strip()))


def _source_key(source: Account, verifier: str) -> str:
    return digest(source.directory or "", verifier, source.stable_id or f"\0{source.user_id}")


def _columns(name: str, source: Account, verifier: str) -> dict[str, object]:
    accounts = {"name": name, "source": attrs.asdict(source), "verifier": verifier}
    return {
        "name_key": _name_key(name),
        "source_key": _source_key(source, verifier),
        "accounts": json.dumps(accounts),
    }


def _moved(name: str, move: Move | None) -> dict[str, object]:
    is_alias = move and _name_key(move.login_name) != _name_key(name)
    login_key = _name_key(move.login_name) if move and is_alias else None
    return {"has_moved": move is not None, "login_key": login_key}


def _is(local: Account) -> "sa.ColumnElement[bool]":
    return sa.and_(USERS.c.folded_name == fold(local.user_id), USERS.c.stable_id == local.stable_id)


def _of(origin: Origin) -> "sa.ColumnElement[bool]":
    local = origin.local
    return sa.and_(_c.name_key == _name_key(local.user_id), _c.stable_id == local.stable_id)
