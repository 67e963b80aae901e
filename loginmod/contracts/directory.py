"""The base class of directories, which hold users and their groups."""

import abc
from collections.abc import Callable, Collection, Mapping
from typing import Any, NewType, final

import attrs

from loginmod.contracts import running
from loginmod.model import crashes
from loginmod.model.account import Account
from loginmod.model.account_snapshots import Lookup
from loginmod.model.errors import (
    BadCredentialsError,
    DirectoryUnavailableError,
    LoginError,
    mark_as_guess,
    mark_user,
    user_exists,
)
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.outages import Failure, failure_behind
from loginmod.model.text import MAX_PASSWORD, fault, name_fault, same_but_for_case, skeleton

#: The user name that is looked up to test whether a server answers.
PROBE = "loginmod-probe"


class Directory(abc.ABC):
    """A source of users and their groups. One instance serves all threads.

    Modules call `authenticate` and `lookup`, which apply the rules common to all directories.
    Subclasses implement `check_password` and `find_user`.
    """

    def __init__(self, name: str, options: Any) -> None:
        """Set up the directory. This runs as the configuration loads, so contact no server here."""
        self.name = name
        """The directory's name in the configuration."""
        self.options = options
        """The directory's options from the configuration."""

    @abc.abstractmethod
    def check_password(self, username: str, password: str) -> Identity:
        """Return the user, or raise `LoginError`. Neither argument is ever empty."""

    def find_user(self, username: str) -> Identity | None:
        """Return the user, or None if unknown. Raise if the account may not be used."""
        raise DirectoryUnavailableError(
            f"directory {self.name!r} cannot look a user up without a password"
        )

    def find_again(self, user_id: str) -> Identity | None:
        """Like `find_user`, but by user id. Override this if an id is not also a login name."""
        return self.find_user(user_id)

    def find_with_aliases(self, username: str) -> tuple[Identity | None, Collection[str]]:
        """Like `find_user`, and also return the account's other login names as they are stored.

        Override this if users are found by names other than their id, such as an email address.
        """
        return self.find_user(username), ()

    def can_look_up(self) -> bool:
        """True if `find_user` is expected to work. Otherwise it may fail or find nobody."""
        return type(self).find_user is not Directory.find_user

    def can_look_up_ids(self) -> bool:
        """True if `find_again` works. False if users can be found only by another login name."""
        return self.can_look_up()

    def memberships(self, user_id: str) -> frozenset[Membership]:
        """Return this directory's memberships for a user who was verified elsewhere."""
        identity = self.lookup(user_id)
        return identity.memberships if identity else frozenset()

    def add_membership(self, user_id: str, membership: Membership) -> bool:
        """Store a membership. Return True only if this call added it (never, if read-only)."""
        return False

    def remove_membership(self, user_id: str, membership: Membership) -> bool:
        """Delete a membership. Return True only if this call deleted it."""
        return False

    def change_password(self, username: str, old: str, new: str) -> None:
        """Replace the user's password, provided that it is still `old`.

        Raise `PasswordRefusedError` to have the user choose another.
        """
        raise DirectoryUnavailableError(f"directory {self.name!r} cannot change passwords")

    def can_change_passwords(self) -> bool:
        """True if `change_password` is expected to work."""
        return type(self).change_password is not Directory.change_password

    def reset_password(self, username: str, new: str) -> None:
        """Like `change_password`, for a user who has a reset link instead of the old password."""
        raise DirectoryUnavailableError(f"directory {self.name!r} cannot reset passwords")

    def can_reset_passwords(self) -> bool:
        """True if `reset_password` is expected to work."""
        return type(self).reset_password is not Directory.reset_password

    def close(self) -> None:  # noqa: B027
        """Release any connections. This is called when the configuration is closed."""

    @final
    def authenticate(self, username: str, password: str) -> Identity:
        """Verify a name and password and return the user, or raise `LoginError`.

        Within one login, only the first call reaches `check_password`. Later calls get the same
        result, or are refused if they give another name or password.
        """
        username = _checked_name(username)
        if problem := fault(password, MAX_PASSWORD):
            raise BadCredentialsError(reason=f"the password {problem}")
        login = running.current.get()
        guesses = login.guesses if login else {}
        if id(self) in guesses:
            return self._earlier_result(username, password, guesses[id(self)])
        # Record the guess before checking it, so that it counts even if the check crashes.
        guess = guesses[id(self)] = running.Guess(self, username, password)
        try:
            identity = self._with_directory_name(self.check_password(username, password))
        except (LoginError, OSError) as error:
            refusal = error if isinstance(error, LoginError) else refusal_for(self, error, password)
            guess.result = refusal
            raise refusal from refusal.__cause__
        guess.result = identity
        _note(Lookup(username, identity))
        return identity

    @final
    def lookup(self, username: str) -> Identity | None:
        """Return a user without checking a password, or None if the user is unknown.

        Raise `LoginError` if the account may not be used.
        """
        username = _checked_name(username)
        try:
            identity = self.find_user(username)
        except OSError as error:
            raise outage_of(self, error) from error
        return None if identity is None else self._found(username, identity)

    @final
    def lookup_again(self, user_id: str) -> Identity | None:
        """Like `lookup`, for the user id from an earlier login. Only that exact id matches."""
        try:
            identity = self.find_again(_checked_name(user_id))
        except OSError as error:
            raise outage_of(self, error) from error
        found = None if identity is None else self._found(user_id, identity)
        return found if found and found.user_id == user_id else None

    @final
    def require(self, username: str) -> Identity:
        """Like `lookup`, but raise `BadCredentialsError` if the user is unknown."""
        if (identity := self.lookup(username)) is None:
            raise BadCredentialsError(reason=f"directory {self.name!r} has no user {username!r}")
        return self._required(identity)

    @final
    def require_exactly(self, username: str) -> Identity:
        """Like `require`, for a name that somebody else asserts, such as an identity provider.

        The name must be spelt as the directory stores it, apart from the case of A to Z. To the
        provider, a name that only looks the same may be another person.
        """
        try:
            identity, aliases = self.find_with_aliases(_checked_name(username))
        except OSError as error:
            raise outage_of(self, error) from error
        if identity is None:
            raise BadCredentialsError(reason=f"directory {self.name!r} has no user {username!r}")
        identity = self._found(username, identity)
        if not _is_exactly(username, [identity.user_id, *aliases]):
            raise BadCredentialsError(
                reason=f"{username!a} only resembles a name of {identity.user_id!r}"
            )
        return self._required(identity)

    def _required(self, identity: Identity) -> Identity:
        if (login := running.current.get()) and login.identity is None:
            self._check_may_verify(identity)
        return identity

    def _check_may_verify(self, user: Identity) -> None:  # noqa: B027
        """Raise if this account only adds groups to a user whom another system must verify."""

    @final
    def groups_of(self, user: Identity) -> frozenset[Membership]:
        """Return this directory's memberships for a user whom another module has verified."""
        login = running.current.get()
        earlier_lookups = len(login.lookups) if login else 0
        try:
            groups = (
                self._subjects_groups(user)
                if user.case_sensitive
                else self.memberships(user.user_id)
            )
        except OSError as error:
            raise outage_of(self, error) from error
        if login:
            # This replaces the answer of any look-up that `memberships` made on the way.
            seen = Identity(user.user_id, groups, directory=self.name)
            login.lookups[earlier_lookups:] = [Lookup(user.user_id, seen, groups_only=True)]
        return groups

    def _subjects_groups(self, user: Identity) -> frozenset[Membership]:
        """Like `memberships`, but only if the account is spelt exactly like the subject."""
        account = self.lookup(user.user_id) if self.can_look_up() else None
        if account is not None and account.user_id != user.user_id:
            return frozenset()
        return self.memberships(user.user_id)

    def _found(self, username: str, identity: Identity) -> Identity:
        identity = self._with_directory_name(identity)
        _note(Lookup(username, identity))
        return identity

    def _earlier_result(self, username: str, password: str, guess: running.Guess) -> Identity:
        if (username, password) != (guess.username, guess.password):
            raise BadCredentialsError(
                reason=f"directory {self.name!r} has checked other credentials in this login"
            )
        running.explain(f"directory {self.name!r} has answered already and is not asked again")
        if guess.result is None:
            raise LoginError(f"directory {self.name!r} failed earlier in this login")
        if isinstance(guess.result, LoginError):
            raise guess.result
        # The first look-up may have been withdrawn with a group that failed.
        _note(Lookup(username, guess.result))
        return guess.result

    def _with_directory_name(self, identity: Identity) -> Identity:
        if not isinstance(identity, Identity):
            raise TypeError(f"directory {self.name!r} returned a {type(identity).__name__}")
        if identity.directory == self.name:
            return identity
        return attrs.evolve(identity, directory=self.name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"


def outage_of(directory: Directory, error: OSError, *passwords: str) -> DirectoryUnavailableError:
    """Return the error to raise for a directory's `OSError`, which may quote these passwords."""
    message = crashes.safe_message(error, passwords)
    outage = DirectoryUnavailableError(f"directory {directory.name!r} is unavailable: {message}")
    outage.__cause__ = crashes.safe_cause(error, passwords)
    return outage


def refusal_for(directory: Directory, error: OSError, *passwords: str) -> LoginError:
    """Like `outage_of`, for a call that checks a password. The service may have tried it."""
    outage, failure = outage_of(directory, error, *passwords), failure_behind(error)
    if failure is not Failure.REFUSED:
        return outage if failure is Failure.UNREACHED else mark_as_guess(outage)
    message = crashes.safe_message(error, passwords)
    refusal = BadCredentialsError(reason=f"directory {directory.name!r} refused: {message}")
    refusal.__cause__ = outage.__cause__
    return refusal


def has_user(directory: Directory, username: str, refusal: LoginError) -> bool | None:
    """Return whether a directory that gave this refusal has the user, or None if it cannot tell.

    The answer is cached on the refusal. A look-up that fails raises `DirectoryUnavailableError`.
    """
    if user_exists(refusal) is None and directory.can_look_up():
        mark_user(refusal, exists=_finds(directory, username))
    return user_exists(refusal)


def _finds(directory: Directory, username: str) -> bool:
    try:
        return directory.lookup(username) is not None
    except DirectoryUnavailableError:
        raise
    except LoginError as error:
        # The account is blocked, or two accounts have the name.
        return user_exists(error) is not False
    except Exception as error:
        crash = crashes.report(f"directory {directory.name!r}", error)
        raise DirectoryUnavailableError(str(crash), reason=crash.reason) from None


class HasServers(abc.ABC):
    """A built-in directory that has its own way to test its servers."""

    @abc.abstractmethod
    def probes(self) -> Mapping[str, Callable[[], object]]:
        """Return a harmless test call for each server, by server name, for `check --connect`."""

    def ping(self) -> None:
        """Raise unless a login would find a server that answers."""
        for probe in self.probes().values():
            probe()

    @property
    def replicas(self) -> Collection[str]:
        """The names, among those of `probes`, of the servers that are interchangeable."""
        return ()


#: An account, and its other login names.
NamedAccount = tuple[Account, Collection[str]]


class FindsAccounts(abc.ABC):
    """A built-in directory that can find the accounts of a name, even blocked ones."""

    @abc.abstractmethod
    def accounts_named(self, name: str) -> list[NamedAccount]:
        """Return the accounts that have this login name or id."""


class LimitsChanges(abc.ABC):
    """A built-in directory that can change the passwords of some users only."""

    @abc.abstractmethod
    def why_no_change(self, username: str, user: Identity) -> str | None:
        """Return why the password of the user with this login name cannot be changed, or None."""


class ChangesAsUser(FindsAccounts, LimitsChanges):
    """A built-in directory whose server checks the old password as a part of each change.

    Do not check it beforehand as well, since each check may use up one of a few grace logins.
    """


Directories = NewType("Directories", Mapping[str, Directory])
"""Give an option this type to receive all the configured directories, keyed by name."""

EXPLICIT_ONLY = {"explicit_only": True}
"""Field metadata that stops a `Directory` option from defaulting to the domain's directory."""


def _note(lookup: Lookup) -> None:
    if login := running.current.get():
        login.lookups.append(lookup)


def _is_exactly(asserted: str, stored_names: Collection[str]) -> bool:
    if any(same_but_for_case(asserted, name) for name in stored_names):
        return True
    if any(skeleton(asserted) == skeleton(name) for name in stored_names):
        return False
    # It matched a name that the directory did not show, such as an email address in an SQL
    # query. Accept only a spelling that leaves the server nothing to normalise.
    return asserted.isascii() and asserted.isprintable() and asserted == " ".join(asserted.split())


def _checked_name(username: str) -> str:
    if problem := name_fault(username):
        raise BadCredentialsError(reason=f"the user name {problem}")
    return username.strip()
