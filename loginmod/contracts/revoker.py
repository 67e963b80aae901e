"""A way for the lower layers to end a user's sessions."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Protocol

from loginmod.model.crashes import call_all
from loginmod.model.errors import DirectoryUnavailableError, LoginError, StoreUnavailableError
from loginmod.model.identity import Identity

#: The names whose passwords have been replaced inside the running `after` block.
_replaced: ContextVar[list[str]] = ContextVar("loginmod.replaced")


def note_replaced_password(username: str) -> None:
    """Make a running `after` block revoke its user, even if the block then ends in a refusal."""
    _replaced.get([]).append(username)


class Revoker:
    """Ends a user's sessions and revokes their tokens.

    To get one, give a module's option this type. Then call it with a user id, or with an
    `Identity` to leave users of the same name in other directories alone.
    """

    def __call__(self, user: str | Identity) -> None:
        """End the user's sessions and tokens, in every domain."""

    @contextlib.contextmanager
    def after(self, user: Identity) -> Iterator[None]:
        """Revoke the user after a `with` block that changes their password.

        If the process dies in between, another node revokes them. That also happens if the block
        ends in an outage or a crash, which may have come after the change. Any other `LoginError`
        from the block means that nothing has changed, unless `replace_password` had succeeded.
        """
        yield
        self(user)

    def forget(self, user: Identity) -> None:
        """Have every module delete what it keeps about a user who is being removed."""


class _Domain(Protocol):
    def revoke(self, user: str | Identity, keep: str | None = None) -> int: ...

    def owe_revocation(self, user: Identity, keep: str | None) -> Callable[[], None]: ...

    def forget_user(self, user: Identity) -> None: ...


class DomainsRevoker(Revoker):
    """The revoker that the loader gives out. The loader fills `domains` once it has built them."""

    def __init__(self) -> None:
        self.domains: list[_Domain] = []

    def __call__(self, user: str | Identity, keep: str | None = None) -> None:
        """`keep` is the key of a session that must go on."""
        # If one domain fails, the others must still end their sessions.
        call_all(functools.partial(domain.revoke, user, keep) for domain in self.domains)

    @contextlib.contextmanager
    def after(self, user: Identity, keep: str | None = None) -> Iterator[None]:
        if not isinstance(user, Identity):
            raise TypeError("after() takes an Identity, such as self.verified_identity()")
        removers = [domain.owe_revocation(user, keep) for domain in self.domains]
        replaced: list[str] = []
        token = _replaced.set(replaced)
        try:
            yield
        except LoginError as error:
            if replaced:
                self(user, keep)
                _remove_notes(removers)
            elif not isinstance(error, DirectoryUnavailableError):
                _remove_notes(removers)
            raise
        finally:
            _replaced.reset(token)
        self(user, keep)
        _remove_notes(removers)

    def forget(self, user: Identity) -> None:
        for domain in self.domains:
            domain.forget_user(user)


def _remove_notes(removers: list[Callable[[], None]]) -> None:
    for remove in removers:
        # A note that stays causes one more revocation, which is no reason to report a failure.
        with contextlib.suppress(StoreUnavailableError):
            remove()
