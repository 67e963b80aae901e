"""Which second factors a user has. Several policies ask this."""

from loginmod.engine.domain import Domain
from loginmod.engine.state import LoginState, Step
from loginmod.model.identity import Identity
from loginmod.sessions.proof import is_unproved


def has_any(domain: Domain, user: Identity) -> bool:
    return any(entry.is_enrolled(user) for entry in domain.entries)


def may_have(login: LoginState, step: Step, user: Identity) -> bool:
    """True if the user has this factor or, where only `login()` can tell, that is not ruled out."""
    answer = step.entry.is_enrolled(user)
    return (step.passed or is_unproved(login, step)) if answer is None else answer
