"""The base for directories that supply a stored hash, which loginmod verifies itself."""

import abc
import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from loginmod.contracts import running
from loginmod.contracts.directory import Directory, FindsAccounts, NamedAccount
from loginmod.contracts.summaries import AccountSummary, Summarises, blocked
from loginmod.directories import hashes
from loginmod.directories.hashes import cache, queue
from loginmod.model.account import Account
from loginmod.model.errors import (
    AccessDeniedError,
    AccountDisabledError,
    BadCredentialsError,
    PasswordExpiredError,
    mark_user,
)
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.values import Secret


@attrs.frozen
class StoredUser:
    """A user as a file or a table has them."""

    user_id: str
    password_hash: str = attrs.field(default="", repr=False)
    enabled: bool = True
    memberships: frozenset[Membership] = frozenset()
    attributes: Mapping[str, Sequence[str]] = attrs.field(factory=dict, hash=False)
    #: The account's line in a users file, which helps an operator to find a duplicate.
    line: int | None = None
    stable_id: str | None = None
    salting: hashes.Salting = hashes.UNSALTED
    #: True if the password is good only for choosing a new one.
    must_change: bool = False


@attrs.frozen
class WrittenUser:
    """The schema of one user's entry in a YAML users file."""

    password: Secret | None = None
    groups: frozenset[Membership] = frozenset()
    enabled: bool = True
    attributes: Mapping[str, tuple[str, ...]] = attrs.Factory(dict)


@attrs.frozen(kw_only=True)
class HashOptions:
    """The options that all directories of stored hashes have."""

    max_waiting_hashes: int = attrs.field(
        default=queue.MAX_WAITING, validator=attrs.validators.ge(0)
    )
    hash_cache_seconds: float = attrs.field(
        default=cache.SECONDS,
        validator=[attrs.validators.ge(0), attrs.validators.le(cache.MAX_SECONDS)],
    )


