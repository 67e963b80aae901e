"""How and when a login proved its user."""

import time
from collections.abc import Mapping
from typing import Any

from loginmod.contracts.credentials import TrustedCredentials, is_built_in_program
from loginmod.contracts.directory import Directory
from loginmod.contracts.origins import moved_to
from loginmod.contracts.second_factor import SecondFactor
from loginmod.engine.state import LoginState, Status, Step
from loginmod.model.account import Account
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.sessions.session import PROOF, SKIPPED, Session, notes_of, stored


def proof_of(login: LoginState) -> dict[str, Any]:
    """Return what a session records about a login that has committed."""
    passed = [step.entry for step in login.steps if step.passed]
    provers = [entry for entry in passed if entry.is_second_factor or entry.verifies]
    is_exempt = login.domain.has_second_factor and any(
        s.status is Status.EXEMPT for s in login.steps
    )
    return {
        **({"trusted_browser": True} if is_exempt else {}),
        "at": _proved_at(login),
        "interactive": login.is_interactive,
        "by": [entry.acting.name for entry in provers],
        "second_factor": passed_second_factor(login),
        "unknown_factor": login.domain.has_second_factor and _has_unknown_factor(login),
    }


def count_as_proved(session: Session, module: str) -> None:
    """Record that the session's user has set up a second factor, and so has proved to have it."""

    def proved(data: dict[str, Any]) -> dict[str, Any]:
        by = list(dict.fromkeys([*session.proved_by, module]))
        proof = data["notes"].get(PROOF, {"at": session.proved_at})
        return {"notes": data["notes"] | {PROOF: proof | {"by": by, "second_factor": True}}}

    stored(session).storage.update(session, proved)


def is_interactive(session: Session) -> bool:
    """True if a person began the session. Earlier releases recorded only its `via`."""
    proof = notes_of(session).get(PROOF, {})
    return bool(proof.get("interactive", not is_built_in_program(session.via)))


def skipped_factor_by_trust(session: Session) -> bool:
    """True if the session's login skipped its second factor, in a trusted browser."""
    return "trusted_browser" in notes_of(session).get(PROOF, {}) and not session.second_factor


def left_factor_unknown(session: Session) -> bool:
    """True if the session's login did not find out whether its user has some second factor."""
    notes = notes_of(session)
    return bool(notes.get(PROOF, {}).get("unknown_factor", SKIPPED in notes))


def is_outstanding(login: LoginState, step: Step) -> bool:
    """True for a factor that applies to this login, and has neither passed nor been ignored."""
    if step.status in (Status.PASSED, Status.COMMIT_FAILED, Status.IGNORED, Status.WITHDRAWN):
        return False
    if branch := step.slot.branch:
        provers = (each for each in login.steps_in(branch) if each.entry.traits.proves_identity)
        if not any(each.status in (Status.PASSED, Status.WITHDRAWN) for each in provers):
            return False
    return login.is_meant_for(step)


def _has_unknown_factor(login: LoginState) -> bool:
    user = login.verified_user()
    factors = (step for step in login.steps if step.entry.is_second_factor)
    # A `SecondFactor` always knows, so its database need not be asked.
    others = (step for step in factors if not issubclass(step.entry.acting.module, SecondFactor))
    try:
        return any(is_outstanding(login, s) and s.entry.is_enrolled(user) is None for s in others)
    except LoginError:
        return True


def passed_second_factor(login: LoginState) -> bool:
    return any(step.passed and step.entry.is_second_factor for step in login.steps)


def _proved_at(login: LoginState) -> float | None:
    if not login.is_interactive:
        return None
    if isinstance(credentials := login.credentials, TrustedCredentials):
        return credentials.proved_at and min(credentials.proved_at, time.time())
    return time.time()


def continues(
    old: Session | None, identity: Identity, directories: Mapping[str, Directory]
) -> bool:
    """True if a login of this user may take over the session's attributes."""
    if old is None or old.expires_at <= time.time() or old.substituted:
        return False
    earlier, account = Account.of(old.real_identity), Account.of(identity)
    return earlier.is_certainly(account) or moved_to(earlier, directories).is_certainly(account)
