"""What a directory can tell an administrator about an account, even about one that is blocked."""

import abc
from collections.abc import Iterable, Sequence
from typing import Literal

import attrs

from loginmod.model import errors
from loginmod.model.identity import Identity
from loginmod.model.text import fold

State = Literal[
    "enabled", "disabled", "expired", "locked", "refused", "password expired", "no password"
]
_STATES: dict[type[errors.LoginError], State] = {
    errors.AccountDisabledError: "disabled",
    errors.AccountExpiredError: "expired",
    errors.AccountLockedError: "locked",
    errors.PasswordExpiredError: "password expired",
}


@attrs.frozen
class AccountSummary:
    """One account, as its directory has it now."""

    identity: Identity
    """The id, directory and attributes, and the groups as far as they have been read."""
    state: State = "enabled"
    """`enabled`, `disabled`, `expired`, `locked`, `password expired` or `no password`.

    `refused` stands for any other reason, which is in `detail`.
    """
    detail: str = ""
    """Why the directory refuses the account, or where a provisioned account came from."""
    only_adds: bool = False
    """True if the account only adds groups to a user whom another system verifies."""


def blocked(identity: Identity, error: errors.LoginError) -> AccountSummary:
    """Return the summary of an account whose look-up raises this error."""
    state = next((state for kind, state in _STATES.items() if isinstance(error, kind)), None)
    return (
        AccountSummary(identity, state)
        if state
        else AccountSummary(identity, "refused", error.reason)
    )


def has_words(names: Iterable[str], words: Sequence[str]) -> bool:
    """True if each word is a part of one of the names."""
    folded = list(map(fold, names))
    return all(any(fold(word) in name for name in folded) for word in words)


class Summarises(abc.ABC):
    """A built-in directory that can describe its accounts, and perhaps search them."""

    #: True if `search` can give every account, a page at a time.
    can_list = False

    @abc.abstractmethod
    def summary(self, name: str) -> AccountSummary | None:
        """Return the account with this id or login name, with its groups."""

    @abc.abstractmethod
    def search(self, words: Sequence[str], after: str, limit: int) -> list[AccountSummary] | None:
        """Return accounts whose names have all the words, by id. None if it cannot search.

        `after` is the last id of the page before.
        """
