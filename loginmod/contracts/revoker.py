"""A way for the lower layers to end a user's sessions."""

import abc
import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

from loginmod.model.account import Account
from loginmod.model.errors import DirectoryUnavailableError, mark_change
from loginmod.model.identity import Identity

#: The names whose passwords have been replaced inside the running `after` block.
_replaced: ContextVar[list[str]] = ContextVar("loginmod.replaced")


def note_replaced_password(username: str) -> None:
    """Make a running `after` block revoke its user, even if the block then ends in a refusal."""
    _replaced.get([]).append(username)


@contextlib.contextmanager
def replaced_passwords() -> Iterator[list[str]]:
    """Collect the names that `note_replaced_password` gets inside a `with` block."""
    token = _replaced.set([])
    try:
        yield _replaced.get()
    finally:
        _replaced.reset(token)


@contextlib.contextmanager
def before_the_change() -> Iterator[None]:
    """Wrap what a directory does before it writes. An outage there means that nothing changed."""
    try:
        yield
    except DirectoryUnavailableError as error:
        mark_change(error, made=False)
        raise


class Revoker:
    """Ends a user's sessions and revokes their tokens.

    To get one, give a module's option this type. Call it with a name to revoke every user of that
    name, or with an `Identity` to revoke only that account.
    """

    def __call__(self, user: str | Identity) -> None:
        """End the user's sessions and tokens, in every domain."""

    @contextlib.contextmanager
    def after(self, user: Identity) -> Iterator[None]:
        """Revoke the user after a `with` block that changes their password.

        The user is also revoked if the block ends in an outage or a crash, since the password may
        have changed. If the process dies, another node revokes them. Any other `LoginError` from
        the block revokes nobody, unless `replace_password` had already succeeded.
        """
        yield
        self(user)

    def forget(self, user: Identity) -> None:
        """Have every module delete what it keeps about a user who is being removed."""


class AnnouncesChanges(abc.ABC):
    """What the loader's revoker also does for a built-in module that adds users."""

    @abc.abstractmethod
    def domains(self) -> Sequence[Any]:
        """Return the `Domain` of each loaded domain."""

    @abc.abstractmethod
    def finish_removal(self, account: Account) -> bool:
        """Finish any interrupted removal of a user of this name. Return False if there was none."""

    @abc.abstractmethod
    def announce(self, action: str, account: Account, detail: str = "") -> None:
        """Fire `AccountChanged` in every domain, for a change that affects them all."""
