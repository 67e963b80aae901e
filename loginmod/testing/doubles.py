"""Test doubles: an in-memory directory and a scripted module."""

import threading
from collections.abc import Iterable, Mapping
from typing import Literal, Self

import attrs

from loginmod.contracts.directory import Directory
from loginmod.contracts.module import LoginModule, Traits
from loginmod.directories.accounts import WrittenUser
from loginmod.model.errors import (
    AccountDisabledError,
    BadCredentialsError,
    DirectoryUnavailableError,
)
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.text import fold
from loginmod.model.values import Secret

_Script = Literal["pass", "ignore", "fail", "outage", "crash"]


class MemoryDirectory(Directory):
    """A writable in-memory directory, with passwords in plain text."""

    @attrs.frozen
    class Options:
        """The directory's options."""

        users: Mapping[str, WrittenUser] = attrs.Factory(dict)
        """The initial users, by user id."""

    def __init__(self, name: str = "memory", options: Options | None = None) -> None:
        super().__init__(name, options or self.Options())
        self.down = False
        """Set this to True to simulate an outage."""
        self._lock = threading.Lock()
        self._users = {
            fold(user_id): (user_id, user) for user_id, user in self.options.users.items()
        }

    def add(
        self,
        user_id: str,
        password: str | None = None,
        groups: Iterable[Membership | str] = (),
        *,
        enabled: bool = True,
        attributes: Mapping[str, str | Iterable[str]] | None = None,
    ) -> None:
        """Add a user, or replace one."""
        given = Identity(user_id, groups, (), attributes or {})
        user = WrittenUser(
            Secret(password) if password else None, given.memberships, enabled, given.attributes
        )
        self._users[fold(user_id)] = user_id, user

    def __copy__(self) -> Self:
        twin: Self = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._users = dict(self._users)
        return twin

    def check_password(self, username: str, password: str) -> Identity:
        """Return the user, or raise `LoginError` if the password or the account is not valid."""
        _, user = self._find(username)
        if user is None or user.password != Secret(password):
            raise BadCredentialsError(reason=f"wrong password for {username!r}, or no such user")
        return self.require(username)

    def find_user(self, username: str) -> Identity | None:
        """Return the user, or None if unknown. Raise `AccountDisabledError` if disabled."""
        user_id, user = self._find(username)
        if user and not user.enabled:
            raise AccountDisabledError
        return Identity(user_id, user.groups, (), user.attributes) if user else None

    def add_membership(self, user_id: str, membership: Membership) -> bool:
        """Add a membership. Return False if the user is unknown or already has it."""
        return self._change(user_id, membership, held=True)

    def remove_membership(self, user_id: str, membership: Membership) -> bool:
        """Remove a membership. Return False if the user is unknown or does not have it."""
        return self._change(user_id, membership, held=False)

    def _find(self, username: str) -> tuple[str, WrittenUser | None]:
        if self.down:
            raise DirectoryUnavailableError(f"directory {self.name!r} is down")
        return self._users.get(fold(username), ("", None))

    def _change(self, username: str, membership: Membership, *, held: bool) -> bool:
        with self._lock:
            user_id, user = self._find(username)
            if user is None or (membership in user.groups) == held:
                return False
            self._users[fold(user_id)] = (
                user_id,
                attrs.evolve(user, groups=user.groups ^ {membership}),
            )
            return True


def users_of(directory: MemoryDirectory) -> Mapping[str, tuple[str, WrittenUser]]:
    return directory._users  # noqa: SLF001 (hidden from the tests that users write)


class ScriptedModule(LoginModule):
    """A module whose options say what each phase does. The trace shows its calls."""

    @attrs.frozen
    class Options:
        """The script. Each phase can be "pass", "ignore", "fail", "outage" or "crash"."""

        login: _Script = "pass"
        """What `login()` does."""
        commit: _Script | None = None
        """What `commit()` does. By default it behaves as in `LoginModule`."""
        abort: _Script | None = None
        """What `abort()` does. By default it behaves as in `LoginModule`."""
        logout: _Script | None = None
        """What `logout()` does. By default it behaves as in `LoginModule`."""
        user_id: str | None = None
        """The user whom the module verifies when it passes. Without one, it is a helper module."""
        groups: frozenset[Membership] = frozenset()
        """The memberships of that user."""

    options: Options

    @classmethod
    def declare(cls, options: Options) -> Traits:
        """Declare that the module proves identity only if the `user_id` option is set."""
        return attrs.evolve(super().declare(options), proves_identity=options.user_id is not None)

    def login(self) -> bool:
        """Do what the `login` option says. On a pass, verify `user_id` if it is set."""
        passed = _play(self.options.login, True)
        if passed and self.options.user_id:
            self.shared_state.publish(Identity(self.options.user_id, self.options.groups))
        return passed

    def commit(self) -> bool:
        """Do what the `commit` option says."""
        return _play(self.options.commit, self.login_passed)

    def abort(self) -> bool:
        """Do what the `abort` option says."""
        return _play(self.options.abort, self.login_passed)

    def logout(self) -> bool:
        """Do what the `logout` option says."""
        return _play(self.options.logout, True)


def _play(script: _Script | None, usual: bool) -> bool:
    errors = {
        "fail": BadCredentialsError,
        "outage": DirectoryUnavailableError,
        "crash": RuntimeError,
    }
    if script in errors:
        raise errors[script](f"scripted to {script}")
    return usual if script is None else script == "pass"
