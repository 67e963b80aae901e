"""The rules for changes to the verified identity."""

from collections.abc import Iterable

import attrs

from loginmod.model.account_snapshots import Lookup
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.membership import RolesExtractor

_FIELDS = tuple(attrs.fields_dict(Identity))


class DifferentUsersError(LoginError):
    """One login involved two different users. It ends at once, whatever the module's flag."""


def accept_change(
    before: Identity | None, after: object, *, may_verify: bool, extractor: RolesExtractor
) -> Identity:
    """Validate a module's change to the identity, and update the roles to match the memberships."""
    if not isinstance(after, Identity):
        raise LoginError(f"shared_state.identity was set to a {type(after).__name__}")
    if before is None and not may_verify:
        raise LoginError("only the login() of a module that proves identity may verify a user")
    if before is not None and before.user_id != after.user_id:
        raise DifferentUsersError(
            "the modules verified different users",
            reason=f"two different users were verified: {before.user_id!r} and {after.user_id!r}",
        )
    if before is not None and before.memberships == after.memberships:
        return after
    if before is None:
        return _with_roles(after, after.roles | roles_of(after, extractor))
    # Apply only the difference, so that a role which a module removed is not added again.
    old, new = roles_of(before, extractor), roles_of(after, extractor)
    return _with_roles(after, (after.roles - (old - new)) | (new - old))


def check_same_user(known: Identity | None, verified: Identity | None) -> None:
    """Refuse to log a user in to a subject that is logged in as somebody else."""
    if known and verified and known.user_id != verified.user_id:
        raise DifferentUsersError("the subject already belongs to another user")


def keep_account(
    identity: Identity, before: Identity | None, lookups: Iterable[Lookup]
) -> Identity:
    """Restore the stable id, `case_sensitive` and `role_limit`, if a module has dropped them."""
    if before is not None and before.case_sensitive and not identity.case_sensitive:
        identity = attrs.evolve(identity, case_sensitive=True)
    if before is not None and before.role_limit is not None:
        # A limit can only get narrower.
        new = before.role_limit if identity.role_limit is None else identity.role_limit
        identity = attrs.evolve(identity, role_limit=before.role_limit & new)
    if identity.stable_id is None:
        for known in filter(None, [before, *(lookup.identity for lookup in lookups)]):
            is_same = (known.user_id, known.directory) == (identity.user_id, identity.directory)
            if is_same and known.stable_id:
                return attrs.evolve(identity, stable_id=known.stable_id)
    return identity


def withdraw(identity: Identity, before: Identity | None, after: Identity) -> Identity:
    """Return `identity` without what one module added when it changed `before` into `after`."""
    before = before or Identity(after.user_id)
    attributes = dict(identity.attributes)
    for name, values in after.attributes.items():
        if attributes.get(name) == values:
            del attributes[name]
            if name in before.attributes:
                attributes[name] = before.attributes[name]
    return attrs.evolve(
        identity,
        memberships=identity.memberships - (after.memberships - before.memberships),
        roles=identity.roles - (after.roles - before.roles),
        attributes=attributes,
    )


def _with_roles(identity: Identity, roles: frozenset[str]) -> Identity:
    """Like `attrs.evolve`, without converting every field again. This runs in every login."""
    if type(identity) is not Identity:
        return attrs.evolve(identity, roles=roles)
    copy = object.__new__(Identity)
    put = object.__setattr__.__get__(copy)
    for name in _FIELDS:
        put(name, getattr(identity, name))
    put("roles", roles)
    return copy


def roles_of(identity: Identity, extractor: RolesExtractor) -> frozenset[str]:
    roles = extractor.extract_roles(identity.user_id, identity.memberships)
    if isinstance(roles, str):
        raise TypeError("extract_roles() returns a collection, not one string")
    return frozenset(roles)
