"""Permission expressions, each of which describes a set of users."""

import functools
from collections.abc import Iterable
from typing import Self

import attrs

from loginmod.model.identity import Identity
from loginmod.model.membership import ANY_TYPE, Membership


@attrs.frozen
class Permission:
    """A parsed permission expression.

    The forms are `Everyone`, `Nobody`, `type:/group`, `*:/group`, `/group`, `role:NAME` and
    `user:NAME`.
    """

    _kind: str
    _value: str | Membership = ""

    @classmethod
    @functools.lru_cache(maxsize=4096)
    def parse(cls, text: str) -> Self:
        text = text.strip()
        if text.lower() in ("everyone", "nobody"):
            return cls(text.lower())
        kind, _, rest = (part.strip() for part in text.partition(":"))
        if text.startswith("/"):
            return cls("group", Membership(ANY_TYPE, text))
        if rest.startswith("/"):
            return cls("group", Membership(kind, rest))
        if rest and kind.lower() in ("user", "role"):
            return cls(kind.lower(), rest)
        raise ValueError("expected Everyone, Nobody, type:/group, *:/group, role:NAME or user:NAME")

    def admits(self, identity: Identity) -> bool:
        if isinstance(self._value, Membership):
            return any(map(self._value.matches, identity.memberships))
        if self._kind == "user":
            return identity.is_named(self._value)
        return self._value in identity.roles if self._kind == "role" else self._kind == "everyone"

    def __str__(self) -> str:
        if isinstance(self._value, Membership):
            return str(self._value)
        return f"{self._kind}:{self._value}" if self._value else self._kind.title()


def first_admitting(permissions: Iterable[Permission], identity: Identity) -> Permission | None:
    return next((permission for permission in permissions if permission.admits(identity)), None)
