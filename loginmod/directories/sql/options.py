"""The options of `type: sql`."""

import re
from collections.abc import Mapping
from typing import Literal

import attrs
import sqlalchemy as sa

from loginmod.database.url import DatabaseUrl
from loginmod.directories import hashes
from loginmod.directories.accounts import HashOptions
from loginmod.model.text import suggest
from loginmod.model.values import FrozenMap, Secret

#: The parameters that each query must use.
PARAMETERS = {
    "password_query": {"username"},
    "user_query": {"username"},
    "groups_query": {"user_id"},
    # Without the old hash, an upgrade could undo a password change made meanwhile.
    "update_password_query": {"user_id", "new_hash", "old_hash"},
}
_ADDS_LABEL = re.compile(
    r"""
    (?: '([^']+)' [\s\w:)]*? (?: \|\| | \+ )    # 'LABEL' ||
      | concat \s* \( \s* '([^']+)' \s* , )     # CONCAT('LABEL',
    (?: \s | \w*\( )* :new_hash                 # The hash, perhaps inside CAST( or (
    """,
    re.IGNORECASE | re.VERBOSE,
)


@attrs.frozen
class SqlOptions(HashOptions):
    url: DatabaseUrl
    password_query: str | None = None
    user_query: str | None = None
    groups_query: str | None = None
    update_password_query: str | None = None
    group_paths: bool = True
    require_groups: bool = False
    java_exact: bool = False
    password_format: hashes.PasswordFormat = "auto"
    upgrade_hashes: bool = True
    read_only: bool = False
    timeout: float = attrs.field(default=5, validator=attrs.validators.gt(0))
    pool_size: int = attrs.field(default=10, validator=attrs.validators.gt(0))
    salt_position: Literal["before", "after"] = "before"
    pepper: Secret | None = None
    #: The column of each identity attribute.
    attributes: Mapping[str, str] = FrozenMap()

    @property
    def queries(self) -> dict[str, str]:
        values = {name: getattr(self, name) for name in PARAMETERS}
        return {name: sql for name, sql in values.items() if sql is not None}

    @property
    def salting(self) -> hashes.Salting:
        """What is added to every user's password."""
        if self.pepper is None:
            return hashes.UNSALTED
        return hashes.Salting(pepper=self.pepper.reveal().encode(errors="surrogateescape"))

    @property
    def added_label(self) -> str:
        """The text that `update_password_query` puts before a new hash, such as `{bcrypt}`."""
        match = _ADDS_LABEL.search(self.update_password_query or "")
        return (match[1] or match[2]) if match else ""

    def __attrs_post_init__(self) -> None:
        for option, sql in self.queries.items():
            _check_parameters(option, sql)
        finders = [sql for sql in (self.password_query, self.user_query) if sql]
        if len(set(map(_selects_stable_id, finders))) > 1:
            raise ValueError("'user_query' and 'password_query' must both select stable_id")
        for option in ("update_password_query", "pepper"):
            if getattr(self, option) is not None and not self.password_query:
                raise ValueError(f"{option!r} needs 'password_query'")
        if self.pepper is not None and not self.pepper.reveal():
            raise ValueError("'pepper' is empty")
        if self.attributes and not finders:
            raise ValueError("'attributes' needs password_query or user_query")
        if any(column.strip().lower() == "salt" for column in self.attributes.values()):
            raise ValueError("'attributes' must not copy the salt onto the identity")
        writes_hashes = self.update_password_query or not self.queries
        if self.password_format in hashes.JAVA_FORMATS and writes_hashes:
            raise ValueError(
                "'password_format' would read a new hash as the password itself; "
                "it needs password_query, and no update_password_query"
            )
        if self.java_exact and not self.queries:
            raise ValueError("'java_exact' is only for a directory with its own queries")


def _check_parameters(option: str, sql: str) -> None:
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


def _selects_stable_id(sql: str) -> bool:
    selected = re.split(r"(?i)\bfrom\b", sql)[0]
    return bool(re.search(r"(?i)\bstable_id\b", selected))
