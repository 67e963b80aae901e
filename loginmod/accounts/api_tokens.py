"""Personal API tokens: what one is, and the operations of `security.tokens()`."""

from __future__ import annotations

import builtins
import time
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import attrs

from loginmod.contracts.credentials import (
    ApiTokenCredentials,
    PasswordCredentials,
    TrustedCredentials,
)
from loginmod.contracts.directory import Directory
from loginmod.engine.domain import Domain
from loginmod.model.errors import AccessDeniedError, ConfigError
from loginmod.model.identity import Identity
from loginmod.model.text import MAX_NAME, fault

if TYPE_CHECKING:
    from loginmod.accounts.api_token_table import ApiTokenTable

#: Every token starts with this, so that the filter and secret scanners can recognise one.
PREFIX = "lmt_"
DEFAULT_DAYS = 90
MAX_PER_USER = 100
MAX_ROLES = 100
_DAY = 86400


@attrs.frozen(kw_only=True)
class ApiToken:
    """One personal token. Its times are in seconds since the epoch."""

    id: str
    """Identifies the token in lists and for `revoke`. It is not secret."""
    name: str
    """What the token is for, in its owner's words."""
    user: Identity
    """The owner's id, directory and stable id, without groups."""
    roles: frozenset[str] | None
    """The only roles that the token may have, or None for all of its owner's."""
    created_at: float
    """When the token was created."""
    expires_at: float
    """When the token stops working."""
    last_used_at: float | None = None
    """When the token last signed in, to the minute, or None if it never has."""
    token: str | None = attrs.field(default=None, repr=False, eq=False)
    """The secret text. Only the result of `create` has it."""


class ApiTokens:
    """Creates, lists and revokes the personal tokens of one domain."""

    def __init__(self, domain: Domain, directories: Mapping[str, Directory]) -> None:
        if (table := table_of(domain)) is None:
            raise ConfigError(f"domain {domain.name!r} has no api-token module")
        self._domain, self._directories, self._table = domain, directories, table

    def create(
        self,
        user: str | Identity,
        name: str = "token",
        *,
        days: float | None = None,
        roles: Iterable[str] | None = None,
        directory: str | None = None,
    ) -> ApiToken:
        """Create a token, and return it with its secret text, which cannot be read again.

        `user` is a name, or the identity of a signed-in user. Raise `LookupError` if there is no
        such user, and `ValueError` for a bad argument or too many tokens.
        """
        if problem := fault(name, MAX_NAME) or fault(name.strip(), MAX_NAME):
            raise ValueError(f"the token's name {problem}")
        most = self._table.max_days
        days = min(DEFAULT_DAYS, most) if days is None else days
        if not 0 < days <= most:
            raise ValueError(f"a token lasts more than 0 days, and at most {most:g} (max_days)")
        limit, owner = _role_limit(roles), self._owner(user, directory)
        if len(self._table.of_user(self._domain.name, owner)) >= MAX_PER_USER:
            raise ValueError(f"{owner.user_id!r} has {MAX_PER_USER} tokens; revoke one first")
        expires_at = time.time() + days * _DAY
        return self._table.add(self._domain.name, owner, name.strip(), limit, expires_at)

    def list(self, user: str | Identity | None = None) -> builtins.list[ApiToken]:
        """Return the tokens of one user, or of all, oldest first. Expired ones are left out."""
        return self._table.of_user(self._domain.name, None if user is None else _named(user))

    def revoke(self, id: str, user: str | Identity | None = None) -> bool:
        """Delete a token, and return False if there was none.

        Give `user` when the id comes from a user's request, so that only their own token matches.
        """
        if fault(id, MAX_NAME) or (user is not None and id not in self._ids(user)):
            return False
        return self._table.remove(self._domain.name, id)

    def _ids(self, user: str | Identity) -> set[str]:
        return {token.id for token in self.list(user)}

    def _owner(self, user: str | Identity, directory: str | None) -> Identity:
        if isinstance(user, Identity):
            return self._again(user)
        found = self._find(user, directory)
        _check_can_look_up(self._directories[found.directory or ""])
        return found

    def _again(self, user: Identity) -> Identity:
        if user.role_limit is not None:
            raise AccessDeniedError("a token with fewer roles cannot create another")
        directory = self._directories.get(user.directory or "")
        if directory:
            _check_can_look_up(directory)
        found = directory and directory.lookup_again(user.user_id)
        if not found or user.is_replaced_by(found):
            raise LookupError(f"no directory has the user {user.user_id!r}")
        return found

    def _find(self, name: str, directory: str | None) -> Identity:
        name = _named(name).user_id
        accounts = (each.lookup(name) for each in self._homes(directory) if each.can_look_up())
        found = [account for account in accounts if account]
        if not found:
            raise LookupError(f"no directory has the user {name!r}")
        if len(found) > 1:
            homes = ", ".join(str(account.directory) for account in found)
            raise ValueError(f"several directories have {name!r}; choose one of: {homes}")
        return found[0]

    def _homes(self, directory: str | None) -> Iterable[Directory]:
        """Return the directories in which a user of this domain may have their account."""
        if directory is not None:
            if directory not in self._directories:
                raise ValueError(f"there is no directory {directory!r}")
            return [self._directories[directory]]
        verifying = self._domain.verifying_directories
        # A directory that only stores the tokens counts last.
        homes = verifying(PasswordCredentials) + verifying(TrustedCredentials)
        return {each.name: each for each in homes or verifying()}.values()


def table_of(domain: Domain) -> ApiTokenTable | None:
    """Return the table of the first module that keeps API tokens, whatever its name."""
    # Imported here, so that SQLAlchemy is loaded only when it is needed.
    from loginmod.accounts.api_token_table import ApiTokenTable

    for entry in domain.all_entries():
        table = getattr(entry.options, "tokens", None)
        if isinstance(table, ApiTokenTable) and entry.runs_for(ApiTokenCredentials):
            return table
    return None


def _check_can_look_up(directory: Directory) -> None:
    # The account is looked up at each use, which is how a token ends with its user.
    if not directory.can_look_up_ids():
        raise ValueError(f"{directory.name!r} cannot look a user up by id, as tokens need")


def _named(user: str | Identity) -> Identity:
    if isinstance(user, Identity):
        return user
    if problem := fault(user, MAX_NAME) or fault(user.strip(), MAX_NAME):
        raise ValueError(f"the user name {problem}")
    return Identity(user.strip())


def _role_limit(roles: Iterable[str] | None) -> frozenset[str] | None:
    if roles is None:
        return None
    limit = frozenset([roles] if isinstance(roles, str) else roles)
    if len(limit) > MAX_ROLES:
        raise ValueError(f"a token names at most {MAX_ROLES} roles")
    for role in limit:
        if problem := fault(role, MAX_NAME):
            raise ValueError(f"a role {problem}")
    return limit
