"""Which second factors a user has. Several policies, and the account page, ask this."""

from collections.abc import Iterable

from loginmod.engine.domain import Domain
from loginmod.engine.state import LoginState, Status, Step
from loginmod.model.identity import Identity
from loginmod.sessions.proof import is_outstanding


def has_any(domain: Domain, user: Identity) -> bool:
    return True in enrolments(domain, user)


def enrolments(domain: Domain, user: Identity) -> set[bool | None]:
    """Return the answers of `is_enrolled` from the modules that this user's logins can reach."""
    return {slot.entry.is_enrolled(user) for slot in domain.root.modules if slot.is_for(user)}


def may_have(login: LoginState, step: Step, user: Identity) -> bool:
    """True if the user has this factor or, where only `login()` can tell, that is not ruled out."""
    answer = step.slot.is_for(user) and step.entry.is_enrolled(user)
    return (step.passed or is_outstanding(login, step)) if answer is None else answer


def still_to_ask(login: LoginState, steps: Iterable[Step], user: Identity) -> list[Step]:
    """Return the factors among these steps that must run to show whether the user has them."""
    # One that left the login with a failed group cannot run, and so is never ruled out.
    runnable = (step for step in steps if step.status is not Status.UNUSED or step.error)
    outstanding = (step for step in runnable if is_outstanding(login, step))
    return [step for step in outstanding if step.entry.is_enrolled(user) is None]
