"""What a personal API token is."""

import re

import attrs

from loginmod.model.identity import Identity

#: Every token starts with this, so that the filter and secret scanners can recognise one.
PREFIX = "lmt_"
START = re.compile(rf"{PREFIX}(?P<id>[0-9a-f]{{16}})_")
FORMAT = re.compile(rf"{START.pattern}[0-9a-f]{{64}}")


@attrs.frozen(kw_only=True)
class ApiToken:
    """One personal token. Its times are in seconds since the epoch."""

    id: str
    """Identifies the token in lists and for `revoke`. It is not secret."""
    name: str
    """What the token is for, in its owner's words."""
    user: Identity
    """The owner's id, directory and stable id, without groups."""
    roles: frozenset[str] | None
    """The only roles that the token may have, or None for all of its owner's."""
    created_at: float
    """When the token was created."""
    expires_at: float
    """When the token stops working."""
    last_used_at: float | None = None
    """When the token last signed in, to the minute, or None if it never has."""
    token: str | None = attrs.field(default=None, repr=False, eq=False)
    """The secret text. Only the result of `create` has it."""
