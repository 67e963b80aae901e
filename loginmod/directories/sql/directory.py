"""The directory for `type: sql`."""

import logging
from collections.abc import Callable, Mapping, Sequence

from loginmod.contracts.directory import PROBE, HasServers, LimitsChanges
from loginmod.contracts.origins import KeepsOrigins, Origin, defer_to_source
from loginmod.contracts.revoker import before_the_change
from loginmod.contracts.running import defer
from loginmod.contracts.summaries import AccountSummary
from loginmod.database.database import Database
from loginmod.directories import hashes
from loginmod.directories.accounts import AccountDirectory, StoredUser
from loginmod.directories.sql.options import SqlOptions
from loginmod.directories.sql.origins import OriginTable
from loginmod.directories.sql.queries import Queries, searches_first_column
from loginmod.directories.sql.tables import UserTables
from loginmod.directories.sql.upgrade import HashUpdater, Upgrade
from loginmod.model.account import Account
from loginmod.model.errors import (
    AccessDeniedError,
    BadCredentialsError,
    ConfigError,
    DirectoryUnavailableError,
    mark_user,
    user_exists,
)
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership

log = logging.getLogger("loginmod")


class SqlDirectory(AccountDirectory, HasServers, LimitsChanges, KeepsOrigins):
    """Users in a database: in loginmod's own tables, unless the options give custom queries."""

    Options = SqlOptions
    options: SqlOptions

    def __init__(self, name: str, options: SqlOptions) -> None:
        super().__init__(name, options, options.salting)
        self._database = Database(
            options.url,
            f"directory {name!r}",
            timeout=options.timeout,
            pool_size=options.pool_size,
            create=not (options.queries or options.read_only),
        )
        self._queries = Queries(self._database, options)
        self._updater = None
        if options.update_password_query:
            self._updater = HashUpdater(self._database, self._queries, options)
        self._tables, self._origins = None, None
        if not options.queries:
            self._tables = UserTables(self._database, read_only=options.read_only)
            self._origins = OriginTable(name, self._database, self._tables, options.read_only)
            self.can_list = True

    @property
    def manageable(self) -> bool:
        return self._tables is not None and not self.options.read_only

    @property
    def users(self) -> UserTables:
        """The object through which users are added and changed."""
        if self._tables is None or self.options.read_only:
            raise ConfigError(f"directory {self.name!r} is read-only, or has its own queries")
        return self._tables

    @property
    def origins(self) -> OriginTable:
        """The object through which accounts are provisioned."""
        if self._origins is None or self.options.read_only:
            raise ConfigError(f"directory {self.name!r} is read-only, or has its own queries")
        return self._origins

    def origin_of(self, name: str) -> Origin | None:
        return self._origins.named(name) if self._origins else None

    def origin_by_stable_id(self, source: Account, verifier: str) -> Origin | None:
        if not (self._origins and source.stable_id):
            return None
        return self._origins.of_source(source, verifier)

    def _check_may_verify(self, user: Identity) -> None:
        origin = self.origin_of(user.user_id) if self.is_provisioned else None
        if origin and origin.source.directory and not origin.has_moved:
            reason = f"{origin.local} only adds to {origin.source}"
            raise defer_to_source(BadCredentialsError(reason=reason), origin)

    def check_password(self, username: str, password: str) -> Identity:
        try:
            return super().check_password(username, password)
        except BadCredentialsError as refusal:
            if not self._tables or user_exists(refusal):
                raise
            # There was no account, or it had no password. A parallel login may be provisioning it,
            # and in this order it is never seen without its origin.
            exists, origin = self._tables.find(username) is not None, self.origin_of(username)
            if origin and not origin.has_moved:
                raise defer_to_source(refusal, origin) from None
            if origin is None or origin.is_removed:
                raise mark_user(refusal, exists=exists or origin is not None) from None
        # The account has moved here just now.
        return super().check_password(username, password)

    def can_look_up(self) -> bool:
        return bool(self._tables or self.options.user_query or self.options.password_query)

    def can_look_up_ids(self) -> bool:
        query = self.options.user_query or self.options.password_query
        return bool(self._tables or (query and searches_first_column(query)))

    def _accounts(self, username: str, *, with_password: bool) -> Sequence[StoredUser]:
        if self._tables:
            account = self._tables.find(username) or self._by_old_login_name(self._tables, username)
            return [account] if account else []
        if not with_password and self._queries.has("user_query"):
            return self._queries.accounts("user_query", username)
        if self._queries.has("password_query"):
            return self._queries.accounts("password_query", username)
        if with_password:
            raise BadCredentialsError(reason=f"directory {self.name!r} has no password_query")
        raise DirectoryUnavailableError(f"directory {self.name!r} needs a user_query to find users")

    def _by_old_login_name(self, tables: UserTables, username: str) -> StoredUser | None:
        """A user who has moved keeps the name that they signed in with, such as a mail address."""
        origin = self.origin_of(username)
        return tables.find(origin.local.user_id) if origin and not origin.is_removed else None

    def search(self, words: Sequence[str], after: str, limit: int) -> list[AccountSummary] | None:
        if self._tables is None:
            return None
        return list(map(self._summary, self._tables.containing(words, after, limit)))

    def _summary(self, account: StoredUser) -> AccountSummary:
        summary = super()._summary(account)
        origin = self.origin_of(account.user_id) if self.is_provisioned else None
        if origin is None or origin.has_moved:
            return summary
        # The source has the password, so none is missing here.
        state = "enabled" if summary.state == "no password" else summary.state
        source = origin.source.directory or origin.verifier or "a provider"
        return AccountSummary(summary.identity, state, f"provisioned from {source}", only_adds=True)

    def _groups(self, account: StoredUser) -> frozenset[Membership]:
        if self._tables:
            return self._require_groups(account.user_id, account.memberships)
        return self._queried_groups(account.user_id)

    def _queried_groups(self, user_id: str) -> frozenset[Membership]:
        groups, has_rows = self._queries.memberships(user_id)
        # JBoss asks only for a row, even one that gives no role.
        return (
            groups
            if has_rows and self.options.java_exact
            else self._require_groups(user_id, groups)
        )

    def _require_groups(self, user_id: str, groups: frozenset[Membership]) -> frozenset[Membership]:
        if self.options.require_groups and not groups:
            raise AccessDeniedError(reason=f"{user_id!r} has no group in {self.name!r}")
        return groups

    def memberships(self, user_id: str) -> frozenset[Membership]:
        if self._tables or self._queries.has("user_query"):
            account = self.lookup(user_id)
            return account.memberships if account else self._require_groups(user_id, frozenset())
        # A user whose password is checked elsewhere may have groups but no password row.
        known = self.lookup(user_id) if self._queries.has("password_query") else None
        if known:
            return known.memberships
        return self._queried_groups(user_id)

    @property
    def _upgrades(self) -> bool:
        wanted = self.options.upgrade_hashes and not self.options.read_only
        return wanted and bool(self._tables or self._updater)

    def _verified(self, account: StoredUser, username: str, password: str) -> None:
        old = account.password_hash
        if self._upgrades and hashes.should_upgrade(password, old, self.options.password_format):
            user = {"user_id": account.user_id, "username": username}
            defer(self, user | {"old_hash": old, "password": password})

    def write_deferred(self, details: Mapping[str, str]) -> None:
        """Store a stronger hash. This runs only after the login has succeeded."""
        user_id, password, old = details["user_id"], details["password"], details["old_hash"]
        # A login that an earlier release paused has no username.
        username = details.get("username", user_id)
        try:
            new = hashes.hash_password(
                password, self.options.max_waiting_hashes, self.options.salting
            )
            if self._tables:
                self._tables.replace_hash(user_id, old, new)
            elif self._updater:
                self._updater.apply(Upgrade(username, user_id, password, old, new))
        except DirectoryUnavailableError as error:
            log.warning("the hash of %r was not upgraded: %s", user_id, error)

    def can_change_passwords(self) -> bool:
        return not self.options.read_only and bool(self._tables or self._updater)

    def can_reset_passwords(self) -> bool:
        return self.can_change_passwords()

    def change_password(self, username: str, old: str, new: str) -> None:
        with before_the_change():
            account = self._account_to_change(username)
        # The caller has already queued once to verify `old`, so a full queue must not refuse it.
        if not self._matches(username, account, old, must_finish=True):
            raise BadCredentialsError(reason=f"wrong password for {account.user_id!r}")
        self._store_password(username, account, new)

    def reset_password(self, username: str, new: str) -> None:
        with before_the_change():
            account = self._account_to_change(username)
        self._store_password(username, account, new)

    def _account_to_change(self, username: str) -> StoredUser:
        if not self.can_change_passwords():
            raise DirectoryUnavailableError(f"directory {self.name!r} cannot change passwords")
        account = self._only(username, self._accounts(username, with_password=True))
        if account is None or not account.enabled:
            raise AccessDeniedError(reason=f"{self.name!r} has no enabled user {username!r}")
        return account

    def why_no_change(self, username: str, user: Identity) -> str | None:
        if (origin := self.origin_of(user.user_id)) and not origin.has_moved:
            return f"the account came from {origin.source}, which has its password"
        if not self._updater or self.options.upgrade_hashes:
            return None
        try:
            accounts = self._accounts(username, with_password=True)
        except DirectoryUnavailableError:
            # The change itself will report the outage.
            return None
        return next(map(self._why_no_new_hash, accounts), None)

    def _keeps_scheme(self, account: StoredUser) -> bool:
        """True if the new hash must be like the old one, and not argon2id."""
        # A query that labels every hash as argon2 shows that the application reads argon2id.
        wants_argon2 = "argon2" in self.options.added_label.lower() and not self._has_label(account)
        return not (self._tables or self.options.upgrade_hashes or wants_argon2)

    def _has_label(self, account: StoredUser) -> bool:
        return account.password_hash.strip().lower().startswith(self.options.added_label.lower())

    def _why_no_new_hash(self, account: StoredUser) -> str | None:
        if not self._keeps_scheme(account):
            return None
        options = self.options
        why = hashes.why_none_like(account.password_hash, options.password_format, account.salting)
        if not (why or self._has_label(account)):
            why = f"update_password_query would label it {options.added_label}"
        return why and f"with upgrade_hashes: false, a new hash must be like the old one, but {why}"

    def _new_hash(self, account: StoredUser, password: str) -> str:
        options, old = self.options, account.password_hash
        if not self._keeps_scheme(account):
            return hashes.hash_password(password, salting=options.salting)
        if not (why := self._why_no_new_hash(account)):
            try:
                new = hashes.hash_like(password, old, options.password_format, account.salting)
                return new[len(options.added_label) :]
            except hashes.UnusableHashError as error:
                why = str(error)
        raise AccessDeniedError(
            reason=f"the password of {account.user_id!r} was not changed: {why}"
        )

    def _store_password(self, username: str, account: StoredUser, password: str) -> None:
        old, new = account.password_hash, self._new_hash(account, password)
        if self._tables:
            self._tables.store_chosen_hash(account.user_id, old, new)
        elif self._updater:
            self._updater.apply(Upgrade(username, account.user_id, password, old, new))
        # Both writes do nothing if the stored hash is no longer the one that was read.
        stored = self._account_to_change(username)
        if stored.password_hash == new:
            return
        if not self._matches(username, stored, password, must_finish=True):
            raise AccessDeniedError(
                reason=f"the new password of {account.user_id!r} was not stored: another was set "
                "meanwhile, or the update matched no row"
            )

    def add_membership(self, user_id: str, membership: Membership) -> bool:
        return self.manageable and self.users.grant(user_id, membership) > 0

    def remove_membership(self, user_id: str, membership: Membership) -> bool:
        return self.manageable and self.users.revoke(user_id, membership) > 0

    def probes(self) -> Mapping[str, Callable[[], object]]:
        def run_queries() -> None:
            for option in self.options.queries.keys() & {"password_query", "user_query"}:
                self._queries.accounts(option, PROBE)
            self._queries.memberships(PROBE)
            if self._updater and not self.options.read_only:
                self._updater.probe()

        return {"": (lambda: self.lookup(PROBE)) if self._tables else run_queries}

    def close(self) -> None:
        self._database.close()
