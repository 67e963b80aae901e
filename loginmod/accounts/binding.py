"""Which account a host application's user belongs to, as text that the host keeps with the user.

The text starts with "!" and fits in 128 characters. Django therefore takes it for an unusable
password, and a host's password field can hold it with no table of our own.
"""

import re
from collections.abc import Iterable
from typing import Self

import attrs

from loginmod.contracts.store import digest
from loginmod.model.account import Account
from loginmod.model.identity import Identity

# "1" is the version of this format.
_FORMAT = re.compile(r"!loginmod1:(\d+):(\w*):(\w*):(.*)", re.DOTALL)
#: The length of the unusable passwords that Django makes.
_MAX_EARLIER = 41


@attrs.frozen
class Binding:
    #: The number of the latest revocation that has ended the user's sessions. It is close to the
    #: time of that revocation in microseconds, which is what release 0.2.0 writes.
    revoked_at: int = 0
    #: A hash of the name of the account's directory, or "" if the user is not bound yet.
    directory: str = ""
    #: A hash of the account's stable id, or "" if that is not known.
    account: str = ""
    #: In Django, the unusable password from before the user was bound, so that those sessions stay
    #: valid. In any other host, it has the key of the record of the user's latest login.
    extra: str = ""

    @classmethod
    def read(cls, password: str) -> Self:
        """Return the binding in a password field. It is empty if the field holds none."""
        if match := _FORMAT.fullmatch(password):
            return cls(int(match[1]), match[2], match[3], match[4])
        is_unusable = password.startswith("!") and len(password) <= _MAX_EARLIER
        return cls(extra=password if is_unusable else "")

    def as_text(self) -> str:
        return f"!loginmod1:{self.revoked_at}:{self.directory}:{self.account}:{self.extra}"

    def to(self, directory: str | None, stable_id: str | None) -> Self:
        """Return the binding for this account. None is a module that uses no directory."""
        account = self.account if self.directory == _short(directory) else ""
        account = _short(stable_id) if stable_id else account
        return attrs.evolve(self, directory=_short(directory), account=account)

    def is_replaced_by(self, directory: str | None, stable_id: str | None) -> bool:
        """True if the name now belongs to another account of the same directory."""
        new = self.to(directory, stable_id)
        return new.directory == self.directory and self.account not in ("", new.account)

    def has_id_of(self, user: Identity) -> bool:
        return bool(user.stable_id) and self.account == _short(user.stable_id)

    def is_certainly(self, other: Account) -> bool:
        """True if a user of this name, with this binding, is certainly that account."""
        # Only hashes are stored. Where one matches, use the account's value. Otherwise use the
        # hash, which differs from that value.
        directory = other.directory if self.directory == _short(other.directory) else self.directory
        stable_id = other.stable_id if self.account == _short(other.stable_id) else self.account
        return Account(other.user_id, directory, stable_id or None).is_certainly(other)

    @property
    def fragment(self) -> str:
        """The part of the text by which to search for the account's user."""
        return f":{self.directory}:{self.account}:"

    def directory_among(self, names: Iterable[str]) -> str | None:
        return next((name for name in names if _short(name) == self.directory), None)


def _short(text: str | None) -> str:
    return digest(text or "")[:20]
