"""Removing the roles beyond an identity's `role_limit`, such as that of an API token."""

import attrs

from loginmod.engine.identity_rules import roles_of
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState
from loginmod.model.identity import Identity
from loginmod.model.membership import RolesExtractor
from loginmod.model.subject import RolePrincipal


class RoleLimit(Policy):
    """Limits the subject. The shared state keeps every role, since the checks must see them all."""

    def after_commit(self, login: LoginState) -> None:
        subject = login.subject
        if (whole := subject.identity) is None or whole.role_limit is None:
            return
        subject.identity = within_limit(whole, login.domain.roles_extractor)
        # A module may have added a role's principal without adding the role to the identity.
        for principal in subject.principals - login.earlier_principals:
            if isinstance(principal, RolePrincipal) and principal.name not in whole.role_limit:
                subject.principals.remove(principal)


def limited_user(login: LoginState) -> Identity:
    """Return the verified user as their session will have them."""
    return within_limit(login.verified_user(), login.domain.roles_extractor)


def within_limit(identity: Identity, extractor: RolesExtractor) -> Identity:
    """Return the identity without the roles beyond its `role_limit`, or the groups behind them."""
    if (limit := identity.role_limit) is None:
        return identity
    kept = []
    # Groups matter too, since permissions can name them.
    for membership in identity.memberships:
        roles = roles_of(Identity(identity.user_id, [membership]), extractor)
        if roles and roles <= limit:
            kept.append(membership)
    return attrs.evolve(identity, roles=identity.roles & limit, memberships=kept)
