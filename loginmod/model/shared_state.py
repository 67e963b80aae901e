"""What the modules of one login share."""

from typing import Any

import attrs

from loginmod.model.identity import Identity

NAME_KEY = "javax.security.auth.login.name"
"""The key in the shared state for the user name, which has not been verified."""
PASSWORD_KEY = "javax.security.auth.login.password"
"""The key in the shared state for the password, which has not been verified."""


class SharedState(dict[str, Any]):
    """A dict of unverified values. Only the `identity` attribute has been verified."""

    identity: Identity | None = None

    def publish(self, identity: Identity) -> None:
        """Record a verified user, keeping what earlier modules found out about them."""
        known = self.identity
        if known is not None and known.user_id == identity.user_id:
            if identity.role_limit is not None:
                known = attrs.evolve(known, role_limit=identity.role_limit)
            identity = known.adding(
                memberships=identity.memberships,
                roles=identity.roles,
                attributes=identity.attributes,
            )
        self.identity = identity

    def __repr__(self) -> str:
        return f"SharedState(keys={list(self)!r}, identity={self.identity!r})"
