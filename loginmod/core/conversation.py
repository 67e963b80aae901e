"""The questions that one login asks, and the answers received so far.

When a paused login resumes, the module that asked runs `login()` again from the top. It gets its
earlier answers again, in order, until it reaches a question that has no answer yet.
"""

from collections.abc import Callable
from typing import Protocol

import attrs

from loginmod.core.callbacks import (
    Callback,
    CallbackHandler,
    CodeCallback,
    NameCallback,
    PasswordCallback,
)
from loginmod.core.errors import (
    AccessDeniedError,
    BadCredentialsError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    NoIdentityError,
    PasswordRefusedError,
    WrongAnswerError,
)
from loginmod.core.flags import Outcome
from loginmod.core.question import Question

#: The most questions that one login may ask.
MAX_QUESTIONS = 20


class AnswerLimit(Protocol):
    """Limits how many wrong answers a module may be given."""

    def admit(self, position: int, hook: str | None) -> None:
        """Called before the module at this position gets an answer. Raise to withhold it.

        Each of a module's late hooks has its own count. Otherwise passing an easy question in
        `login()` would clear the wrong guesses at a code that a hook asks for.
        """

    def settle(self, right: bool | None) -> None:
        """Record whether the module accepted the answer. None means that this is not known."""


@attrs.define(repr=False)
class Reply:
    question: Question
    answers: dict[str, str]
    #: True until the module has received this reply.
    new: bool = True


@attrs.define(repr=False)
class _Turn:
    """One call of one module's `login()`."""

    position: int
    #: Returns True if the login will be refused whatever the user answers.
    is_bound_to_fail: Callable[[], bool]
    #: The module's replies that this call has not reached yet.
    ahead: list[Reply]
    #: The late hook's name, or None in `login()`.
    hook: str | None
    #: The question whose new answer the module is checking. `AnswerLimit.settle` must be called
    #: with the result.
    judging: Question | None = None
    #: What `challenge` raised. It fails the call even if the module catches it.
    error: LoginError | None = None
    #: True if the latest `ask` was for a user name.
    asked_name: bool = False


