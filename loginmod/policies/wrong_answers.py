"""Limiting a user's wrong answers to a module's questions, from all addresses together."""

import attrs

from loginmod.checks.counters import Attempt, Counter, address_key
from loginmod.checks.lockout import BruteForceCheck
from loginmod.contracts.check import LoginRequest
from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Step
from loginmod.model.errors import (
    AccessDeniedError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    PasswordRefusedError,
    was_a_guess,
)
from loginmod.model.identity import Identity
from loginmod.model.limit import IN_A_ROW
from loginmod.model.question import Question
from loginmod.model.text import skeleton


class WrongAnswers(Policy):
    """Each module, and each of its hooks, has its own count.

    Otherwise passing an easy question would clear the wrong guesses at a code.
    """

    def __init__(self, options: BruteForceCheck.Options, request: LoginRequest) -> None:
        self._options, self._request = options, request
        #: The question whose answer a module is checking now, and that attempt.
        self._open: tuple[Question, Attempt] | None = None

    def before_answer(self, login: LoginState, question: Question) -> None:
        # Several answers in one call of a module are one attempt.
        attempt = self._open[1] if self._open else self._begin_attempt(login)
        self._open = question, attempt

    def before_wait(self, login: LoginState, question: Question | None) -> None:
        # A module that asks again, or offers an alternative, never raises for a wrong answer, so
        # count one here. If the answer was right after all, the module's pass clears the count.
        if self._open and question and _repeats(question, self._open[0]):
            self._end_attempt(right=False)

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        if self._open:
            self._end_attempt(_was_right(self._open[0], outcome))
        elif (turn := login.conversation.turn) and turn.is_poll and not turn.error:
            return self._count_verdict(login, outcome)
        return outcome

    def _count_verdict(self, login: LoginState, outcome: Outcome) -> Outcome:
        """Count the approval or refusal that ends a wait as an answer. Other polls do not count."""
        if isinstance(outcome, DirectoryUnavailableError | InputRequiredError):
            return outcome
        try:
            self._begin_attempt(login).leave(outcome is True)
        except LoginError as error:
            # Keep the module's own refusal, because this error would leave the login waiting.
            return error if outcome is True else outcome
        return outcome

    def stop(self, login: LoginState, error: BaseException) -> None:
        # An attempt is still open only if the module was interrupted.
        self._end_attempt(right=False)

    def _begin_attempt(self, login: LoginState) -> Attempt:
        # The running module may have set the identity to anything.
        request, user = self._request, login.identity
        name = user.user_id if isinstance(user, Identity) else request.username
        what = f"this user's answers to module {login.position + 1}"
        if login.phase is not Phase.LOGIN:
            what += f" in {login.phase.name.lower()}()"
        recent = Counter(
            what,
            self._options,
            request.domain,
            # Without a name, one count for everybody would let one visitor lock all others out.
            user=f"\0{request.via}" if name is None else skeleton(name),
            address=address_key(request.client.ip) if name is None else None,
            clears_on_success=True,
            subject=name if isinstance(user, Identity) and user.case_sensitive else None,
        )
        in_a_row = attrs.evolve(
            recent, what=f"{what} in a row", limit=IN_A_ROW, keeps_failures=True
        )
        attempt = Attempt(self._options.store, [recent, in_a_row], request.id, name)
        attempt.enter()
        return attempt

    def _end_attempt(self, right: bool | None) -> None:
        attempt, self._open = self._open, None
        if attempt:
            attempt[1].leave(right)


def _was_right(question: Question, outcome: Outcome) -> bool | None:
    """Return whether the module accepted the answer, or None if it does not count as a guess."""
    if outcome is True:
        return True
    if isinstance(outcome, DirectoryUnavailableError | AccessDeniedError) and was_a_guess(outcome):
        return False
    if isinstance(outcome, InputRequiredError | DirectoryUnavailableError | PasswordRefusedError):
        return None
    # A user may answer "not now" or "I do not accept" at every login.
    declined = outcome is False or isinstance(outcome, AccessDeniedError)
    return None if declined and not question.is_secret else False


def _repeats(question: Question, previous: Question) -> bool:
    """True if asking this question may mean that the answer to the previous one was wrong."""
    is_same = question.title == previous.title and question.has_fields_of(previous)
    return is_same or previous.is_secret
