"""The questions that one login asks, and the answers received so far.

When a paused login resumes, the method that asked runs again from the top. It gets its earlier
answers again, in order, until it reaches a question that has no answer yet.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import attrs

from loginmod.engine.flags import Outcome
from loginmod.model import crashes
from loginmod.model.callbacks import (
    Callback,
    CallbackHandler,
    CodeCallback,
    NameCallback,
    PasswordCallback,
)
from loginmod.model.errors import (
    AccessDeniedError,
    AccountLockedError,
    AccountStateError,
    AlreadyLoggedInError,
    BadCredentialsError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    NoIdentityError,
    UnsavedValueError,
    WrongAnswerError,
)
from loginmod.model.identity import Identity
from loginmod.model.question import QUESTION_SECONDS, Question, Reply

if TYPE_CHECKING:
    from loginmod.engine.policy import Policy
    from loginmod.engine.state import LoginState, Step

#: The most questions that one login may ask.
MAX_QUESTIONS = 20
#: The key, in `LoginState.policy_data`, of the position of the factor that took the sent code.
_CODE_TAKEN_BY = "code_taken_by"
_SHORTEST_PROOF = 8


@attrs.define(repr=False, eq=False)
class Conversation:
    """The part of a login's state that is about questions. Modules ask through this."""

    handler: CallbackHandler | None = None
    #: True if the login pauses when a question cannot be answered immediately.
    can_pause: bool = False
    #: Called with a question's title before the handler is asked for its fields.
    show_title: Callable[[str], None] | None = None
    #: A cache of the results of `ask`, so that each callback is asked only once per login.
    asked: dict[Callback, str | None] = attrs.Factory(dict)
    #: The answers that must stay out of logs.
    secrets: list[str] = attrs.Factory(list)
    questions_asked: int = 0
    #: If the login sleeps between polls: the longest wait and the longest sleep, in seconds.
    wait_limits: tuple[float, float] = (QUESTION_SECONDS, QUESTION_SECONDS)
    #: Set while a module is in a method that may ask.
    turn: "Turn | None" = None

    def add_reply(self, step: "Step", question: Question, answers: dict[str, str]) -> Reply:
        reply = Reply(question, answers)
        if question.is_wait:
            # A poll gives the module nothing.
            return reply
        step.replies += (reply,)
        step.false_fails |= question.is_secret
        self.secrets += [answers[name] for name, field in question.fields.items() if field.secret]
        if question.redirect_url:
            # Any long value may be the other site's proof.
            self.secrets += [value for value in answers.values() if len(value) >= _SHORTEST_PROOF]
        return reply

    def discard_reply(self, step: "Step", reply: Reply) -> None:
        """Forget a wrong answer, so that its question is open again."""
        step.replies = tuple(kept for kept in step.replies if kept is not reply)
        self.secrets = [text for text in self.secrets if text not in reply.answers.values()]
        for callback in list(self.asked):
            if _field_for(callback, reply.question) is not None:
                del self.asked[callback]

    def forget(self) -> None:
        """Drop the handler and all answers, once the login has ended."""
        self.handler, self.can_pause, self.asked, self.secrets = None, False, {}, []

    def show(self, title: str) -> None:
        if self.show_title:
            self.show_title(title)

    # What `LoginModule` calls.

    @property
    def someone_answers(self) -> bool:
        return self.can_pause or self.handler is not None

    @property
    def can_ask(self) -> bool:
        turn = self.turn
        return self.someone_answers and turn is not None and not turn.login.is_bound_to_fail()

    @contextlib.contextmanager
    def asking(self, method: str) -> Iterator["Turn"]:
        """Wrap a question, so that its error fails the call even if the module catches it."""
        if (turn := self.turn) is None:
            raise LoginError(f"a module may call {method}() only from login() or a late hook")
        if turn.error is not None:
            raise turn.error
        try:
            yield turn
        except LoginError as error:
            turn.error = error
            raise

    def unanswered(self, question: Question) -> InputRequiredError:
        # Listeners get the error of a login that cannot pause, and must not see its secrets.
        shown = question if self.can_pause else Question(question.title, question.fields)
        return shown.as_error()

    def challenge(self, question: Question, *, takes_sent_code: bool = False) -> dict[str, str]:
        with self.asking("challenge") as turn:
            reply = turn.earlier_reply(question)
            if reply is None and takes_sent_code:
                reply = self._from_sent_code(turn, question)
            reply = reply or self._ask_now(turn, question)
            turn.deliver(reply)
            return _read(question, reply.answers)

    def _from_sent_code(self, turn: "Turn", question: Question) -> Reply | None:
        fields = list(question.fields.values())
        asks_for_code = (
            len(fields) == 1 and isinstance(fields[0], CodeCallback) and fields[0].secret
        )
        # A question that shows something, such as a key to copy, was not answered in advance.
        if not asks_for_code or question.shown or not (code := self.take_sent_code()):
            return None
        answers = _read(question, dict.fromkeys(question.fields, code))
        return self.add_reply(turn.step, question, answers)

    def take_sent_code(self) -> str | None:
        """Give the running module the code that came with the password, if it is still unused."""
        if (turn := self.turn) and (code := unused_code(turn.login)):
            turn.login.policy_data[_CODE_TAKEN_BY] = turn.step.position
            return code
        return None

    def _ask_now(self, turn: "Turn", question: Question) -> Reply:
        turn.before_asking(question)
        if (given := self._from_handler(turn, question)) is None:
            raise self.unanswered(question)
        return self.add_reply(turn.step, question, _read(question, given))

    def _from_handler(self, turn: "Turn", question: Question) -> dict[str, str] | None:
        if self.handler is None:
            return None
        self.show(question.title)
        for display in question.shown.values():
            self.handler(display)
        given = {}
        for name, field in question.fields.items():
            answer = self.handler(field)
            if answer is None or (answer == "" and isinstance(field, CodeCallback)):
                break
            given[name] = answer
        turn.after_wait()
        return given if len(given) == len(question.fields) else None

    def ask(self, callback: Callback, *, has_credentials: bool, seeks_user: bool) -> str | None:
        """`seeks_user` is true if the module can verify a user, and none is verified yet."""
        if turn := self.turn:
            follows_name, turn.asked_name = turn.asked_name, isinstance(callback, NameCallback)
            # After the login's own password, False may mean "not my user".
            if callback == PasswordCallback():
                is_login_password = follows_name or not has_credentials
            else:
                is_login_password = (
                    isinstance(callback, PasswordCallback) and follows_name and seeks_user
                )
            is_login_name = turn.asked_name and (seeks_user or callback == NameCallback())
            if not (is_login_password or is_login_name):
                # Record it even if nobody answers, or giving no PIN would do better than giving a
                # wrong one.
                turn.note_question(is_secret=callback.secret)
            if (answer := turn.earlier_answer(callback)) is not None:
                self.asked[callback] = answer
        if callback not in self.asked:
            self.asked[callback] = self._ask_handler(callback)
        return self.asked[callback]

    def _ask_handler(self, callback: Callback) -> str | None:
        turn = self.turn
        if self.handler is None or (turn and turn.login.is_bound_to_fail()):
            return None
        if turn:
            turn.before_wait(None)
        answer = self.handler(callback)
        if answer and callback.secret:
            self.secrets.append(answer)
        if turn:
            turn.after_wait()
        if answer and turn:
            turn.deliver(Reply(Question(callback.prompt, {"answer": callback}), {}))
        return answer


