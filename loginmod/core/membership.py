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
    segments = [segment for part in group.split("/") if (segment := part.strip())]
    if not segments:
        raise ValueError("a group needs a name")
    return "/" + "/".join(segments)


def _type(text: str) -> str:
    if not text.strip() or ":" in text or "/" in text:
        raise ValueError("a membership type is one word, such as member or manager")
    return text.strip()


@attrs.frozen(order=True)
class Membership:
    """A user's place in a group, written `manager:/platform/administrators`."""

    type: str = attrs.field(converter=_type)
    group: str = attrs.field(converter=_path)

    @classmethod
    @functools.lru_cache(maxsize=4096)  # many users share few groups
    def parse(cls, text: str) -> Self:
        """Read what a person wrote: `type:/path`, `/path` or `name`."""
        kind, group = "member", text.strip()
        if not group.startswith("/") and ":" in group:
            kind, _, group = group.partition(":")
        return cls(kind, group.strip() if "/" in group else "/" + group)

    @classmethod
    def named(cls, name: str, type: str = "member", *, under: str = "") -> Self:
        """The membership for another system's group name, as one path segment.

        Whoever may name a group there must not be able to choose its path here, so a
        slash in the name is escaped.
        """
        if not name.strip():
            raise ValueError("a group needs a name")
        segment = re.sub("%(?=2F|25)", "%25", name).replace("/", "%2F")
        return cls(type, f"{under}/{segment}")

    @classmethod
    @functools.lru_cache(maxsize=4096)
    def stored(cls, group: str, type: str = "member") -> Self:
        """The membership for a table's or a file's value, which is a path or a name."""
        group = group.strip()
        return cls(type, group) if group.startswith("/") else cls.named(group, type)

    def matches(self, other: "Membership") -> bool:
        """Whether group and type agree. The type `*`, on either side, matches any."""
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

    def extract_roles(self, user_id: str, memberships: frozenset[Membership]) -> Iterable[str]:
        """Each group's first path segment, or the second under `/platform`."""
        for membership in memberships:
            _, first, *rest = membership.group.split("/")
            segment = rest[0] if first == "platform" and rest else first
            yield segment.replace("%2F", "/").replace("%25", "%")
