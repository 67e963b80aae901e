"""The loop that takes a login through its phases.

One login has three layers:

- `LoginState` is the record. It calls no module, and a pause saves it.
- `LoginRun`, here, advances that record. It calls the modules and the policies, which do any I/O.
- `ManagedLogin`, in the manager, adds events and a session. `ResumableLogin` also stores pauses.
"""

import copy
import enum
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, NoReturn

from loginmod.engine import identity_rules, one_of
from loginmod.engine.calls import ModuleCalls
from loginmod.engine.changes import Checkpoint
from loginmod.engine.conversation import allows_another_answer
from loginmod.engine.domain import credentials_type
from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Pause, Phase, Status, Step, Vote
from loginmod.engine.walk import Walk, commit
from loginmod.model.advice import advise_on_reply
from loginmod.model.crashes import call_all
from loginmod.model.errors import InputRequiredError, LoginError, PasswordRefusedError
from loginmod.model.identity import Identity
from loginmod.model.question import Question, Reply
from loginmod.model.subject import checkpoint
from loginmod.model.trace import Trace

#: The phases of a whole login. A caller that only verifies a user leaves some out.
ALL_PHASES = tuple(phase for phase in Phase if phase < Phase.DONE)
#: The phases that belong to the policies, and the method of `Policy` that each calls.
_POLICY_METHODS = {
    Phase.CHECK: "check",
    Phase.AUTHORISE: "authorise",
    Phase.CONFIRM: "confirm",
    Phase.ADMIT: "admit",
}
_HOOKS = {Phase.BEFORE_COMMIT: "before_commit", Phase.BEFORE_SUCCESS: "before_success"}
#: The most calls to a hook that keeps refusing new passwords. A handler may give the same one for
#: ever.
_HOOK_TRIES = 3


class Done(NamedTuple):
    """Every phase has passed."""

    user: Identity | None


class WaitReason(enum.Enum):
    NEW_QUESTION = enum.auto()
    #: The module has been polled, and has called `wait` again.
    STILL_WAITING = enum.auto()
    #: The module has refused the answer, or could not check it. The same question is open again.
    ANSWER_FAILED = enum.auto()
    #: A policy has refused the request in CHECK, so no module has seen the answer.
    ANSWER_NOT_TRIED = enum.auto()


class Ask(NamedTuple):
    """The login is WAITING. The caller must save it and forget its secrets, or else abort it."""

    why: WaitReason
    error: LoginError


class Refused(NamedTuple):
    """The login is ABORTED."""

    error: LoginError


class _MustWait(Exception):
    """Leaves a phase at once. Unlike a `LoginError`, the flags do not count it as a failure."""

    def __init__(self, ask: Ask) -> None:
        self.ask = ask


class _FailedAnswer(NamedTuple):
    """A module failed on the answer with which the login was resumed, and may accept another."""

    position: int
    answer: Reply
    error: LoginError
    # The login as it was just after that failure.
    checkpoint: Checkpoint
    steps: list[Step]
    groups: dict[str, Vote | Checkpoint]
    called: frozenset[int]


