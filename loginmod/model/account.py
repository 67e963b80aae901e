"""Which account is meant, and the rule that compares two of them."""

from collections.abc import Collection
from typing import Self

import attrs

from loginmod.model.identity import Identity
from loginmod.model.text import fold

#: A stable id of this length, such as a UUID, is unique across all directories.
_UNIQUE_LENGTH = 32


@attrs.frozen
class Account:
    """One account, as far as it is known. With only a user id, it may be anybody of that name.

    Ask `is_certainly` before giving one account what belongs to another, such as a session's data.
    Ask `is_possibly` before ending access or asking for a second factor. Both then fail closed.
    """

    user_id: str
    directory: str | None = None
    stable_id: str | None = None
    #: See `Identity.case_sensitive`.
    case_sensitive: bool = False

    @classmethod
    def of(cls, user: Identity) -> Self:
        return cls(user.user_id, user.directory, user.stable_id, user.case_sensitive)

    def as_identity(self) -> Identity:
        """Return an identity without groups, as public interfaces and stored formats have it."""
        return Identity(
            self.user_id,
            directory=self.directory,
            stable_id=self.stable_id,
            case_sensitive=self.case_sensitive,
        )

    @property
    def has_unique_id(self) -> bool:
        """True for a stable id such as a UUID. In contrast, two tables may each have a row 1."""
        return len(self.stable_id or "") >= _UNIQUE_LENGTH

    @property
    def is_as_typed(self) -> bool:
        """True if the id is spelt as the user typed it, as it is after a RADIUS login."""
        return not (self.directory or self.case_sensitive or ":" in self.user_id)

    def is_certainly(self, other: "Account") -> bool:
        """True if both have the same id in the same directory, and neither replaced the other."""
        is_same_place = self.directory == other.directory or self._shares_unique_id(other)
        return self.user_id == other.user_id and is_same_place and not self._ids_differ(other)

    def is_possibly(self, other: "Account", configured: Collection[str]) -> bool:
        """True unless something shows that these are two accounts.

        `configured` has the names of the configured directories. An account whose directory is not
        among them may be in any directory, since its own may have been renamed.
        """
        if self._ids_differ(other):
            return False
        if self.directory == other.directory:
            # An account that is renamed keeps its stable id.
            return bool(self.stable_id and other.stable_id) or self._has_name_of(other)
        are_apart = self.directory in configured and other.directory in configured
        return self._has_name_of(other) and (not are_apart or self._shares_unique_id(other))

    def _ids_differ(self, other: "Account") -> bool:
        return bool(self.stable_id and other.stable_id) and self.stable_id != other.stable_id

    def _shares_unique_id(self, other: "Account") -> bool:
        return self.stable_id == other.stable_id and self.has_unique_id

    def _has_name_of(self, other: "Account") -> bool:
        """Letter case matters only in a provider's subject, such as `oidc:AbC`."""
        is_subject = self.directory is None and other.directory is None and ":" in self.user_id
        if is_subject or self.case_sensitive or other.case_sensitive:
            return self.user_id == other.user_id
        return fold(self.user_id) == fold(other.user_id)

    def __str__(self) -> str:
        return repr(self.user_id) + (f" of {self.directory!r}" if self.directory else "")
