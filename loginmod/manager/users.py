"""Managing the users in loginmod's own tables, from a program or the command line."""

import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import attrs

from loginmod.accounts.policy import ConfiguredPolicy
from loginmod.contracts.directory import Directory
from loginmod.contracts.origins import KeepsOrigins
from loginmod.manager.realm import Realm
from loginmod.manager.revoker import DomainsRevoker
from loginmod.model.account import Account
from loginmod.model.errors import DirectoryUnavailableError, PasswordRefusedError, was_change_made
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.text import MAX_NAME, fault
from loginmod.sessions.owed_revocations import Extent, RevocationTask

if TYPE_CHECKING:
    from loginmod.directories.accounts import StoredUser
    from loginmod.directories.sql.directory import SqlDirectory

#: A membership, or text such as `staff`, `/platform/users` or `manager:/partners`.
Group = Membership | str


@attrs.frozen
class User:
    """A read-only snapshot of a user in loginmod's own tables."""

    user_id: str
    """The user's name, as it is stored."""
    enabled: bool
    """False if the account is disabled, so that its logins are refused."""
    memberships: frozenset[Membership]
    """The user's group memberships."""


class Users:
    """Manages the users in loginmod's own tables. `Security.users` returns one of these.

    Iterate over it to list the users, sorted by name.

    A name may be given in any letter case. A value that cannot be stored raises `ValueError`. An
    unknown name raises `LookupError`, as does passing `add` a name that is already taken.

    Each change fires `AccountChanged`. If a change is made but the user's sessions or tokens cannot
    all be ended yet, the call raises `DirectoryUnavailableError`, and ending them is retried later.
    """

    def __init__(self, directory: "SqlDirectory", revoker: DomainsRevoker) -> None:
        self._tables, self._origins = directory.users, directory.origins
        self._directory, self._revoker = directory.name, revoker

    @property
    def _realm(self) -> Realm:
        """Any domain's realm, since they all share one store and one password policy."""
        return self._revoker.realms[0]

    def __iter__(self) -> Iterator[User]:
        return map(_user, self._tables.all())

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._tables.find(name) is not None

    def search(self, prefix: str = "", *, after: str = "", limit: int = 50) -> list[User]:
        """Return up to `limit` users whose names start with `prefix`, sorted by name.

        To get the next page, pass the last name of this one as `after`.
        """
        if any(text and fault(text, MAX_NAME) for text in (prefix, after)):
            return []
        return list(map(_user, self._tables.starting_with(prefix, after, limit)))

    def get(self, name: str) -> User:
        """Return the user with this name, or raise `LookupError`."""
        return _user(self._tables.get(name))

    def add(
        self,
        name: str,
        password: str | None,
        groups: Group | Iterable[Group] = (),
        *,
        must_change: bool = False,
    ) -> User:
        """Add and return a user. A user with no password can use only single sign-on.

        With `must_change`, the password is good only for choosing a new one at the first login.
        """
        memberships = [_membership(group) for group in _flat([groups])]
        if password is not None:
            self._check_policy(name, password)
        self._revoker.finish_removal(Account(name.strip(), self._directory))
        user_id = self._tables.add(name, password, memberships, must_change=must_change)
        self._revoker.announce("add-user", self._account(user_id), _listed(memberships))
        return self.get(user_id)

    def remove(self, name: str) -> None:
        """Delete a user, their sessions and tokens, and what modules keep about them."""
        if name not in self and self._revoker.finish_removal(Account(name, self._directory)):
            return
        account = self._account(name)
        task = RevocationTask(account, Extent.EVERYTHING)
        origin = self._origins.named(account.user_id)
        if origin and origin.local == account and origin.has_moved:
            self._origins.keep_after_removal(origin)
        elif origin and origin.local == account:
            # The user can still log in at their source, and must keep their second factors.
            task = RevocationTask(account)
        announce = functools.partial(self._revoker.announce, "remove-user", account)
        if self._realm.store.shared:
            with self._revoker.changing(task, "is removed", announce):
                _check_found(account, self._tables.delete(account.user_id))
            return
        # A memory store would lose an unfinished revocation when this process ends. So only disable
        # the user until the revocation is done, which lets the operator try again.
        try:
            with self._revoker.changing(task, "is disabled"):
                self._update(account, enabled=False)
        except DirectoryUnavailableError as error:
            if was_change_made(error):
                self._revoker.announce("disable", account)
            raise
        _check_found(account, self._tables.delete(account.user_id))
        announce()

    def set_password(self, name: str, password: str, *, must_change: bool = False) -> None:
        """Change a password, end the user's sessions and tokens, and lift the locks on their name.

        With `must_change`, the password is good only for choosing a new one at the next login.
        """
        self._check_policy(name, password)
        # Imported here, so that a configuration without stored hashes does not load passlib.
        from loginmod.directories import hashes

        hashed, account = hashes.hash_password(password), self._account(name)
        unlock = functools.partial(self._revoker.lift_password_locks, [account.user_id])
        announce = functools.partial(self._revoker.announce, "set-password", account)
        with self._revoker.changing(
            RevocationTask(account), "has the new password", unlock, announce
        ):
            self._update(account, password_hash=hashed, must_change=must_change)

    def _check_policy(self, name: str, password: str) -> None:
        try:
            if isinstance(policy := self._realm.password_policy, ConfiguredPolicy):
                policy.check(password, Identity(name))
        except PasswordRefusedError as error:
            raise ValueError(f"password_policy refuses the password. {error}") from None

    def set_enabled(self, name: str, enabled: bool) -> None:
        """Allow or refuse a user's logins. Disabling also ends their sessions and tokens."""
        if not isinstance(enabled, bool):
            raise TypeError("enabled is True or False")
        account = self._account(name)
        if enabled:
            self._update(account, enabled=True)
            self._revoker.announce("enable", account)
            return
        announce = functools.partial(self._revoker.announce, "disable", account)
        with self._revoker.changing(RevocationTask(account), "is disabled", announce):
            self._update(account, enabled=False)

    def grant(self, name: str, *groups: Group | Iterable[Group]) -> None:
        """Add a user to groups. It is not an error if the user is already in one of them."""
        account, memberships = self._account(name), [_membership(each) for each in _flat(groups)]
        if memberships and self._tables.grant(account.user_id, *memberships):
            self._revoker.announce("grant", account, _listed(memberships))

    def revoke(self, name: str, *groups: Group | Iterable[Group]) -> None:
        """Remove a user from groups, and end their sessions.

        If the user is not in one of the groups, raise `LookupError` and change nothing. A group
        given as text without a membership type matches memberships of every type.
        """
        user, to_remove = self.get(name), []
        for group in _flat(groups):
            found = [held for held in user.memberships if _names(group, held)]
            if not found:
                raise LookupError(f"{name!r} has no membership {str(group)!r}; nothing was changed")
            to_remove += found
        if to_remove:
            # Tokens read the groups at each use. A session has the roles that it began with.
            listed, account = _listed(to_remove), self._account(user.user_id)
            announce = functools.partial(self._revoker.announce, "revoke", account, listed)
            with self._revoker.changing(
                RevocationTask(account, Extent.SESSIONS), f"has left {listed}", announce
            ):
                self._tables.revoke(user.user_id, *to_remove)

    def _account(self, name: str) -> Account:
        user = self._tables.get(name)
        return Account(user.user_id, self._directory, user.stable_id)

    def _update(self, account: Account, **values: object) -> None:
        _check_found(account, self._tables.update(account.user_id, **values))