class LoginRun:
    """A login's state, together with the instances of its modules in this process."""

    def __init__(self, state: LoginState, trace: Trace | None = None) -> None:
        self.state, self.calls = state, ModuleCalls(state, trace or Trace())
        self._policies: Sequence[Policy] = ()
        self._failed_answer: _FailedAnswer | None = None
        self._restore_subject = checkpoint(state.subject)

    def answer(self, answers: dict[str, str]) -> None:
        """Give a restored login the answers that it waits for. Call `advance` next."""
        state, pause = self.state, self._pause()
        step = state.steps[pause.position]
        state.answer = state.conversation.add_reply(step, pause.question, answers)

    def choose(self, alternative: str) -> None:
        """Have a restored login ask for another second factor instead. Call `advance` next."""
        one_of.switch(self.state, self.state.steps[self._pause().position], alternative)

    def _pause(self) -> Pause:
        if self.state.pause is None:
            raise ValueError("the login is not waiting")
        return self.state.pause

    def advance(
        self, policies: Sequence[Policy], phases: Sequence[Phase] = ALL_PHASES
    ) -> Done | Ask | Refused:
        """Take the login as far as it can go. An interrupt, such as `SystemExit`, aborts it."""
        state = self.state
        if refusal := state.domain.refusal_of(credentials_type(state.credentials)):
            # No module has been called, so none is told to abort.
            state.phase = Phase.ABORTED
            return Refused(refusal)
        self._policies = policies
        try:
            result = self._go_through(phases)
        except LoginError as error:
            self.abort()
            return Refused(error)
        except BaseException:
            self.abort()
            raise
        finally:
            self._policies = ()
        if isinstance(result, Ask):
            state.phase = Phase.WAITING
        elif Phase.COMMIT in phases:
            state.phase = Phase.DONE
            state.forget_secrets()
        else:
            # The caller wanted to know the user, and not to log them in.
            self.abort()
        return result

    def _go_through(self, phases: Sequence[Phase]) -> Done | Ask:
        state = self.state
        try:
            # A resumed login starts from the top too. The policies are asked again, and the modules
            # go on from the call that asked the question.
            for phase in phases:
                state.phase = phase
                if method := _POLICY_METHODS.get(phase):
                    for policy in self._policies:
                        getattr(policy, method)(state)
                elif state.pause is None or not state.finished_before_pause(phase):
                    self._call_modules(phase)
        except _MustWait as wait:
            self._stop_policies(wait.ask.error)
            return wait.ask
        except BaseException as error:
            self._stop_policies(error)
            if state.phase is Phase.CHECK and state.pause and isinstance(error, LoginError):
                return Ask(WaitReason.ANSWER_NOT_TRIED, error)
            raise
        return Done(state.identity)

    def _stop_policies(self, error: BaseException) -> None:
        call_all(functools.partial(each.stop, self.state, error) for each in self._policies)

    def _call_modules(self, phase: Phase) -> None:
        # If this phase fails after a module rejected the answer, ask again instead of refusing.
        self._failed_answer = None
        try:
            self._MODULE_PHASES[phase](self)
        except LoginError:
            if self._failed_answer is None:
                raise
            self._ask_again(self._failed_answer)

    # The phases that call modules.

    def _login(self) -> None:
        state = self.state
        Walk(state, self.calls, self._policies, self._after_failure).login()
        # If an answer was rejected, the stack has passed without it, so do not ask again.
        self._give_up_answer()
        identity_rules.check_same_user(state.subject.identity, state.identity)

    def _hooks(self) -> None:
        """Call the hook of each module that passed. An error refuses, whatever the flag."""
        state, hook = self.state, _HOOKS[self.state.phase]
        waited_at = state.pause.position if state.pause and state.pause.phase is state.phase else -1
        for step in state.steps:
            if step.position < waited_at or not self.calls.needs_call(step, hook):
                continue
            state.position = step.position
            if step.position != waited_at:
                # Its earlier replies were for another method.
                step.replies = ()
            if isinstance(outcome := self._call_hook(step, hook), LoginError):
                self._after_failure(step, outcome)
                raise outcome

    def _call_hook(self, step: Step, hook: str) -> Outcome:
        outcome = self.calls.hook(step, hook, self._policies)
        for _ in range(_HOOK_TRIES - 1):
            if not isinstance(outcome, PasswordRefusedError) or self._answer_to(step):
                break
            # There is no paused question to reopen, so let the hook ask anew.
            self.state.conversation.show(outcome.public_message)
            step.replies = ()
            outcome = self.calls.hook(step, hook, self._policies)
        return outcome

    def _commit(self) -> None:
        state, subject = self.state, self.state.subject
        subject.identity = state.identity or subject.identity
        commit(state, self.calls)
        subject.logins[state.domain.name] = state.login_id
        for policy in self._policies:
            policy.after_commit(state)

    def _after_success(self) -> None:
        self.calls.after_success()

    _MODULE_PHASES: ClassVar[dict[Phase, Callable[["LoginRun"], None]]] = {
        Phase.LOGIN: _login,
        Phase.BEFORE_COMMIT: _hooks,
        Phase.COMMIT: _commit,
        Phase.BEFORE_SUCCESS: _hooks,
        Phase.AFTER_SUCCESS: _after_success,
    }

    # Questions. The same code serves `login()` and the hooks.

    def _after_failure(self, step: Step, error: LoginError) -> bool:
        """Return True if the module failed on the user's answer, and the user may give another.

        If the error is a question and the login can pause, leave the phase with `_MustWait`.
        """
        state, answer = self.state, self._answer_to(step)
        # The latest reply may also be a code that came with the password.
        if reply := answer or (step.replies[-1] if step.replies else None):
            advise_on_reply(error, reply, has_user=state.identity is not None)
        if not state.conversation.can_pause:
            return False
        if isinstance(error, InputRequiredError):
            self._give_up_answer()
            error.alternatives = state.alternatives_to(step) if state.phase is Phase.LOGIN else ()
            question = Question.asked_by(error)
            goes_on = question.is_wait and state.is_polling(step)
            why = WaitReason.STILL_WAITING if goes_on else WaitReason.NEW_QUESTION
            self._wait(step, question, Ask(why, error))
        if not (answer and allows_another_answer(error, answer.question)):
            return False
        self._failed_answer = _FailedAnswer(
            step.position,
            answer,
            error,
            Checkpoint.of(state),
            list(map(copy.copy, state.steps)),
            dict(state.groups),
            frozenset(self.calls.instances),
        )
        # This failure may fail a group. Do not abort its members yet, since they are needed if the
        # question is asked again.
        self.calls.postponed_aborts = []
        return True

    def _give_up_answer(self) -> None:
        if self._failed_answer:
            self._failed_answer = None
            self.calls.abort_postponed()

    def _answer_to(self, step: Step) -> Reply | None:
        """Return the answer with which the login was resumed, if it is for this step's call."""
        state, pause = self.state, self.state.pause
        if pause is None or pause.position != step.position:
            return None
        # An answer to `login()` is not for a hook. But `before_success` may use an answer to
        # `before_commit`, such as a new password.
        if pause.phase is Phase.LOGIN and state.phase is not Phase.LOGIN:
            return None
        return state.answer

    def _ask_again(self, failed: _FailedAnswer) -> NoReturn:
        """Go back to just before the answer that failed, and wait for another."""
        state, self.calls.postponed_aborts = self.state, None
        # After an optional or sufficient module, the later ones have run. They will run again.
        for position in sorted(self.calls.instances.keys() - failed.called):
            self.calls.start_over(state.steps[position])
        state.steps, state.groups = failed.steps, failed.groups
        failed.checkpoint.restore(state)
        step = state.steps[failed.position]
        state.conversation.discard_reply(step, failed.answer)
        self._wait(step, failed.answer.question, Ask(WaitReason.ANSWER_FAILED, failed.error))

    def _wait(self, step: Step, question: Question, ask: Ask) -> NoReturn:
        state = self.state
        if state.phase is Phase.LOGIN:
            # Its `login()` ended in an error, but will be called again.
            step.status, step.error = Status.STARTED, None
        state.position = step.position
        for policy in self._policies:
            policy.before_wait(state, question)
        state.pause = Pause(state.phase, step.position, question)
        raise _MustWait(ask)

    # The ends of a login.

    def abort(self) -> None:
        """Have every module undo its work, and put the subject back as it was."""
        self.state.phase = Phase.ABORTED
        try:
            self.calls.abort_postponed()
            for step in self.state.steps:
                self.calls.end(step, "abort")
        finally:
            self._restore_subject()
            self.state.forget_secrets()

    def logout(self) -> None:
        """Log out of every module, then raise the first error from a required or requisite one."""
        state, errors = self.state, []

        def log_out(step: Step) -> None:
            error = self.calls.end(step, "logout")
            if error is not None and step.slot.must_pass:
                errors.append(error)

        try:
            # An interrupt in one module is raised only after the others have logged out.
            call_all(functools.partial(log_out, step) for step in state.steps)
        finally:
            state.subject.logins.pop(state.domain.name, None)
            if not state.subject.logins:
                state.subject.identity = None
        if errors:
            raise errors[0]
