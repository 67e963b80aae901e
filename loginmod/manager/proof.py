"""How and when a login proved its user, and asking a signed-in user for a better proof."""

import time
from typing import Any, NotRequired, TypedDict

from loginmod.core.attempt import Attempt
from loginmod.core.credentials import (
    LOCAL,
    ApiTokenCredentials,
    Credentials,
    RememberMeCredentials,
    TrustedClientCredentials,
    TrustedCredentials,
)
from loginmod.core.identity import Identity
from loginmod.manager.sessions import Session

#: The key of a `StepUp` in a login's notes, which carry it across a pause.
STEP_UP = "step_up"
#: Credentials that a program presents while the user may be elsewhere.
_WITHOUT_THE_USER = (*LOCAL, RememberMeCredentials, ApiTokenCredentials, TrustedClientCredentials)


class StepUp(TypedDict):
    #: The key of the session that the login replaces, if there is one.
    replaces: str | None
    second_factor: bool
    #: True if the login must be refused unless it continues that session, for the same user.
    strict: bool
    #: The session's attributes, once this login has ended that session by changing the password.
    attributes: NotRequired[dict[str, Any]]


def proof_of(attempt: Attempt) -> dict[str, Any]:
    """Return what a session records about a login that has committed."""
    passed = [step.entry for step in attempt.steps if step.succeeded]
    provers = [
        entry
        for entry in passed
        if entry.is_second_factor or (entry.traits.proves_identity and not entry.traits.adopts)
    ]
    return {
        "at": _proved_at(attempt.scope.credentials),
        "by": [entry.acting.name for entry in provers],
        "second_factor": any(entry.is_second_factor for entry in passed),
    }


def _proved_at(credentials: Credentials | None) -> float | None:
    if isinstance(credentials, TrustedCredentials):
        # A login that an earlier release paused has credentials without this attribute.
        at: float | None = getattr(credentials, "proved_at", None)
        return at and min(at, time.time())
    return None if isinstance(credentials, _WITHOUT_THE_USER) else time.time()


def continues(old: Session | None, identity: Identity) -> bool:
    """True if a login of this user may take over the session's attributes."""
    if old is None or old.expires_at <= time.time() or old.substituted:
        return False
    return is_same_account(old.real_identity, identity)


def is_same_account(one: Identity, other: Identity) -> bool:
    same_name = (one.user_id, one.directory) == (other.user_id, other.directory)
    return same_name and not one.is_replaced_by(other)
