"""Users in loginmod's own tables."""

import unicodedata
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

import sqlalchemy as sa

from loginmod.database.database import Database, Table
from loginmod.database.schema import Schema, exact_text
from loginmod.directories.accounts import StoredUser
from loginmod.directories.hashes import MAX_HASH, hash_password
from loginmod.model.membership import Membership
from loginmod.model.text import MAX_NAME, fault, fold

SCHEMA_VERSION = 3
MAX_GROUP = 512
MAX_TYPE = 64

_metadata = sa.MetaData()
USERS = sa.Table(
    "loginmod_users",
    _metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", exact_text(MAX_NAME), nullable=False),
    # Names are case-folded in Python, because each database folds case differently.
    sa.Column("folded_name", exact_text(MAX_NAME), nullable=False, unique=True),
    sa.Column("password_hash", exact_text(MAX_HASH), nullable=False),
    sa.Column("enabled", sa.Boolean, nullable=False),
    # Version 2 added this. It is NULL in older rows, whose stable id is made from `id`.
    sa.Column("stable_id", exact_text(36)),
    # Version 3 added this. NULL means false.
    sa.Column("must_change", sa.Boolean),
    sqlite_autoincrement=True,
)
_memberships = sa.Table(
    "loginmod_memberships",
    _metadata,
    sa.Column("user_id", sa.ForeignKey(USERS.c.id, ondelete="CASCADE"), primary_key=True),
    sa.Column("group_path", exact_text(MAX_GROUP), primary_key=True),
    sa.Column("type", exact_text(MAX_TYPE), primary_key=True),
)


def _everyone(
    stable_id: "sa.ColumnElement[Any]", must_change: "sa.ColumnElement[Any]"
) -> "sa.Select[Any]":
    user = USERS.c.id, stable_id, USERS.c.name, USERS.c.password_hash, USERS.c.enabled
    return sa.select(
        *user, must_change, _memberships.c.type, _memberships.c.group_path
    ).select_from(USERS.outerjoin(_memberships))


_EVERYONE = _everyone(USERS.c.stable_id, USERS.c.must_change)
_FOLDED = USERS.c.folded_name
_NAMED = USERS.c.folded_name == sa.bindparam("folded")
#: The query for one user, by the version of the tables.
_ONE = {
    1: _everyone(sa.null(), sa.null()).where(_NAMED),
    2: _everyone(USERS.c.stable_id, sa.null()).where(_NAMED),
    3: _EVERYONE.where(_NAMED),
}


class UserTables:
    """Reads and writes the rows. Names are compared after case folding and normalisation.

    A value that cannot be stored raises `ValueError`. An unknown name raises `LookupError`, as
    does passing `add` a name that is already taken.
    """

    def __init__(self, database: Database, *, read_only: bool) -> None:
        self._database = database
        self._schema = Schema(database, "users", SCHEMA_VERSION, _metadata, read_only=read_only)
        self._ready = self._schema.ready

    def find(self, name: str) -> StoredUser | None:
        table = self._database.query(_ONE[self._schema.version()], {"folded": fold(name)})
        return next(iter(_accounts(table)), None)

    def get(self, name: str) -> StoredUser:
        if fault(name, MAX_NAME) or (account := self.find(name)) is None:
            raise LookupError(f"there is no user {name!r}")
        return account

    def all(self) -> list[StoredUser]:
        accounts = _accounts(self._ready().query(_EVERYONE, {}))
        return sorted(accounts, key=lambda account: fold(account.user_id))

    def starting_with(self, prefix: str, after: str, limit: int) -> list[StoredUser]:
        return self._page([_FOLDED.startswith(fold(prefix), autoescape=True)], after, limit)

    def containing(self, words: Sequence[str], after: str, limit: int) -> list[StoredUser]:
        tests = [_FOLDED.contains(fold(word), autoescape=True) for word in words]
        return self._page(tests, after, limit)

    def _page(
        self, tests: list["sa.ColumnElement[bool]"], after: str, limit: int
    ) -> list[StoredUser]:
        names = sa.select(USERS.c.name).where(*tests, fold(after) < _FOLDED)
        names = names.order_by(_FOLDED).limit(limit)
        rows = self._ready().run(lambda connection: connection.execute(names).all())
        return [account for (name,) in rows if (account := self.find(name))]

    def add(
        self,
        name: str,
        password: str | None,
        groups: Iterable[Membership] = (),
        *,
        must_change: bool = False,
    ) -> str:
        """Add a user and return the id. A user with no password must be verified elsewhere."""
        user, memberships = self.new_rows(name, "", groups)
        user["password_hash"] = "" if password is None else hash_password(password)
        user["must_change"] = must_change
        self._ready().transaction(lambda connection: insert_user(connection, user, memberships))
        return str(user["name"])

    def prepare(self) -> None:
        """Create or migrate the tables, unless that has been done."""
        self._ready()

    def stored_name(self, name: str) -> str:
        """Return the name as a new user would have it."""
        name = _new_name(name)
        self._check_encoding(name, fold(name))
        return name

    def new_rows(
        self, name: str, password_hash: str, groups: Iterable[Membership]
    ) -> tuple[dict[str, Any], list[dict[str, str]]]:
        """Return the rows of a new user and of their memberships, without storing them."""
        name, rows = self.stored_name(name), [_columns(group) for group in set(groups)]
        self._check_encoding(*(text for row in rows for text in row.values()))
        user = {
            "name": name,
            "folded_name": fold(name),
            "password_hash": password_hash,
            "enabled": True,
            "stable_id": str(uuid.uuid4()),
            "must_change": False,
        }
        return user, rows

    def delete(self, name: str) -> bool:
        """Delete the user. Like `update`, return False if there is none."""
        return bool(self._change(USERS.delete().where(_is(name))))

    def update(self, name: str, **values: object) -> bool:
        return bool(self._change(USERS.update().where(_is(name)).values(values)))

    def grant(self, name: str, *groups: Membership) -> int:
        """Add the memberships and return how many are new. For an unknown user, return 0."""
        self._check_encoding(*(text for group in groups for text in _columns(group).values()))
        new = [
            sa.select(USERS.c.id, *map(sa.literal, _columns(group).values())).where(
                _is(name), ~sa.exists().where(_memberships.c.user_id == USERS.c.id, _has(group))
            )
            for group in set(groups)
        ]
        # Use one statement, so that the memberships are added atomically.
        insert = _memberships.insert().from_select(list(_memberships.c), sa.union_all(*new))
        return self._ready().write(insert)

    def revoke(self, name: str, *groups: Membership) -> int:
        """Remove the memberships and return how many of them the user had."""
        user = sa.select(USERS.c.id).where(_is(name)).scalar_subquery()
        wanted = sa.or_(sa.false(), *map(_has, groups))
        return self._change(_memberships.delete().where(_memberships.c.user_id == user, wanted))

    def replace_hash(self, name: str, old: str, new: str) -> None:
        """Replace the stored hash, unless the password has changed since `old` was read."""
        unchanged = USERS.c.password_hash == old
        self._change(USERS.update().where(_is(name), unchanged).values(password_hash=new))

    def store_chosen_hash(self, name: str, old: str, new: str) -> None:
        """Like `replace_hash`, for a password that the user has chosen."""
        update = USERS.update().where(_is(name), USERS.c.password_hash == old)
        self._change(update.values(password_hash=new, must_change=False))

    def _change(self, statement: sa.sql.Executable) -> int:
        """Unlike `Database.write`, raise for a constraint, such as another table's foreign key."""
        return self._ready().run(lambda connection: connection.execute(statement).rowcount)

    def _check_encoding(self, *texts: str) -> None:
        for text in texts:
            if self._ready().storable(text) != text:
                raise ValueError(f"the database's encoding cannot hold {text!r}")


