"""Managing the users in loginmod's own tables, from a program or the command line."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import attrs

from loginmod.model.errors import PasswordRefusedError
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.text import MAX_NAME, fault

if TYPE_CHECKING:
    from loginmod.directories.accounts import Account
    from loginmod.directories.sql.tables import UserTables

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

    A name may be given in any letter case. A value that cannot be stored raises `ValueError`.
    An unknown name raises `LookupError`, as does passing `add` a name that is already taken.
    """

    def __init__(
        self, tables: "UserTables", check_password: Callable[[str, Identity], None] | None = None
    ) -> None:
        self._tables, self._check_password = tables, check_password

    def __iter__(self) -> Iterator[User]:
        return map(_user, self._tables.all())

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._tables.find(name) is not None

    def search(self, prefix: str = "", *, after: str = "", limit: int = 50) -> list[User]:
        """Return the users whose names start with `prefix`. `after` is the last name seen."""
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
        """Add and return a user. A user with no password can use only single sign-on."""
        memberships = [_membership(group) for group in _flat([groups])]
        if password is not None:
            self._check_policy(name, password)
        return self.get(self._tables.add(name, password, memberships, must_change=must_change))

    def remove(self, name: str) -> None:
        """Delete a user, their sessions and tokens, and what modules keep about them."""
        self._tables.remove(name)

    def set_password(self, name: str, password: str, *, must_change: bool = False) -> None:
        """Change a password, and end the user's sessions and tokens.

        With `must_change`, the password is good only for choosing a new one at the next login.
        """
        self._check_policy(name, password)
        self._tables.set_password(name, password, must_change=must_change)

    def _check_policy(self, name: str, password: str) -> None:
        try:
            if self._check_password:
                self._check_password(password, Identity(name))
        except PasswordRefusedError as error:
            raise ValueError(f"password_policy refuses the password. {error}") from None

    def set_enabled(self, name: str, enabled: bool) -> None:
        """Allow or refuse a user's logins. Disabling also ends their sessions and tokens."""
        if not isinstance(enabled, bool):
            raise TypeError("enabled is True or False")
        self._tables.set_enabled(name, enabled)

    def grant(self, name: str, *groups: Group | Iterable[Group]) -> None:
        """Add a user to groups. It is not an error if the user is already in one of them."""
        user_id = self.get(name).user_id
        if memberships := [_membership(group) for group in _flat(groups)]:
            self._tables.grant(user_id, *memberships)

    def revoke(self, name: str, *groups: Group | Iterable[Group]) -> None:
        """Remove a user from groups.

        If the user is not in one of the groups, raise `LookupError` and change nothing. A group
        given as text without a membership type matches memberships of every type.
        """
        user, to_remove = self.get(name), []
        for group in _flat(groups):
            found = [held for held in user.memberships if _names(group, held)]
            if not found:
                raise LookupError(f"{name!r} has no membership {str(group)!r}; nothing was changed")
            to_remove += found
        self._tables.revoke(user.user_id, *to_remove)


def _user(account: "Account") -> User:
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
