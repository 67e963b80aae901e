"""The base class of checks, which run before and after the stack."""

from collections.abc import Sequence
from typing import Any

import attrs

from loginmod.core.client import Client
from loginmod.core.errors import LoginError
from loginmod.core.identity import Identity


@attrs.frozen
class LoginRequest:
    """What a check knows of a login."""

    domain: str
    #: The kind of credentials, such as "password".
    via: str
    #: The name that was given, unverified.
    username: str | None
    client: Client
    #: Tells this attempt from all others.
    id: str


class Check:
    """Refuses by raising `LoginError`. One instance serves all threads."""

    def __init__(self, options: Any) -> None:
        self.options = options

    def before(self, request: LoginRequest) -> None:
        """Runs before the stack."""

    def after(self, request: LoginRequest, identity: Identity) -> None:
        """Runs when the stack has verified a user, before anything is committed."""

    def finish(self, request: LoginRequest, errors: Sequence[LoginError]) -> None:
        """Runs after each `before` that returned, with every error of a refused first phase."""
