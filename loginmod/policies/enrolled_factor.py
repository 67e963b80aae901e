"""Failing a second factor that returns False for a user who has it."""

from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Step
from loginmod.model.errors import BadCredentialsError, LoginError


class EnrolledFactor(Policy):
    """Otherwise a factor that asks nothing, and ends in `return approved`, would be ignored."""

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        turn, is_helper = login.conversation.turn, not step.entry.traits.proves_identity
        if not (
            outcome is False and login.phase is Phase.LOGIN and is_helper and turn and turn.user
        ):
            return outcome
        try:
            is_enrolled = step.entry.is_enrolled(turn.user)
        except LoginError as error:
            return error
        reason = "login() returned False for a user who has this factor"
        return BadCredentialsError(reason=reason) if is_enrolled else outcome
