"""Who a verified user is."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs

from loginmod.model.membership import ANY_TYPE, Membership
from loginmod.model.profile import profile_in
from loginmod.model.text import fault, fold
from loginmod.model.values import FrozenMap

MAX_STABLE_ID = 255

_ONLY_MEMBERSHIPS = frozenset([Membership])
_NO_ATTRIBUTES = FrozenMap[tuple[str, ...]]()


def _user_id(value: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("a user id is text and is not empty")
    return value


def _stable_id(value: str | None) -> str | None:
    if value is not None and (problem := fault(value, MAX_STABLE_ID)):
        raise ValueError(f"the stable id {problem}")
    return value


def _memberships(values: Iterable[Membership | str]) -> frozenset[Membership]:
    if isinstance(values, str):
        raise TypeError("memberships is a collection, not one string")
    if type(values) is frozenset and _ONLY_MEMBERSHIPS.issuperset(map(type, values)):
        return values
    return frozenset(
        value if isinstance(value, Membership) else Membership.parse(value) for value in values
    )


def _roles(values: Iterable[str]) -> frozenset[str]:
    if isinstance(values, str):
        raise TypeError("roles is a collection, not one string")
    return frozenset(values)


def _role_limit(values: Iterable[str] | None) -> frozenset[str] | None:
    return None if values is None else _roles(values)


def _attributes(values: Mapping[str, str | Iterable[str]]) -> Mapping[str, tuple[str, ...]]:
    if not values:
        return _NO_ATTRIBUTES
    return FrozenMap(
        (name, (value,) if isinstance(value, str) else tuple(value))
        for name, value in values.items()
    )


@attrs.frozen
class Identity:
    """A verified user, with their groups, roles and attributes."""

    user_id: str = attrs.field(converter=_user_id)
    """The user's id. It is never empty."""
    memberships: frozenset[Membership] = attrs.field(default=(), converter=_memberships)
    """The user's group memberships. Strings given here are read with `Membership.parse`."""
    roles: frozenset[str] = attrs.field(default=(), converter=_roles)
    """The names of the user's roles."""
    attributes: Mapping[str, tuple[str, ...]] = attrs.field(
        factory=dict, converter=_attributes, hash=False
    )
    """Other facts about the user, such as an email address. Each name has a tuple of values."""
    directory: str | None = None
    """The name of the directory that the user came from, or None."""

    stable_id: str | None = attrs.field(default=None, converter=_stable_id, kw_only=True, eq=False)
    """The directory's permanent id for the account, which is never reused, or None."""
    case_sensitive: bool = attrs.field(default=False, kw_only=True, eq=False)
    """True if letter case matters in the user id, as in an identity provider's subject."""
    role_limit: frozenset[str] | None = attrs.field(
        default=None, converter=_role_limit, kw_only=True, eq=False
    )
    """If set, the only roles that the session may have. Any others are removed at the commit."""

    def is_named(self, name: str) -> bool:
        """True if `name` is this user's id. Letter case is ignored, except in a provider's subject.

        An id such as `oidc:AbC` that comes from no directory always counts as a subject.
        """
        if self.case_sensitive or (self.directory is None and ":" in self.user_id):
            return name == self.user_id
        return name == self.user_id or fold(name) == fold(self.user_id)

    def is_replaced_by(self, other: "Identity") -> bool:
        """True if `other`, found under this user's name, is a new account: the stable ids differ.

        False if either has no stable id.
        """
        return bool(self.stable_id and other.stable_id) and self.stable_id != other.stable_id

    def is_member_of(self, group: str, type: str = ANY_TYPE) -> bool:
        """True if the user is in `group` (a path or a name) with this membership type.

        By default, any type matches.
        """
        wanted = Membership.stored(group, type)
        return any(wanted.matches(membership) for membership in self.memberships)

    def attribute(self, name: str) -> str | None:
        """Return the attribute's first value, or None."""
        return next(iter(self.attributes.get(name, ())), None)

    @property
    def profile(self) -> dict[str, str]:
        """The user's `email`, `first_name` and `last_name`, as far as the attributes give them."""
        return profile_in(self.attributes)

    def adding(
        self,
        *,
        memberships: Iterable[Membership | str] = (),
        roles: Iterable[str] = (),
        attributes: Mapping[str, str | Iterable[str]] | None = None,
    ) -> Self:
        """Return a copy with these memberships, roles and attributes added.

        An attribute that the identity already has keeps its values.
        """
        return attrs.evolve(
            self,
            memberships=self.memberships | _memberships(memberships),
            roles=self.roles | _roles(roles),
            attributes={**(attributes or {}), **self.attributes},
        )

    def to_json(self) -> dict[str, Any]:
        """Return the identity as a dict that can be serialised as JSON."""
        optional = {"stable_id": self.stable_id, "case_sensitive": self.case_sensitive}
        limit = {} if self.role_limit is None else {"role_limit": sorted(self.role_limit)}
        return {
            "user_id": self.user_id,
            "roles": sorted(self.roles),
            "memberships": sorted(map(str, self.memberships)),
            "attributes": {name: list(values) for name, values in self.attributes.items()},
            "directory": self.directory,
            **{name: value for name, value in optional.items() if value},
            **limit,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        """Build an identity from the result of `to_json`."""
        return cls(
            data["user_id"],
            data["memberships"],
            data["roles"],
            data["attributes"],
            data["directory"],
            stable_id=data.get("stable_id"),
            case_sensitive=data.get("case_sensitive", False),
            role_limit=data.get("role_limit"),
        )