def insert_user(
    connection: sa.engine.Connection, user: dict[str, Any], memberships: list[dict[str, str]]
) -> None:
    """Store the result of `new_rows`, inside a transaction."""
    try:
        key: Any = connection.execute(USERS.insert(), user).inserted_primary_key
    except sa.exc.IntegrityError:
        raise LookupError(f"there is already a user {user['name']!r}") from None
    if memberships:
        connection.execute(_memberships.insert().values(user_id=key.id), memberships)


def add_groups(
    connection: sa.engine.Connection, name: str, memberships: list[dict[str, str]]
) -> None:
    """Store those of the memberships from `new_rows` that a user lacks, inside a transaction."""
    key = connection.scalar(sa.select(USERS.c.id).where(_is(name)))
    columns = sa.select(_memberships.c.group_path, _memberships.c.type)
    held = set(map(tuple, connection.execute(columns.where(_memberships.c.user_id == key))))
    if new := [row for row in memberships if (row["group_path"], row["type"]) not in held]:
        connection.execute(_memberships.insert().values(user_id=key), new)


def _is(name: str) -> "sa.ColumnElement[bool]":
    if problem := fault(name, MAX_NAME):
        raise ValueError(f"the user name {problem}")
    return USERS.c.folded_name == fold(name)


def _has(membership: Membership) -> "sa.ColumnElement[bool]":
    return sa.and_(*(_memberships.c[name] == text for name, text in _columns(membership).items()))


def _new_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name).strip()
    if problem := fault(name, MAX_NAME) or fault(fold(name), MAX_NAME):
        raise ValueError(f"the user name {problem}")
    # Persian and Indic names need the zero-width non-joiner and joiner.
    if not all(char.isprintable() or char in "\u200c\u200d" for char in name):
        raise ValueError("the user name holds a control or invisible character")
    return name


def _columns(membership: Membership) -> dict[str, str]:
    if problem := fault(membership.group, MAX_GROUP):
        raise ValueError(f"the group path {problem}")
    if problem := fault(membership.type, MAX_TYPE):
        raise ValueError(f"the membership type {problem}")
    return {"group_path": membership.group, "type": membership.type}


def _accounts(table: Table) -> list[StoredUser]:
    users: dict[tuple[str, str, str, bool, bool], list[Membership]] = {}
    for row_id, stable_id, name, stored, enabled, must_change, kind, group in table.rows:
        user = stable_id or f"row-{row_id}", name, stored, bool(enabled), bool(must_change)
        groups = users.setdefault(user, [])
        if group is not None:
            groups.append(Membership.stored(group, kind))
    return [
        StoredUser(
            name, stored, enabled, frozenset(groups), stable_id=stable_id, must_change=must_change
        )
        for (stable_id, name, stored, enabled, must_change), groups in users.items()
    ]