def own_users(directories: Iterable[Directory], revoker: DomainsRevoker) -> dict[str, Users]:
    """Return a `Users` for each writable SQL directory in loginmod's own schema, by its name."""
    keeping: Iterable[Any] = (each for each in directories if isinstance(each, KeepsOrigins))
    return {each.name: Users(each, revoker) for each in keeping if each.manageable}


def sources_of(users: Users) -> dict[str, str]:
    """Return the source of each provisioned account that has not moved, by user id."""
    origins = users._origins.unmoved()  # noqa: SLF001 (hidden from applications)
    return {o.local.user_id: o.source.directory or o.verifier or "a provider" for o in origins}


def _check_found(account: Account, was_found: bool) -> None:
    if not was_found:
        raise LookupError(f"there is no user {account.user_id!r}")


def _listed(memberships: Iterable[Membership]) -> str:
    return ", ".join(sorted(set(map(str, memberships))))


def _user(account: "StoredUser") -> User:
    return User(account.user_id, account.enabled, account.memberships)


def _flat(groups: Iterable[Group | Iterable[Group]]) -> Iterator[Group]:
    for item in groups:
        yield from [item] if isinstance(item, Membership | str) else item


def _membership(group: Group) -> Membership:
    if not isinstance(group, Membership | str):
        raise TypeError(f"a group is text or a Membership, not a {type(group).__name__}")
    return group if isinstance(group, Membership) else Membership.parse(group)


def _names(group: Group, held: Membership) -> bool:
    wanted = _membership(group)
    has_type = str(group).strip().startswith(f"{wanted.type}:")
    return held == wanted if has_type else held.group == wanted.group
