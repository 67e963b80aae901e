"""The base class of checks, which run before and after the stack."""

from collections.abc import Sequence
from typing import Any

import attrs

from loginmod.model.client import Client
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.text import MAX_NAME


@attrs.frozen
class LoginRequest:
    """The details of a login attempt that are passed to a check."""

    domain: str
    """The name of the domain."""
    via: str
    """The kind of credentials, such as "password"."""
    username: str | None
    """The user name that the client gave, if any. It has not been verified."""
    client: Client
    """The client that is logging in."""
    id: str
    """An id that distinguishes this attempt from all others."""


def given_name(name: object) -> str | None:
    """Return a typed name as `LoginRequest` has it."""
    # Truncate the name, so that only the module that refuses a huge name sees all of it.
    return name.strip()[: MAX_NAME + 1] if isinstance(name, str) else None


class Check:
    """The base class of checks, which run before and after a domain's stack.

    A check refuses a login by raising `LoginError`. All threads share one instance.
    """

    def __init__(self, options: Any) -> None:
        self.options = options
        """The check's options from the configuration."""

    def before(self, request: LoginRequest) -> None:
        """Called before the stack runs."""

    def after(self, request: LoginRequest, identity: Identity) -> None:
        """Called when the stack has verified a user, before anything is committed."""

    def finish(self, request: LoginRequest, errors: Sequence[LoginError]) -> None:
        """Called when the modules' `login()` phase ends, unless this check's `before` raised.

        If the login was refused or stopped at a question, `errors` holds the errors. Otherwise it
        is empty.
        """