class Turn:
    """One call of a method that may ask: `login()`, `before_commit()` or `before_success()`."""

    #: What a question raised. It fails the call even if the module catches it.
    error: LoginError | None = None
    #: True if the latest `ask` was for a user name.
    asked_name = False
    #: True if the module has read `credentials.code`, even an empty one.
    code_was_read = False
    #: The module's latest `wait`, and whether its latest call has ended in that.
    wait: Question | None = None
    is_waiting = False
    #: When that wait ends, in a login that sleeps between its polls.
    waits_until: float | None = None

    def __init__(
        self, login: "LoginState", step: "Step", policies: "Sequence[Policy]", user: Identity | None
    ) -> None:
        self.login, self.step, self._policies = login, step, policies
        #: The user who was verified before this call.
        self.user = user
        #: The step's replies that this call has not reached yet.
        self._unreached = step.replies
        #: True if the module is called again after `wait`, and has had no new answer since.
        self.is_poll = login.is_polling(step)

    def poll(self) -> None:
        """Get ready to call the module again after its `wait`, without a pause."""
        self._unreached, self.error = self.step.replies, None
        self.is_poll, self.is_waiting = True, False

    def earlier_reply(self, question: Question) -> Reply | None:
        """Find the reply to a question that the module asked before the pause."""
        unreached = self._unreached
        same_fields = [
            n for n, reply in enumerate(unreached) if reply.question.has_fields_of(question)
        ]
        if not same_fields:
            return None
        # A title may include the time or a count, so it has to match only when several questions
        # have the same fields.
        same_title = [n for n in same_fields if unreached[n].question.title == question.title]
        if len(same_fields) > 1 and not same_title:
            raise LoginError("questions with the same fields need titles that do not change")
        index = (same_title or same_fields)[0]
        # The module has skipped the questions before this one, and will not come back to them.
        self._unreached = unreached[index + 1 :]
        return unreached[index]

    def earlier_answer(self, callback: Callback) -> str | None:
        """Return the answer from `resume` for a module that raised `InputRequiredError` itself."""
        for reply in reversed(self._unreached):
            if (name := _field_for(callback, reply.question)) is not None:
                self.deliver(reply)
                return reply.answers[name]
        return None

    def before_asking(self, question: Question) -> None:
        """Count a new question. Raise `LoginError` if it may not be asked."""
        conversation = self.login.conversation
        if self.login.is_bound_to_fail():
            raise NoIdentityError("the login is refused already, so the user is not asked")
        self.before_wait(question)
        conversation.questions_asked += 1
        if conversation.questions_asked > MAX_QUESTIONS:
            raise LoginError(f"the login is over the limit of {MAX_QUESTIONS} questions")

    def before_wait(self, question: Question | None) -> None:
        for policy in self._policies:
            policy.before_wait(self.login, question)

    def after_wait(self) -> None:
        for policy in self._policies:
            policy.after_wait(self.login)

    def deliver(self, reply: Reply) -> None:
        """Mark an answer as seen by the module. A policy may withhold a new one by raising."""
        if not reply.new:
            return
        try:
            for policy in self._policies:
                policy.before_answer(self.login, reply.question)
        except LoginError as error:
            self.error = error
            raise
        reply.new, self.is_poll, self.waits_until = False, False, None

    def note_question(self, *, is_secret: bool) -> None:
        """Record that the module checks an answer, so that its False may be a wrong one."""
        if is_secret or self.login.domain.edition.false_after_question_fails:
            self.step.false_fails |= not self.login.is_bound_to_fail()

    def outcome(self, outcome: Outcome) -> Outcome:
        """Return what the call's outcome counts as, given the questions that it asked."""
        # A module that catches the error must not get past a question that nobody answered.
        if self.error is not None:
            return self.error
        if outcome is False and self.step.replies:
            self.note_question(is_secret=False)
        if outcome is False and self.step.false_fails:
            # Otherwise a module that ends with `return answer == pin` would let a wrong PIN in.
            reason = "login() returned False after asking for a secret or for another proof"
            return BadCredentialsError(reason=reason)
        if isinstance(outcome, WrongAnswerError):
            # When a module raises this, it is rejecting an answer, not asking a new question.
            return BadCredentialsError(reason=outcome.reason)
        if isinstance(outcome, InputRequiredError):
            try:
                self.before_asking(Question.asked_by(outcome))
            except LoginError as error:
                return error
        return outcome


