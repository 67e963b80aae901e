"""The `when` of a stack entry."""

import attrs

from loginmod.model.client import Client, Network, is_subnet
from loginmod.model.identity import Identity
from loginmod.model.permission import Permission, first_admitting

_NOT_EMPTY = attrs.validators.optional(attrs.validators.min_len(1))


@attrs.frozen
class Condition:
    """Holds if every part that is given holds."""

    #: The verified user must match one of these.
    user: tuple[Permission, ...] | None = attrs.field(default=None, validator=_NOT_EMPTY)
    #: The client must be in none of these. An unknown address is in none.
    outside: tuple[Network, ...] | None = attrs.field(default=None, validator=_NOT_EMPTY)

    def __attrs_post_init__(self) -> None:
        if self.user is None and self.outside is None:
            raise ValueError("give 'user', 'outside' or both")

    def why_not(self, identity: Identity | None, client: Client) -> str | None:
        """Return why the condition does not hold, or None if it holds."""
        if self.outside and client.is_within(self.outside):
            return f"{client.ip} is inside {', '.join(map(str, self.outside))}"
        if not self.user:
            return None
        if identity is None:
            return "no user has been verified yet"
        if first_admitting(self.user, identity) is None:
            return f"{identity.user_id!r} matches none of {', '.join(map(str, self.user))}"
        return None

    def __str__(self) -> str:
        parts = [" or ".join(map(str, self.user))] if self.user else []
        parts += [f"outside {', '.join(map(str, self.outside))}"] if self.outside else []
        return " and ".join(parts)


@attrs.frozen
class AllOf:
    """The conditions of a module and of the groups around it. It holds if they all do."""

    parts: tuple[Condition, ...]

    @property
    def is_about_user(self) -> bool:
        return any(part.user for part in self.parts)

    def why_not(self, identity: Identity | None, client: Client) -> str | None:
        return next(filter(None, (part.why_not(identity, client) for part in self.parts)), None)

    def __str__(self) -> str:
        return " and ".join(map(str, self.parts))


def implies(one: AllOf | None, other: AllOf | None) -> bool:
    """True if `other` certainly holds whenever `one` does. None always holds."""
    own = one.parts if one else ()
    excluded = [network for part in own for network in part.outside or ()]

    def is_excluded(network: Network) -> bool:
        return any(is_subnet(network, each) for each in excluded)

    return all(
        (not part.user or any(each.user and set(each.user) <= set(part.user) for each in own))
        and all(map(is_excluded, part.outside or ()))
        for part in (other.parts if other else ())
    )
