"""Treating a one-time code that came with the password like the answer to a question."""

from loginmod.engine.conversation import Turn
from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Step
from loginmod.model.errors import InputRequiredError, LoginError


class SentCode(Policy):
    """If a module reads `credentials.code` and returns False, the code was wrong."""

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        turn = login.conversation.turn
        if not (turn and turn.code_was_read and login.phase is Phase.LOGIN):
            return outcome
        # A module that pauses may keep its verdict on the code, and return False after the resume.
        is_undecided = outcome is False or isinstance(outcome, InputRequiredError)
        try:
            if is_undecided and _must_accept_code(turn):
                turn.note_question(is_secret=True)
        except LoginError as error:
            # `is_enrolled` failed, so the module may neither be ignored nor pause.
            return error
        return turn.outcome(outcome) if outcome is False else outcome


def _must_accept_code(turn: Turn) -> bool:
    """True if this module, having read the code, may no longer ask to be ignored."""
    if turn.user is not None and turn.step.entry.is_second_factor:
        has_factor = turn.step.entry.is_enrolled(turn.user)
        if has_factor is not None:
            return has_factor
    # The module does not say whom it applies to. If no code came, it has compared nothing and is
    # ignored. Edition 2 fails a helper even then, since ignoring it lets a password alone in.
    login, is_helper = turn.login, not turn.step.entry.traits.proves_identity
    is_strict = is_helper and login.domain.edition.false_after_question_fails
    return is_strict or bool(getattr(login.credentials, "code", None))
