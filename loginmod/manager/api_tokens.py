"""The operations of `security.tokens()`."""

from __future__ import annotations

import builtins
import contextlib
import time
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from loginmod.accounts.api_tokens import ApiToken
from loginmod.accounts.finding import find_again, resolve_one
from loginmod.contracts.credentials import (
    ApiTokenCredentials,
    PasswordCredentials,
    TrustedCredentials,
)
from loginmod.contracts.directory import Directory
from loginmod.engine.domain import Domain
from loginmod.manager.events import TokenCreated, TokenRevoked
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.errors import (
    AccessDeniedError,
    BadCredentialsError,
    ConfigError,
    DirectoryUnavailableError,
)
from loginmod.model.identity import Identity
from loginmod.model.text import MAX_NAME, fault, trimmed_name
from loginmod.sessions.owed_revocations import SESSIONS_STEP

if TYPE_CHECKING:
    from loginmod.accounts.api_token_table import ApiTokenTable

DEFAULT_DAYS = 90
MAX_PER_USER = 100
MAX_ROLES = 100
_DAY = 86400


class ApiTokens:
    """Manages one domain's personal API tokens. `Security.tokens` returns one of these."""

    def __init__(self, realm: Realm) -> None:
        if (table := table_of(realm.domain)) is None:
            raise ConfigError(f"domain {realm.domain.name!r} has no api-token module")
        self._realm, self._domain, self._table = realm, realm.domain, table

    @property
    def max_days(self) -> float:
        """The longest lifetime of a token, in days."""
        return self._table.max_days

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

        `user` is a name, or the identity of a signed-in user. `name` labels the token, `days` is
        its lifetime, and `roles` limits it to those of the user's roles. Give `directory` if two
        directories have a user of this name.

        Raise `LookupError` if there is no such user, and `ValueError` for a bad argument or too
        many tokens.
        """
        name = trimmed_name(name, "the token's name")
        most = self.max_days
        days = min(DEFAULT_DAYS, most) if days is None else days
        if not 0 < days <= most:
            raise ValueError(f"a token lasts more than 0 days, and at most {most:g} (max_days)")
        limit, owner = _role_limit(roles), self._owner(user, directory)
        self._finish_revocations(owner, is_signed_in=isinstance(user, Identity))
        if len(self._table.of_user(self._domain.name, owner)) >= MAX_PER_USER:
            raise ValueError(f"{owner.user_id!r} has {MAX_PER_USER} tokens; revoke one first")
        expires_at = time.time() + days * _DAY
        token = self._table.add(self._domain.name, owner, name, limit, expires_at)
        self._realm.announce_change(TokenCreated, owner, token_id=token.id)
        return token

    def list(self, user: str | Identity | None = None) -> builtins.list[ApiToken]:
        """Return the tokens that have not expired, oldest first.

        An `Identity` selects one account, a name selects every user of that name, and None selects
        all.
        """
        self._realm.catch_up_on_revocations()
        if user is None or isinstance(user, Identity):
            return self._table.of_user(self._domain.name, user)
        accounts = self._realm.resolve(trimmed_name(user, "the user name")).with_namesakes
        found = {token.id: token for each in accounts for token in self.list(each.as_identity())}
        return sorted(found.values(), key=lambda token: token.created_at)

    def revoke(self, id: str, user: str | Identity | None = None) -> bool:
        """Delete a token, and return False if there was none.

        Give `user` when the id comes from a user's request, so that only their own token matches.
        """
        token = next((each for each in self.list(user) if each.id == id), None)
        if not (token and self._table.remove(self._domain.name, id)):
            return False
        self._realm.announce_change(TokenRevoked, token.user, token_id=id)
        return True

    def _finish_revocations(self, owner: Identity, *, is_signed_in: bool) -> None:
        """Finish the user's owed revocations first, since they would delete the new token too."""
        owed = self._realm.owed_revocations
        tasks = owed.unfinished([Account.of(owner)], self._realm.revocations.mark().number)
        if is_signed_in and any(SESSIONS_STEP not in task.done for task in tasks):
            # The token would outlive the revocation that is about to end this user's session.
            raise AccessDeniedError("this user's sessions are being revoked")
        # Ignore another module's failure. If the token table is down, the next query will fail.
        with contextlib.suppress(DirectoryUnavailableError):
            owed.run_overdue([task.key for task in tasks])

    def _owner(self, user: str | Identity, directory: str | None) -> Identity:
        if not isinstance(user, Identity):
            name = trimmed_name(user, "the user name")
            user = resolve_one(self._domain, name, self._owner_directories(directory)).as_identity()
        elif user.role_limit is not None:
            raise AccessDeniedError("a token with fewer roles cannot create another")
        own_directory = self._realm.directories.get(user.directory or "")
        # The account is looked up at each use, which is how a token ends with its user.
        if own_directory and not own_directory.can_look_up_ids():
            raise ValueError(f"{own_directory.name!r} cannot look a user up by id, as tokens need")
        try:
            return find_again(user, self._realm.directories, "token")
        except BadCredentialsError:
            raise LookupError(f"no directory has the user {user.user_id!r}") from None

    def _owner_directories(self, directory: str | None) -> Collection[Directory]:
        """Return the directories in which a user of this domain may have their account."""
        if directory is not None:
            if directory not in self._realm.directories:
                raise ValueError(f"there is no directory {directory!r}")
            return [self._realm.directories[directory]]
        verifying = self._domain.verifying_directories
        # A directory that only stores the tokens counts last.
        for_people = verifying(PasswordCredentials) + verifying(TrustedCredentials)
        return {each.name: each for each in for_people or verifying()}.values()


def table_of(domain: Domain) -> ApiTokenTable | None:
    """Return the table of the first module that keeps API tokens, whatever its name."""
    # Imported here, so that SQLAlchemy is loaded only when it is needed.
    from loginmod.accounts.api_token_table import ApiTokenTable

    for entry in domain.all_entries():
        table = getattr(entry.options, "tokens", None)
        if isinstance(table, ApiTokenTable) and entry.runs_for(ApiTokenCredentials):
            return table
    return None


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
