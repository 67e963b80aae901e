"""A page's step-up requirement: a recent login, a second factor, or both."""

import re
import time
from typing import Self

import attrs

from loginmod.sessions.proof import left_factor_unknown
from loginmod.sessions.session import Session

_TEXT = re.compile(r"(?:([0-9]{1,9})s)?-?(factor|held)?")


@attrs.frozen
class Demand:
    #: The most seconds since the user proved who they are.
    max_age: int | None = None
    second_factor: bool = False
    #: True to demand a second factor only if the user has one, which only a login can find out.
    unknown_factors: bool = False

    def is_met_by(self, session: Session | None) -> bool:
        if session is None or session.anonymous:
            return False
        needs_factor = self.second_factor or (self.unknown_factors and left_factor_unknown(session))
        if needs_factor and not session.second_factor:
            return False
        if self.max_age is None:
            return True
        return session.proved_at is not None and time.time() - session.proved_at <= self.max_age

    def combined_with(self, other: "Demand | None") -> "Demand":
        if other is None:
            return self
        ages = [age for age in (self.max_age, other.max_age) if age is not None]
        return Demand(
            min(ages, default=None),
            self.second_factor or other.second_factor,
            self.unknown_factors or other.unknown_factors,
        )

    @classmethod
    def from_text(cls, text: str) -> Self | None:
        """Read what `str` wrote. Return None for any other text."""
        found = _TEXT.fullmatch(text)
        if not (found and any(found.groups())):
            return None
        return cls(int(found[1]) if found[1] else None, found[2] == "factor", found[2] == "held")

    def __str__(self) -> str:
        parts = [] if self.max_age is None else [f"{self.max_age}s"]
        parts += ["factor"] if self.second_factor else ["held"] if self.unknown_factors else []
        return "-".join(parts)
