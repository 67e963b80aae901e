"""Deciding who may access or edit a resource."""

from collections.abc import Iterable

import attrs

from loginmod.model.identity import Identity
from loginmod.model.membership import GUESTS, Membership
from loginmod.model.permission import Permission, first_admitting


@attrs.frozen
class Decision:
    """The result of a permission check, with its reason. It is truthy if permission is granted."""

    allowed: bool
    """True if permission is granted."""
    reason: str
    """Why permission was granted or denied."""

    def __bool__(self) -> bool:
        return self.allowed


Expressions = Iterable[str | Permission] | str


@attrs.frozen
class Permissions:
    """Checks an identity against lists of permission expressions.

    Pass None as the identity for a visitor who has not signed in.
    """

    super_user: str = ""
    """The id of the user who passes every check. By default there is no such user."""
    guests_group: Membership = GUESTS
    """The group membership of a visitor who has not signed in."""

    def can_access(
        self, identity: Identity | None, access: Expressions, edit: Expressions = ()
    ) -> Decision:
        """Decide whether the user may access a resource. Anyone who may edit it may access it."""
        return self._decide(identity, {"access": _parse(access), "edit": _parse(edit)})

    def can_edit(self, identity: Identity | None, edit: Expressions) -> Decision:
        """Decide whether the user may edit a resource."""
        return self._decide(identity, {"edit": _parse(edit)})

    def is_super_user(self, identity: Identity) -> bool:
        """True if the identity's user id is exactly `super_user`."""
        return identity.user_id == self.super_user

    def _decide(self, identity: Identity | None, lists: dict[str, list[Permission]]) -> Decision:
        if identity and identity.role_limit is None and self.is_super_user(identity):
            return Decision(True, f"{identity.user_id!r} is the super user")
        who = repr(identity.user_id) if identity else "a guest"
        # No directory gives out a name with a NUL, so no `user:` expression matches a guest.
        identity = identity or Identity("\0", [self.guests_group])
        for name, permissions in lists.items():
            if found := first_admitting(permissions, identity):
                return Decision(True, f"{who} matches {found} in the {name} list")
        listed = ", ".join(str(each) for permissions in lists.values() for each in permissions)
        return Decision(False, f"{who} matches none of: {listed}" if listed else "nobody is listed")


def _parse(expressions: Expressions) -> list[Permission]:
    items = [expressions] if isinstance(expressions, str) else expressions
    return [Permission.parse(item) if isinstance(item, str) else item for item in items]
