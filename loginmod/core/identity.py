"""Who a verified user is."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs

from loginmod.core.membership import ANY_TYPE, Membership
from loginmod.core.values import FrozenMap

_NO_ATTRIBUTES = FrozenMap[tuple[str, ...]]()


def _user_id(value: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("a user id is text and is not empty")
    return value


def _memberships(values: Iterable[Membership | str]) -> frozenset[Membership]:
    if isinstance(values, str):
        raise TypeError("memberships is a collection, not one string")
    return frozenset(v if isinstance(v, Membership) else Membership.parse(v) for v in values)


def _roles(values: Iterable[str]) -> frozenset[str]:
    if isinstance(values, str):
        raise TypeError("roles is a collection, not one string")
    return frozenset(values)


def _attributes(values: Mapping[str, str | Iterable[str]]) -> Mapping[str, tuple[str, ...]]:
    if not values:
        return _NO_ATTRIBUTES
    return FrozenMap((k, (v,) if isinstance(v, str) else tuple(v)) for k, v in values.items())


@attrs.frozen
class Identity:
    """A user, their groups and roles, and the name of the directory that vouched for them."""

    user_id: str = attrs.field(converter=_user_id)
    memberships: frozenset[Membership] = attrs.field(default=(), converter=_memberships)
    roles: frozenset[str] = attrs.field(default=(), converter=_roles)
    attributes: Mapping[str, tuple[str, ...]] = attrs.field(
        factory=dict, converter=_attributes, hash=False
    )
    directory: str | None = None

    def is_member_of(self, group: str, type: str = ANY_TYPE) -> bool:
        wanted = Membership.stored(group, type)
        return any(wanted.matches(membership) for membership in self.memberships)

    def attribute(self, name: str) -> str | None:
        """The attribute's first value, or None."""
        return next(iter(self.attributes.get(name, ())), None)

    def adding(
        self,
        *,
        memberships: Iterable[Membership | str] = (),
        roles: Iterable[str] = (),
        attributes: Mapping[str, str | Iterable[str]] | None = None,
    ) -> Self:
        """A copy with more. An attribute that is already there keeps its values."""
        return attrs.evolve(
            self,
            memberships=self.memberships | _memberships(memberships),
            roles=self.roles | _roles(roles),
            attributes={**(attributes or {}), **self.attributes},
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "user_id": self.user_id,
            "roles": sorted(self.roles),
            "memberships": sorted(map(str, self.memberships)),
            "attributes": {name: list(values) for name, values in self.attributes.items()},
            "directory": self.directory,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        return cls(
            data["user_id"],
            data["memberships"],
            data["roles"],
            data["attributes"],
            data["directory"],
        )
