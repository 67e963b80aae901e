"""Refusing a login whose user enrols a second factor while the login waits for an answer.

That factor's turn is over, so the login would go on without it. The user signs in again.
"""

from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Status, Step
from loginmod.model.errors import AccessDeniedError, LoginError
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase
from loginmod.model.question import Question
from loginmod.policies.credential_change import guards

#: Keys in `LoginState.policy_data`: the positions of the factors that the user lacked before the
#: latest wait, and the name of one that they had after it.
_LACKING, _NEW = "lacking_factors", "new_factor"


class LateEnrolment(Policy):
    """Compares the user's factors before and after each wait.

    It is not enough to look only afterwards, because a factor may skip a user who has it, and a
    login may enrol its own user.
    """

    def before_wait(self, login: LoginState, question: Question | None) -> None:
        lacking = set()
        if login.conversation.turn is None:
            # No module is asking anew, as after a wrong answer, so this continues the earlier wait.
            lacking = set(login.policy_data.get(_LACKING, ()))
        if user := _user_of(login):
            lacking |= {step.position for step in _relied_on(login) if _may_lack(step, user)}
        login.policy_data[_LACKING] = sorted(lacking)

    def check(self, login: LoginState) -> None:
        # An outage here leaves the login waiting, so the user can answer again.
        if login.pause:
            self.after_wait(login)

    def after_wait(self, login: LoginState) -> None:
        data, user = login.policy_data, _user_of(login)
        if _LACKING not in data:
            data[_LACKING] = _assumed_lacking(login)
        if user is None or _NEW in data:
            return
        for entry in (login.steps[position].entry for position in data[_LACKING]):
            # This is set first, so that an error in `is_enrolled` cannot hide a new factor.
            data[_NEW] = entry.name
            if entry.is_enrolled(user):
                return
            del data[_NEW]

    def after_commit(self, login: LoginState) -> None:
        if any(step.changes_credentials and step.entry.is_second_factor for step in login.steps):
            # The commit has stored a factor of this login's own.
            login.policy_data[_LACKING] = []

    # Refuse in whichever of the next three methods is called first. One alone is not enough, since
    # an optional module's failure would not end the login.

    def before_answer(self, login: LoginState, question: Question) -> None:
        _refuse_new_factor(login)

    def authorise(self, login: LoginState) -> None:
        _refuse_new_factor(login)

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        # A hook may go on although its handler gave no answer.
        if outcome is True and login.phase is not Phase.LOGIN:
            _refuse_new_factor(login)
        return outcome


def _refuse_new_factor(login: LoginState) -> None:
    if (factor := login.policy_data.get(_NEW)) and (user := _user_of(login)):
        error = AccessDeniedError(
            reason=f"{user.user_id!r} enrolled in {factor} while this login waited for an answer, "
            "or that could not be ruled out"
        )
        error.public_message = phrase("Your account has a new second factor. Please sign in again.")
        raise error


def _user_of(login: LoginState) -> Identity | None:
    # A running module may have set the identity to anything.
    turn = login.conversation.turn
    return turn.user if turn else login.identity


def _relied_on(login: LoginState) -> list[Step]:
    """Return the factors that have had their turn, and that the user would have had to pass."""
    done = login.steps[: login.position] if login.phase is Phase.LOGIN else login.steps
    guarding, let_in = guards(login), (Status.PASSED, Status.IGNORED)
    # A `one_of` that let in a user with no factor would have asked for any of its members.
    groups = [step.slot.factor_group for step in done if step.status is Status.IGNORED]
    guarding += [step for group in groups if group for step in login.steps_in(group)]
    factors = (step for step in done if step.entry.is_second_factor)
    return [step for step in factors if step.status in let_in or step in guarding]


def _may_lack(step: Step, user: Identity) -> bool:
    try:
        return not step.entry.is_enrolled(user)
    except LoginError:
        return not step.passed


def _assumed_lacking(login: LoginState) -> list[int]:
    """If an earlier release paused the login, assume that the user lacked each unused factor."""
    passed = {step.entry.acting.name for step in login.steps if step.passed}
    unused = (step for step in _relied_on(login) if step.status in (Status.IGNORED, Status.SKIPPED))
    return [step.position for step in unused if step.entry.acting.name not in passed]
