"""Where a provisioned account came from.

Such a user has two accounts: the source, which another system verifies, and the local one. They are
one person, so each has the other's second factors. Until the account has moved, the source is their
home, and afterwards the local account is.
"""

import abc
from collections.abc import Collection, Iterator, Mapping

import attrs

from loginmod.model.account import Account
from loginmod.model.errors import LoginError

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
        """True if a user whom this module has verified is certainly the source."""
        is_same_module = account.directory is not None or verifier == self.verifier
        return is_same_module and self.source.is_certainly(account)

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
    for origin in origins_named(account.user_id, directories):
        if origin.source.is_certainly(account) or origin.local.is_certainly(account):
            return origin
    return None


def home_of(account: Account, directories: Collection[str]) -> Account:
    """Return the account under which this person logs in now. That is usually the same one."""
    origin = origin_behind(account, directories)
    return account if origin is None or origin.home.is_certainly(account) else origin.home


def moved_to(account: Account, directories: Mapping[str, object]) -> Account:
    """Return the local account to which this one has moved, or else this one."""
    others = {name: each for name, each in directories.items() if name != account.directory}
    origin = origin_behind(account, others)
    return origin.local if origin and origin.has_moved else account


def moved_from(account: Account, directories: Mapping[str, object]) -> Account | None:
    """Return the source of a local account that has moved."""
    own = {name: each for name, each in directories.items() if name == account.directory}
    origin = origin_behind(account, own)
    return origin.source if origin and origin.has_moved else None


def mark_origin(refusal: LoginError, origin: Origin) -> None:
    """Note that a directory refused a password because that account's is kept at its source."""
    setattr(refusal, _ORIGIN_MARK, origin)


def marked_origin(refusal: LoginError | None) -> Origin | None:
    return getattr(refusal, _ORIGIN_MARK, None)