def unused_code(login: "LoginState") -> str | None:
    """Return the one-time code that came with the password, unless a factor has used it."""
    if (position := login.policy_data.get(_CODE_TAKEN_BY)) is not None:
        # An optional factor that refused the code leaves it to the next one.
        taker = login.steps[position]
        if taker.passed or position == login.position:
            return None
    code = getattr(login.credentials, "code", None)
    return code if isinstance(code, str) else None


def allows_another_answer(error: LoginError, question: Question) -> bool:
    """True if the user may answer the question again after this error."""
    if isinstance(error, AccountLockedError) and error.retry_after:
        return True
    if question.is_answered_elsewhere:
        return isinstance(error, DirectoryUnavailableError)
    final = (AccessDeniedError, AccountStateError, AlreadyLoggedInError, UnsavedValueError)
    return not isinstance(error, final) and not crashes.is_crash(error)


def _read(question: Question, given: dict[str, str]) -> dict[str, str]:
    try:
        return question.read(given)
    except ValueError as error:
        raise BadCredentialsError(reason=str(error)) from None


def _field_for(callback: Callback, question: Question) -> str | None:
    """Return the name of the field that answers `ask(callback)`, or None."""
    for name, field in question.fields.items():
        both_codes = isinstance(callback, CodeCallback) and isinstance(field, CodeCallback)
        if both_codes or field.prompt == callback.prompt:
            return name
    return None
