"""Where a provisioned account came from.

A provisioned user has two accounts: the source, which another system verifies, and the local one.
Both belong to one person, so they share second factors. The user's *home* is the account that
verifies them: the source until they have moved, and the local account afterwards.
"""

import abc
from collections.abc import Collection, Iterator, Mapping

import attrs

from loginmod.model.account import Account
from loginmod.model.errors import LoginError, mark_user
from loginmod.model.text import same_but_for_case

_ORIGIN_MARK = "_origin"


@attrs.frozen
class Origin:
    local: Account
    source: Account
    #: For a source in no directory, the class of the module that verified it. Otherwise "".
    verifier: str
    #: True once the local account has a password. It stays true after that account is removed.
    has_moved: bool
    is_removed: bool

    @property
    def home(self) -> Account:
        return self.local if self.has_moved else self.source

    def came_from(self, account: Account, verifier: str) -> bool:
        """True if this account, which `verifier` has verified, is certainly the source."""
        source = self.source
        if account.directory is None and verifier != self.verifier:
            return False
        if account.is_as_typed and same_but_for_case(source.user_id, account.user_id):
            account = attrs.evolve(account, user_id=source.user_id)
        return source.is_certainly(account)

    def may_be(self, account: Account, configured: Collection[str]) -> bool:
        """True if the account is possibly one of the two. A namesake elsewhere is not."""
        was_renamed = account.directory is not None and account.directory not in configured
        return any(
            (was_renamed or own.directory == account.directory)
            and own.is_possibly(account, configured)
            for own in (self.local, self.source)
        )


class KeepsOrigins(abc.ABC):
    """A built-in directory in which accounts can be provisioned."""

    #: True if a `provision` module of this configuration writes to it.
    is_provisioned = False

    @abc.abstractmethod
    def origin_by_stable_id(self, source: Account, verifier: str) -> Origin | None:
        """Return the origin whose source has this stable id, under whatever name."""

    @abc.abstractmethod
    def origin_of(self, name: str) -> Origin | None:
        """Return the origin of the account that has, or had, this id or login name."""


def origins_named(name: str, directories: Collection[str]) -> Iterator[Origin]:
    """Yield each origin of this name. There is none if `directories` has only names."""
    for directory in directories.values() if isinstance(directories, Mapping) else ():
        if isinstance(directory, KeepsOrigins) and (origin := directory.origin_of(name)):
            yield origin


def origin_behind(account: Account, directories: Collection[str]) -> Origin | None:
    """Return the origin of which this is certainly the source or the local account."""
    configured = directories if isinstance(directories, Mapping) else {}
    # Every token's login comes here, and must not depend on a database that has no part in it.
    is_gone = account.directory is not None and account.directory not in configured
    asked = {
        name: each
        for name, each in configured.items()
        if is_gone or name == account.directory or getattr(each, "is_provisioned", False)
    }
    for origin in origins_named(account.user_id, asked):
        if origin.source.is_certainly(account) or origin.local.is_certainly(account):
            return origin
    return None


def home_of(account: Account, directories: Collection[str]) -> Account:
    """Return the account under which this person logs in now. That is usually the same one."""
    origin = origin_behind(account, directories)
    return account if origin is None or origin.home.is_certainly(account) else origin.home


def moved_to(account: Account, directories: Mapping[str, object]) -> Account:
    """Return the local account to which this one has moved, or else this one."""
    # The account's own directory must still count as configured, but need not be queried.
    others = {
        name: each if name != account.directory else None for name, each in directories.items()
    }
    origin = origin_behind(account, others)
    return origin.local if origin and origin.has_moved else account


def verified_as(account: Account, directories: Mapping[str, object]) -> Account:
    """Return the account to look up for a token or a passkey that was stored for this one."""
    if not getattr(directories.get(account.directory or ""), "is_provisioned", False):
        return moved_to(account, directories)
    home = home_of(account, directories)
    return home if home.directory else account


def source_of(account: Account, directories: Mapping[str, object]) -> Account | None:
    """Return the source of a local account, if it was provisioned."""
    own = {name: each for name, each in directories.items() if name == account.directory}
    origin = origin_behind(account, own)
    return origin.source if origin else None


def defer_to_source(refusal: LoginError, origin: Origin) -> LoginError:
    """Mark a refusal as "not my user", so that a `one_of` goes on to the user's source."""
    setattr(refusal, _ORIGIN_MARK, origin)
    return mark_user(refusal, exists=False)


def marked_origin(refusal: LoginError | None) -> Origin | None:
    return getattr(refusal, _ORIGIN_MARK, None)