@attrs.define(repr=False, eq=False)
class Conversation:
    handler: CallbackHandler | None = None
    #: True if the login pauses when a question cannot be answered immediately.
    can_pause: bool = False
    limit: AnswerLimit | None = None
    #: Called with a question's title before the handler is asked for its fields.
    show_title: Callable[[str], None] | None = None
    #: A cache of the results of `ask`, so that each callback is asked only once per login.
    asked: dict[Callback, str | None] = attrs.Factory(dict)
    #: The replies for each module that has not finished `login()`, by its position in the stack.
    replies: dict[int, list[Reply]] = attrs.Factory(dict)
    #: The answers that must stay out of logs.
    secrets: list[str] = attrs.Factory(list)
    #: The positions of the modules that have asked for a secret other than the login's password.
    asked_for_secret: set[int] = attrs.Factory(set)
    questions_asked: int = 0
    _turn: _Turn | None = None

    def add_reply(self, position: int, question: Question, answers: dict[str, str]) -> Reply:
        reply = Reply(question, answers)
        self.replies.setdefault(position, []).append(reply)
        self.secrets += [answers[name] for name, field in question.fields.items() if field.secret]
        if question.is_secret:
            self.asked_for_secret.add(position)
        return reply

    def forget(self) -> None:
        """Drop the handler and all answers, once the login has ended."""
        self.handler, self.limit, self.can_pause = None, None, False
        self.asked, self.replies, self.secrets = {}, {}, []

    def take_back(self, position: int, reply: Reply) -> None:
        """Forget a wrong answer, so that its question is open again."""
        self.replies[position] = [kept for kept in self.replies[position] if kept is not reply]
        self.secrets = [text for text in self.secrets if text not in reply.answers.values()]
        for callback in list(self.asked):
            if _field_for(callback, reply.question) is not None:
                del self.asked[callback]

    def begin_turn(
        self, position: int, is_bound_to_fail: Callable[[], bool], hook: str | None = None
    ) -> None:
        self._turn = _Turn(position, is_bound_to_fail, list(self.replies.get(position, ())), hook)

    def outcome_of_turn(self, outcome: Outcome) -> Outcome:
        """Return the call's effective outcome, taking into account the questions that it asked."""
        if (turn := self._turn) is None:
            return outcome
        # A module that catches the error must not get past a question that nobody answered.
        if turn.error is not None:
            return turn.error
        if outcome is False and turn.position in self.asked_for_secret:
            # Otherwise a module that ends with `return answer == pin` would let a wrong PIN in.
            return BadCredentialsError(reason="login() returned False after asking for a secret")
        if isinstance(outcome, WrongAnswerError):
            # When a module raises this, it is rejecting an answer, not asking a new question.
            return BadCredentialsError(reason=outcome.reason)
        if isinstance(outcome, InputRequiredError):
            try:
                self._check_may_ask(turn, Question.asked_by(outcome))
            except LoginError as error:
                return error
        return outcome

    def end_turn(self, outcome: Outcome | None) -> None:
        """End the turn and tell `limit` its result. `outcome` is None for an interrupted call."""
        turn, self._turn = self._turn, None
        if turn is None or turn.judging is None or self.limit is None:
            return
        declined = outcome is False or isinstance(outcome, AccessDeniedError)
        if outcome is True:
            self.limit.settle(True)
        elif isinstance(
            outcome, InputRequiredError | DirectoryUnavailableError | PasswordRefusedError
        ):
            self.limit.settle(None)
        elif declined and not turn.judging.is_secret:
            # An answer such as "not now" or "I do not accept" is not a wrong guess. A user may give
            # it at every login.
            self.limit.settle(None)
        else:
            self.limit.settle(False)

    def challenge(self, question: Question) -> dict[str, str]:
        if (turn := self._turn) is None:
            raise LoginError("a module may call challenge() only from login() or a late hook")
        if turn.error is not None:
            raise turn.error
        try:
            reply = _next_reply(turn, question) or self._ask_now(turn, question)
            self._hand_over(turn, reply)
            return _read(question, reply.answers)
        except LoginError as error:
            turn.error = error
            raise

    @property
    def can_ask(self) -> bool:
        someone_answers = self.can_pause or self.handler is not None
        return someone_answers and self._turn is not None and not self._turn.is_bound_to_fail()

    def note_secret(self) -> None:
        """Record that the running module checks a secret, so that its False is a wrong answer."""
        if self._turn and not self._turn.is_bound_to_fail():
            self.asked_for_secret.add(self._turn.position)

    def ask(self, callback: Callback, *, has_credentials: bool, seeks_user: bool) -> str | None:
        """`seeks_user` is true if the module can verify a user, and none is verified yet."""
        follows_name = False
        if turn := self._turn:
            follows_name, turn.asked_name = turn.asked_name, isinstance(callback, NameCallback)
        # After the login's own password, False may mean "not my user".
        if callback == PasswordCallback():
            is_own_password = follows_name or not has_credentials
        else:
            is_own_password = isinstance(callback, PasswordCallback) and follows_name and seeks_user
        if callback.secret and not is_own_password:
            # Even if nobody answers. Otherwise giving no PIN would do better than a wrong one.
            self.note_secret()
        if (answer := self._replied(callback)) is not None:
            self.asked[callback] = answer
        if callback not in self.asked:
            self.asked[callback] = self._ask_handler(callback)
        return self.asked[callback]

    def _replied(self, callback: Callback) -> str | None:
        """Return the answer from `resume` for a module that raised `InputRequiredError` itself."""
        if (turn := self._turn) is None:
            return None
        for reply in reversed(turn.ahead):
            if (name := _field_for(callback, reply.question)) is not None:
                self._hand_over(turn, reply)
                return reply.answers[name]
        return None

    def _ask_handler(self, callback: Callback) -> str | None:
        turn = self._turn
        if self.handler is None or (turn and turn.is_bound_to_fail()):
            return None
        answer = self.handler(callback)
        if answer and callback.secret:
            self.secrets.append(answer)
        if answer and turn:
            self._hand_over(turn, Reply(Question(callback.prompt, {"answer": callback}), {}))
        return answer

    def _ask_now(self, turn: _Turn, question: Question) -> Reply:
        self._check_may_ask(turn, question)
        if (given := self._from_handler(question)) is None:
            # Listeners get the error of a login that cannot pause, and must not see its secrets.
            unanswered = question if self.can_pause else Question(question.title, question.fields)
            raise unanswered.as_error()
        return self.add_reply(turn.position, question, _read(question, given))

    def _from_handler(self, question: Question) -> dict[str, str] | None:
        if self.handler is None:
            return None
        if self.show_title:
            self.show_title(question.title)
        for display in question.shown.values():
            self.handler(display)
        given = {}
        for name, field in question.fields.items():
            answer = self.handler(field)
            if answer is None or (answer == "" and isinstance(field, CodeCallback)):
                return None
            given[name] = answer
        return given

    def _check_may_ask(self, turn: _Turn, question: Question) -> None:
        if turn.is_bound_to_fail():
            raise NoIdentityError("the login is refused already, so the user is not asked")
        if self.limit and turn.judging and _repeats(question, turn.judging):
            # A module that asks again, or offers an alternative, never raises for a wrong answer,
            # so count one here. If the answer was right after all, the count is cleared when the
            # module passes.
            turn.judging = None
            self.limit.settle(False)
        self.questions_asked += 1
        if self.questions_asked > MAX_QUESTIONS:
            raise LoginError(f"the login is over the limit of {MAX_QUESTIONS} questions")

    def _hand_over(self, turn: _Turn, reply: Reply) -> None:
        if not reply.new:
            return
        if self.limit and turn.judging is None:
            try:
                self.limit.admit(turn.position, turn.hook)
            except LoginError as error:
                turn.error = error
                raise
        reply.new, turn.judging = False, reply.question


def _read(question: Question, given: dict[str, str]) -> dict[str, str]:
    try:
        return question.read(given)
    except ValueError as error:
        raise BadCredentialsError(reason=str(error)) from None


def _next_reply(turn: _Turn, question: Question) -> Reply | None:
    """Find the reply to a question that the module asked before the pause."""
    same_fields = [
        index for index, reply in enumerate(turn.ahead) if reply.question.has_fields_of(question)
    ]
    if not same_fields:
        return None
    # A title may include the time or a count, so it has to match only when several questions have
    # the same fields.
    same_title = [
        index for index in same_fields if turn.ahead[index].question.title == question.title
    ]
    if len(same_fields) > 1 and not same_title:
        raise LoginError("questions with the same fields need titles that do not change")
    index = (same_title or same_fields)[0]
    reply = turn.ahead[index]
    # The module has skipped the questions before this one, and will not come back to them.
    del turn.ahead[: index + 1]
    return reply


def _repeats(question: Question, previous: Question) -> bool:
    """True if asking this question may mean that the answer to the previous one was wrong."""
    is_same = question.title == previous.title and question.has_fields_of(previous)
    return is_same or previous.is_secret


def _field_for(callback: Callback, question: Question) -> str | None:
    """Return the name of the field that answers `ask(callback)`, or None."""
    for name, field in question.fields.items():
        both_codes = isinstance(callback, CodeCallback) and isinstance(field, CodeCallback)
        if both_codes or field.prompt == callback.prompt:
            return name
    return None
