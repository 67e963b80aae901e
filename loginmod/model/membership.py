"""Memberships of groups, and the roles that follow from them."""

import functools
import re
from collections.abc import Iterable
from typing import Any, Self

import attrs

ANY_TYPE = "*"


def _path(group: str) -> str:
    if not group.startswith("/"):
        raise ValueError("a group path starts with a slash, as in /platform/users")
    parts = map(str.strip, group.split("/"))
    segments = [part for part in parts if part]
    if not segments:
        raise ValueError("a group needs a name")
    return "/" + "/".join(segments)


def _type(text: str) -> str:
    if not text.strip() or ":" in text or "/" in text:
        raise ValueError("a membership type is one word, such as member or manager")
    return text.strip()


@attrs.frozen(order=True)
class Membership:
    """A user's membership of a group, written as in `manager:/platform/administrators`."""

    type: str = attrs.field(converter=_type)
    """The type of membership, such as "member" or "manager"."""
    group: str = attrs.field(converter=_path)
    """The path of the group, such as `/platform/users`."""

    @classmethod
    @functools.lru_cache(maxsize=4096)  # many users share few groups
    def parse(cls, text: str) -> Self:
        """Parse `type:/path`, `/path` or `name`. The type defaults to "member"."""
        kind, group = "member", text.strip()
        if not group.startswith("/") and ":" in group:
            kind, _, group = group.partition(":")
        return cls(kind, group.strip() if "/" in group else "/" + group)

    @classmethod
    def named(cls, name: str, type: str = "member", *, under: str = "") -> Self:
        """Return the membership for another system's group name, as one segment below `under`.

        Slashes in the name are escaped, so that someone who can name a group in that system cannot
        choose its path in this one.
        """
        if not name.strip():
            raise ValueError("a group needs a name")
        segment = re.sub("%(?=2F|25)", "%25", name).replace("/", "%2F")
        return cls(type, f"{under}/{segment}")

    @classmethod
    @functools.lru_cache(maxsize=4096)
    def stored(cls, group: str, type: str = "member") -> Self:
        """Return the membership for a group that is given as a path, or else as a plain name."""
        group = group.strip()
        return cls(type, group) if group.startswith("/") else cls.named(group, type)

    def matches(self, other: "Membership") -> bool:
        """True if the group and type are the same. The type `*`, on either side, matches any."""
        return self.group == other.group and (
            self.type == other.type or ANY_TYPE in (self.type, other.type)
        )

    def __str__(self) -> str:
        return f"{self.type}:{self.group}"


GUESTS = Membership("member", "/platform/guests")


class RolesExtractor:
    """Turns memberships into roles. Subclass it to use another rule."""

    def __init__(self, options: Any = None) -> None:
        self.options = options
        """The extractor's options from the configuration."""

    def extract_roles(self, user_id: str, memberships: frozenset[Membership]) -> Iterable[str]:
        """Yield a role for each group: its first path segment, or its second under `/platform`."""
        for membership in memberships:
            yield _role_of(membership.group)


@functools.lru_cache(maxsize=4096)
def _role_of(group: str) -> str:
    _, first, *rest = group.split("/")
    segment = rest[0] if first == "platform" and rest else first
    return segment.replace("%2F", "/").replace("%25", "%")