class AccountDirectory(Directory, FindsAccounts, Summarises):
    """A directory of stored hashes. Its options extend `HashOptions` with a `password_format`."""

    def __init__(self, name: str, options: Any, salting: hashes.Salting = hashes.UNSALTED) -> None:
        """`salting` is what the directory adds to every user's password."""
        super().__init__(name, options)
        # An unknown user's password is checked against the last real hash seen, so that it
        # takes as long as a known user's, whichever scheme this directory uses.
        self._decoy = StoredUser("", hashes.DECOY, salting=salting)
        self._cache = cache.HashCache(options.hash_cache_seconds)

    @abc.abstractmethod
    def _accounts(self, username: str, *, with_password: bool) -> Sequence[StoredUser]:
        """Return the accounts that match the name."""

    def _groups(self, account: StoredUser) -> frozenset[Membership]:
        return account.memberships

    def _roles(self, account: StoredUser) -> frozenset[str]:
        """Return the roles whose names cannot be those of groups, as with a leading space."""
        return frozenset()

    def _verified(self, account: StoredUser, username: str, password: str) -> None:
        """A hook for subclasses, called after a successful password check."""

    def _why_no_new_hash(self, account: StoredUser) -> str | None:
        """Return why no new password could be stored for this account, or None."""
        return None

    def check_password(self, username: str, password: str) -> Identity:
        try:
            account = self._only(username, self._accounts(username, with_password=True))
            if account is None:
                raise BadCredentialsError(reason=f"{self.name!r} has no user {username!r}")
            salts = account.salting.before.hex(), account.salting.after.hex()
            inputs = username, password, *salts, account.password_hash
            matches = self._cached_match(inputs, lambda: self._matches(username, account, password))
        except BadCredentialsError:
            self._cached_match((username, password), lambda: self._hash_decoy(password))
            raise
        self._decoy = account
        if not matches:
            # A look-up may use another query, which does not find the user by this name.
            refusal = BadCredentialsError(reason=f"wrong password for {account.user_id!r}")
            raise mark_user(refusal, exists=True, user_id=account.user_id)
        # Check the account's state after the password, so that a wrong guess cannot reveal it.
        identity = self._identity(account)
        if account.must_change:
            why = self._why_no_new_hash(account)
            reason = f"{account.user_id!r} must change their password"
            expired = PasswordExpiredError(reason=f"{reason}, and cannot: {why}" if why else reason)
            expired.can_change = not why
            raise expired
        self._verified(account, username, password)
        return identity

    def find_user(self, username: str) -> Identity | None:
        account = self._only(username, self._accounts(username, with_password=False))
        return self._identity(account) if account else None

    def accounts_named(self, name: str) -> list[NamedAccount]:
        return [
            (Account(each.user_id, self.name, each.stable_id), ()) for each in self._named(name)
        ]

    def _named(self, name: str) -> Sequence[StoredUser]:
        found = self._accounts(name, with_password=False)
        # A login may use another query than a look-up, and find users by other names.
        with contextlib.suppress(BadCredentialsError):
            found = found or self._accounts(name, with_password=True)
        return found

    def summary(self, name: str) -> AccountSummary | None:
        account = self._only(name, self._named(name))
        return self._summary(account) if account else None

    def _summary(self, account: StoredUser) -> AccountSummary:
        try:
            identity = self._identity(attrs.evolve(account, enabled=True))
        except AccessDeniedError as error:
            identity = Account(account.user_id, self.name, account.stable_id).as_identity()
            if account.enabled:
                return blocked(identity, error)
        if not account.enabled:
            return AccountSummary(identity, "disabled")
        # A directory that cannot list its users has queries, which need not select the hash.
        if self.can_list and not account.password_hash:
            return AccountSummary(identity, "no password")
        return AccountSummary(identity, "password expired" if account.must_change else "enabled")

    def _cached_match(self, inputs: tuple[str, ...], compute: Callable[[], bool]) -> bool:
        """Return `compute()`, or its cached result if an API client has just sent these inputs.

        A mismatch is cached too, since the client may belong to another directory. So the
        inputs must include the name, or quick refusals would show which names are unknown.
        """
        login = running.current.get()
        comes_with_each_request = login and login.session_lifetime == 0 and login.client.api
        if not (comes_with_each_request and self.options.hash_cache_seconds):
            return compute()
        for matches in (True, False):
            if self._cache.contains(self._cache.digest(*inputs, matches)):
                running.explain("this password was hashed a moment ago")
                return matches
        matches = compute()
        running.defer(self._cache, {"digest": self._cache.digest(*inputs, matches)})
        return matches

    def _hash_decoy(self, password: str) -> bool:
        with contextlib.suppress(hashes.UnusableHashError):
            self._verify(password, self._decoy)
        return False

    def _verify(self, password: str, account: StoredUser, *, must_finish: bool = False) -> bool:
        max_waiting = None if must_finish else self.options.max_waiting_hashes
        stored, unmarked = account.password_hash, self.options.password_format
        return hashes.verify(password, stored, unmarked, max_waiting, account.salting)

    def _matches(
        self, username: str, account: StoredUser, password: str, *, must_finish: bool = False
    ) -> bool:
        """Set `must_finish` to wait for the hash however busy the process is."""
        try:
            return self._verify(password, account, must_finish=must_finish)
        except hashes.UnusableHashError as error:
            # Report the typed name, not the user id. If a query's columns are swapped, the id
            # is really the stored password.
            raise BadCredentialsError(reason=f"{username!r}: {error}") from None

    def _only(self, username: str, accounts: Sequence[StoredUser]) -> StoredUser | None:
        if len(accounts) > 1:
            labels = []
            for account in accounts[:5]:
                location = f" (line {account.line})" if account.line else ""
                labels.append(repr(account.user_id) + location)
            which = ", ".join(labels)
            raise BadCredentialsError(
                reason=f"{username!r} matches more than one user of {self.name!r}: {which}"
            )
        return accounts[0] if accounts else None

    def _identity(self, account: StoredUser) -> Identity:
        if not account.enabled:
            raise AccountDisabledError(reason=f"{account.user_id!r} is disabled in {self.name!r}")
        groups = self._groups(account)
        running.explain_if_read(lambda: f"groups: {', '.join(sorted(map(str, groups))) or 'none'}")
        roles = self._roles(account)
        return Identity(
            account.user_id,
            groups,
            roles,
            account.attributes,
            self.name,
            stable_id=account.stable_id,
        )
