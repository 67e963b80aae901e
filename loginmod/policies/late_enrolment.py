"""Refusing a login whose user enrols a second factor while the login waits for an answer.

That factor's turn is over, so the login would go on without it. The user signs in again.
"""

from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Status, Step
from loginmod.model.errors import AccessDeniedError, LoginError
from loginmod.model.identity import Identity
from loginmod.model.question import Question
from loginmod.policies.credential_change import guards
from loginmod.policies.factors import is_enrolled

#: The key, in `LoginState.policy_data`, of the positions of the factors that the user lacks.
_LACKING = "lacking_factors"


class LateEnrolment(Policy):
    """Compares the user's factors before and after each wait.

    Looking only afterwards would not do. A factor may exempt a user who has it, and a login may
    enrol its own user.
    """

    def before_wait(self, login: LoginState, question: Question | None) -> None:
        lacking = set(_lacked_before_wait(login))
        # The running module may have set the identity to anything.
        if isinstance(user := login.identity, Identity):
            lacking |= {step.position for step in _relied_on(login) if _may_lack(step, user)}
        login.policy_data[_LACKING] = sorted(lacking)

    def before_answer(self, login: LoginState, question: Question) -> None:
        _refuse_new_factor(login)

    def authorise(self, login: LoginState) -> None:
        # If the module that asked is optional, a refusal in `before_answer` did not end the login.
        _refuse_new_factor(login)

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        # A hook may go on although its handler gave no answer.
        if outcome is True and login.phase is not Phase.LOGIN:
            _refuse_new_factor(login)
        return outcome


def _refuse_new_factor(login: LoginState) -> None:
    lacking, user = _lacked_before_wait(login), login.identity
    if not (lacking and isinstance(user, Identity)):
        return
    for step in _relied_on(login):
        if step.position in lacking and is_enrolled(step.entry, user):
            error = AccessDeniedError(
                reason=f"{user.user_id!r} enrolled in {step.entry.name} while this login waited "
                "for an answer, and must sign in again"
            )
            error.public_message = "Your account has a new second factor. Please sign in again."
            raise error
    # From here on, a new factor is one that this login has stored.
    login.policy_data[_LACKING] = []


def _lacked_before_wait(login: LoginState) -> list[int]:
    """Return the positions of the factors that the user lacked when the login began to wait."""
    if login.pause is not None and _LACKING not in login.policy_data:
        # An earlier release paused this login. Assume that the user lacked each unused factor.
        passed = {step.entry.acting.name for step in login.steps if step.passed}
        unused = (step for step in login.steps if step.status in (Status.IGNORED, Status.SKIPPED))
        login.policy_data[_LACKING] = [
            step.position for step in unused if step.entry.acting.name not in passed
        ]
    positions: list[int] = login.policy_data.get(_LACKING, [])
    return positions


def _relied_on(login: LoginState) -> list[Step]:
    """Return the factors that have had their turn, and that the user would have had to pass."""
    done = login.steps[: login.position] if login.phase is Phase.LOGIN else login.steps
    guarding, let_in = guards(login), (Status.PASSED, Status.IGNORED)
    factors = (step for step in done if step.entry.is_second_factor)
    return [step for step in factors if step.status in let_in or step in guarding]


def _may_lack(step: Step, user: Identity) -> bool:
    try:
        return is_enrolled(step.entry, user) is False
    except LoginError:
        return True
