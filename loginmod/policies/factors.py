"""Which second factors a user has. Several policies, and the account page, ask this."""

from loginmod.engine.domain import Domain
from loginmod.engine.state import LoginState, Step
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
