"""How and when a login proved its user."""

import time
from typing import Any

from loginmod.contracts.credentials import (
    LOCAL,
    ApiTokenCredentials,
    Credentials,
    RememberMeCredentials,
    TrustedClientCredentials,
    TrustedCredentials,
)
from loginmod.engine.state import LoginState
from loginmod.model.identity import Identity
from loginmod.sessions.session import Session

#: Credentials that a program presents while the user may be elsewhere.
_WITHOUT_THE_USER = (*LOCAL, RememberMeCredentials, ApiTokenCredentials, TrustedClientCredentials)


def proof_of(login: LoginState) -> dict[str, Any]:
    """Return what a session records about a login that has committed."""
    passed = [step.entry for step in login.steps if step.passed]
    provers = [
        entry
        for entry in passed
        if entry.is_second_factor or (entry.traits.proves_identity and not entry.traits.adopts)
    ]
    return {
        "at": _proved_at(login.credentials),
        "by": [entry.acting.name for entry in provers],
        "second_factor": passed_second_factor(login),
    }


def passed_second_factor(login: LoginState) -> bool:
    return any(step.passed and step.entry.is_second_factor for step in login.steps)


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
