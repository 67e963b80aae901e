"""Users in another application's tables, read through the queries in the configuration."""

import re
from collections.abc import Sequence
from typing import Any

import attrs
import sqlalchemy as sa

from loginmod.database.database import Database, Table
from loginmod.directories import hashes
from loginmod.directories.accounts import StoredUser
from loginmod.directories.sql.options import SqlOptions
from loginmod.model.identity import MAX_STABLE_ID
from loginmod.model.membership import Membership
from loginmod.model.text import attribute_text, fault

MAX_GROUPS = 10_000

_OPTIONAL = "enabled", "stable_id", "must_change", "salt"
_BINARY = bytes, bytearray, memoryview
_TRUE = ("1", "t", "true", "y", "yes", "\x01")
_FALSE = ("", "0", "f", "false", "n", "no", "\x00")


def searches_first_column(sql: str) -> bool:
    """Guess whether a query finds users by their id. False only if it clearly does not."""
    match = re.match(r"(?is)\s*select\s+(?:\w+\.)?(\w+)\s*(?:,|as\b|from\b).*?\bwhere\b(.*)", sql)
    return not match or bool(re.search(rf"(?i)(?<!:)\b{match[1]}\b", match[2]))


class Queries:
    def __init__(self, database: Database, options: SqlOptions) -> None:
        self._database, self._options, self._salting = database, options, options.salting
        self._membership = Membership.stored if options.group_paths else Membership.named
        self._statements = {option: sa.text(sql) for option, sql in options.queries.items()}
        self._attributes = {
            name: column.strip().lower() for name, column in options.attributes.items()
        }

    def has(self, option: str) -> bool:
        return option in self._statements

    def accounts(self, option: str, username: str) -> list[StoredUser]:
        """Run the query named by `option`, and return an account for each row."""
        return self.accounts_in(
            option, self._database.query(self._statements[option], {"username": username}, 5)
        )

    def accounts_in(self, option: str, table: Table) -> list[StoredUser]:
        """Read a query's result: the user id, the hash (`password_query` only), and the rest."""
        columns = [column.lower() for column in table.columns]
        self._check_columns(option, columns)
        if table.rows and hashes.is_usable(as_text(table.rows[0][0]), "auto"):
            raise self._database.outage(f"{option} must select the user id first, not the hash")
        return [self._account(option, columns, row) for row in table.rows]

    def _check_columns(self, option: str, columns: list[str]) -> None:
        expected = ["the user id", "the hash"] if option == "password_query" else ["the user id"]
        more, wanted = columns[len(expected) :], set(self._attributes.values())
        for column in sorted(wanted - {*columns[:1], *more}):
            why = "is the hash" if column in columns else f"{option} does not select"
            raise self._database.outage(f"attributes has the column {column}, which {why}")
        # Check each column's name, since one such as `disabled` would mean the opposite.
        unknown = [
            name for name in more if name not in (*wanted, *_OPTIONAL) or more.count(name) > 1
        ]
        if len(columns) < len(expected) or unknown:
            raise self._database.outage(
                f"{option} must select {', '.join(expected)} and optionally a column named "
                "enabled, stable_id, must_change or salt, or one that is in attributes, "
                f"but its columns are: {', '.join(columns)}"
                + (f"; remove {unknown[0]}, or map it in attributes" if unknown else "")
            )

    def _account(self, option: str, columns: list[str], row: Sequence[Any]) -> StoredUser:
        if not (user_id := as_text(row[0]).strip()):
            raise self._database.outage(f"{option} gave an empty user id")
        start, stored = (2, as_text(row[1])) if option == "password_query" else (1, "")
        more = dict(zip(columns[start:], row[start:], strict=True))
        stable_id = _id_text(more["stable_id"]) if "stable_id" in more else None
        if stable_id is not None and (problem := fault(stable_id, MAX_STABLE_ID)):
            raise self._database.outage(
                f"the stable_id that {option} gave for {user_id!r} {problem}"
            )
        attributes = {
            name: values
            for name, column in self._attributes.items()
            if (values := _attribute_values(more.get(column, user_id)))
        }
        return StoredUser(
            user_id,
            stored,
            enabled=as_text(more.get("enabled", "1")).strip().lower() in _TRUE,
            attributes=attributes,
            stable_id=stable_id,
            salting=self._salting_of(stored, more.get("salt")),
            must_change=as_text(more.get("must_change")).strip().lower() not in _FALSE,
        )

    def _salting_of(self, stored: str, salt: object) -> hashes.Salting:
        # A hash that names its scheme holds its own salt, and the column is a leftover.
        if salt is None or not hashes.is_bare_digest(stored, self._options.password_format):
            return self._salting
        data = bytes(salt) if isinstance(salt, _BINARY) else str(salt).encode()
        before, after = (data, b"") if self._options.salt_position == "before" else (b"", data)
        may_be_padded = isinstance(salt, str) and salt.endswith(" ")
        return attrs.evolve(self._salting, before=before, after=after, may_be_padded=may_be_padded)

    def memberships(self, user_id: str) -> tuple[frozenset[Membership], bool]:
        """Run `groups_query`, and return the memberships and whether there was any row."""
        if (statement := self._statements.get("groups_query")) is None:
            return frozenset(), False
        columns, rows = self._database.query(statement, {"user_id": user_id}, MAX_GROUPS + 1)
        if len(rows) > MAX_GROUPS:
            raise self._database.outage(f"groups_query gave over {MAX_GROUPS:,} rows")
        if len(columns) > 2 and not self._options.java_exact:
            raise self._database.outage("groups_query must select the group and, at most, a type")
        texts = [list(map(as_text, row)) for row in rows]
        if self._options.java_exact:
            texts = [row[:1] for row in texts if _is_a_java_role(*row[:2])]
        try:
            # An outer join gives one row of NULLs for a user without groups.
            groups = frozenset(
                self._membership(group, *filter(str.strip, kind))
                for group, *kind in texts
                if group.strip()
            )
        except ValueError as error:
            raise self._database.outage(f"groups_query gave a bad row: {error}") from None
        return groups, bool(rows)


def _is_a_java_role(name: str, role_group: str = "") -> bool:
    """JBoss has other role groups too, such as CallerPrincipal. To Java, " a" is not the role a."""
    return role_group in ("Roles", "") and name == name.strip()


def as_text(value: object) -> str:
    if isinstance(value, _BINARY):
        return bytes(value).decode(errors="replace")
    return "" if value is None else str(value)


def _attribute_values(value: object) -> list[str]:
    """An array gives several values. NULL and blank text give none."""
    items = value if isinstance(value, list) else [value]
    texts = (attribute_text(bytes(v)) if isinstance(v, _BINARY) else as_text(v) for v in items)
    return [text.strip() for text in texts if text.strip()]


def _id_text(value: object) -> str:
    """Write a binary id in hex, since decoding it could make two ids equal."""
    if isinstance(value, _BINARY):
        return bytes(value).hex()
    return as_text(value).strip()
