"""Users in another application's tables, read through the queries in the configuration."""

import re
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from loginmod.database.database import Database
from loginmod.directories import hashes
from loginmod.directories.accounts import StoredUser
from loginmod.model.identity import MAX_STABLE_ID
from loginmod.model.membership import Membership
from loginmod.model.text import fault, suggest

MAX_GROUPS = 10_000

#: The parameters that each query must use.
PARAMETERS = {
    "password_query": {"username"},
    "user_query": {"username"},
    "groups_query": {"user_id"},
    # Without the old hash, an upgrade could undo a password change made meanwhile.
    "update_password_query": {"user_id", "new_hash", "old_hash"},
}
_OPTIONAL = {"enabled", "stable_id", "must_change"}
_TRUE = ("1", "t", "true", "y", "yes", "\x01")
_FALSE = ("", "0", "f", "false", "n", "no", "\x00")


def check_parameters(option: str, sql: str) -> None:
    """Check a query's parameters: one that ignores the user gives everyone the same answer."""
    needed = PARAMETERS[option]
    used = set(sa.text(sql).compile().params)
    for name in sorted(used - needed):
        raise ValueError(f"{option!r} has no parameter :{name}{suggest(name, needed)}")
    for name in sorted(needed - used):
        raise ValueError(f"{option!r} must use the parameter :{name}")
    for name in used:
        if f"':{name}'" in sql:
            raise ValueError(f"{option!r} must not put quotes around :{name}")


def selects_stable_id(sql: str) -> bool:
    selected = re.split(r"(?i)\bfrom\b", sql)[0]
    return bool(re.search(r"(?i)\bstable_id\b", selected))


def searches_first_column(sql: str) -> bool:
    """Guess whether a query finds users by their id. False only if it clearly does not."""
    match = re.match(r"(?is)\s*select\s+(?:\w+\.)?(\w+)\s*(?:,|as\b|from\b).*?\bwhere\b(.*)", sql)
    return not match or bool(re.search(rf"(?i)(?<!:)\b{match[1]}\b", match[2]))


class Queries:
    def __init__(
        self, database: Database, queries: dict[str, str], group_paths: bool, java_exact: bool
    ) -> None:
        self._java_exact = java_exact
        self._membership = Membership.stored if group_paths else Membership.named
        self._database = database
        self._statements = {option: sa.text(sql) for option, sql in queries.items()}

    def has(self, option: str) -> bool:
        return option in self._statements

    def accounts(self, option: str, username: str) -> list[StoredUser]:
        """Run the query named by `option`, and return an account for each row.

        The columns are the user id, the hash (`password_query` only) and optionally `enabled`,
        `stable_id` and `must_change`.
        """
        columns, rows = self._database.query(self._statements[option], {"username": username}, 5)
        expected = ["the user id", "the hash"] if option == "password_query" else ["the user id"]
        # Check the column's name, since one such as `disabled` would mean the opposite.
        optional = [column.lower() for column in columns[len(expected) :]]
        if len(columns) < len(expected) or len(_OPTIONAL.intersection(optional)) < len(optional):
            raise self._database.outage(
                f"{option} must select {', '.join(expected)} and optionally a column named "
                f"enabled, stable_id or must_change, but its columns are: {', '.join(columns)}"
            )
        if rows and hashes.is_usable(as_text(rows[0][0]), "auto"):
            raise self._database.outage(f"{option} must select the user id first, not the hash")
        return [self._account(option, row, optional) for row in rows]

    def _account(self, option: str, row: Sequence[Any], optional: list[str]) -> StoredUser:
        if not (user_id := as_text(row[0]).strip()):
            raise self._database.outage(f"{option} gave an empty user id")
        more = dict(zip(optional, row[len(row) - len(optional) :], strict=True))
        enabled = as_text(more.get("enabled", "1")).strip().lower() in _TRUE
        stable_id = _id_text(more["stable_id"]) if "stable_id" in more else None
        if stable_id is not None and (problem := fault(stable_id, MAX_STABLE_ID)):
            raise self._database.outage(
                f"the stable_id that {option} gave for {user_id!r} {problem}"
            )
        stored = as_text(row[1]) if option == "password_query" else ""
        must_change = as_text(more.get("must_change")).strip().lower() not in _FALSE
        return StoredUser(user_id, stored, enabled, stable_id=stable_id, must_change=must_change)

    def memberships(self, user_id: str) -> tuple[frozenset[Membership], bool]:
        """Run `groups_query`, and return the memberships and whether there was any row."""
        if (statement := self._statements.get("groups_query")) is None:
            return frozenset(), False
        columns, rows = self._database.query(statement, {"user_id": user_id}, MAX_GROUPS + 1)
        if len(rows) > MAX_GROUPS:
            raise self._database.outage(f"groups_query gave over {MAX_GROUPS:,} rows")
        if len(columns) > 2 and not self._java_exact:
            raise self._database.outage("groups_query must select the group and, at most, a type")
        texts = [list(map(as_text, row)) for row in rows]
        if self._java_exact:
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
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value).decode(errors="replace")
    return "" if value is None else str(value)


def _id_text(value: object) -> str:
    """Write a binary id in hex, since decoding it could make two ids equal."""
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value).hex()
    return as_text(value).strip()
