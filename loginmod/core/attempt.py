"""The two-phase run of a stack."""

import functools
import logging
from collections.abc import Callable, Collection, Iterator
from types import TracebackType
from typing import NamedTuple, Self

from loginmod.core import crashes, escapes
from loginmod.core.conversation import Reply
from loginmod.core.domain import Domain, credentials_type
from loginmod.core.errors import (
    AccessDeniedError,
    AccountLockedError,
    AccountStateError,
    AlreadyLoggedInError,
    InputRequiredError,
    LoginError,
    PasswordRefusedError,
    UnsupportedCredentialsError,
)
from loginmod.core.flags import RULES, Flag, Outcome, decide
from loginmod.core.identity import Identity
from loginmod.core.module import LATE_HOOKS, finished
from loginmod.core.question import Question
from loginmod.core.scope import Scope
from loginmod.core.step import Step
from loginmod.core.subject import RolePrincipal, checkpoint
from loginmod.core.text import printable
from loginmod.core.trace import Call
from loginmod.core.unsaved import UnsavedValueError
from loginmod.core.verified import DifferentUsersError, within_limit

log = logging.getLogger("loginmod")

#: How many new passwords a callback handler is asked for. It may give the same one every time.
_HANDLER_TRIES = 3


class Waiting(NamedTuple):
    """A question that must be answered before the login phase can continue."""

    position: int
    question: Question
    #: The error that `Attempt.login` raised, which either asks the question or rejects an answer.
    error: LoginError


class Attempt:
    """One login. Leaving the `with` block aborts it, unless it committed and nothing raised.

    The phases are separate so that a caller can put its own checks between and after them.
    """

    def __init__(
        self,
        domain: Domain,
        scope: Scope,
        trace: list[Call],
        skipped: Collection[int] | None = None,
    ) -> None:
        """To end a login that ran elsewhere, give the `skipped` of that login's attempt."""
        self.domain, self.scope, self._subject = domain, scope, scope.subject
        self.steps = [
            Step(domain, position, scope, trace) for position in range(len(domain.entries))
        ]
        if skipped is not None:
            for step in self.steps:
                step.applies |= step.position not in skipped
        #: Each step whose `login()` this object called, with its outcome.
        self.outcomes: list[tuple[Step, Outcome]] = []
        #: Set if `login` raised only because it needs an answer, and the login can pause.
        self.waiting: Waiting | None = None
        #: Set by a caller who has saved the login. Leaving the block then does not abort it.
        self.paused = False
        self._answered: tuple[Step, Reply] | None = None
        #: Set after a wrong answer. It undoes the later steps, and returns the error to raise.
        self._reopen_question: Callable[[], LoginError] | None = None
        self._committed = False
        #: How far the late hooks have got: the hook, and the position of the next step to call.
        self.late: tuple[str, int] | None = None
        self._earlier_principals = frozenset(self._subject.principals)

    @property
    def skipped(self) -> list[int]:
        """The positions of the entries that take no part, because of their conditions."""
        return [step.position for step in self.steps if not step.applies]

    def __enter__(self) -> Self:
        domain, kind = self.domain, credentials_type(self.scope.credentials)
        if domain.name in self._subject.logins:
            raise AlreadyLoggedInError(f"this subject is already logged in to {domain.name!r}")
        if not domain.accepts(kind) and any(
            entry.traits.proves_identity for entry in domain.entries
        ):
            raise UnsupportedCredentialsError(
                f"no module of domain {domain.name!r} accepts {kind.__name__}"
            )
        self._restore = checkpoint(self._subject)
        return self

    def answer(self, position: int, question: Question, answers: dict[str, str]) -> None:
        """Give a restored login the answers that it paused for. Call `login` next."""
        reply = self.scope.conversation.add_reply(position, question, answers)
        self._answered = self.steps[position], reply

    def login(self) -> Identity | None:
        """Run the first phase. Return the verified user, or None if no module verified one."""
        try:
            decide(self._votes())
        except LoginError:
            if self.waiting or self._reopen_question is None:
                raise
            raise self._reopen_question() from None
        known, identity = self._subject.identity, self.scope.shared_state.identity
        if known and identity and known.user_id != identity.user_id:
            raise DifferentUsersError("the subject already belongs to another user")
        # A login that resumes in a late hook has been here before, and may have stored a factor.
        if identity and self.late is None:
            escapes.check_conditions(self.steps, identity, self.scope.client)
            escapes.check_changes(self.steps, identity)
        return identity

    def _votes(self) -> Iterator[tuple[Flag, Outcome]]:
        for step in self.steps:
            # A step that finished before a pause is not run again.
            if not step.finished:
                step.login(
                    functools.partial(self._is_bound_to_fail, step.position),
                    guards_a_change=any(each.changes_credentials for each in self.steps),
                )
                if step.login_outcome is not None:
                    self.outcomes.append((step, step.login_outcome))
                if isinstance(step.login_outcome, LoginError):
                    self._wait_if_needed(step, step.login_outcome)
            yield step.entry.flag, step.vote

    def _is_bound_to_fail(self, position: int) -> bool:
        """True if the login will be refused whatever this step and the later ones do."""
        earlier, rest = self.steps[:position], self.steps[position:]
        for step in earlier:
            if isinstance(step.vote, LoginError) and RULES[step.entry.flag].failure_refuses:
                return True
        has_passed = any(step.vote is True for step in earlier)
        may_pass = any(step.runs and step.entry.traits.proves_identity for step in rest)
        return not (has_passed or may_pass)

    def _wait_if_needed(self, step: Step, error: LoginError) -> None:
        """Stop the phase if the step asked a question, or if the user may retry an answer."""
        if not self.scope.conversation.can_pause:
            return
        if isinstance(error, InputRequiredError):
            raise self._wait(step, Question.asked_by(error), error)
        if self._answered and self._answered[0] is step and _allows_retry(error):
            self._reopen_question = self._prepare_to_reopen(step, self._answered[1], error)
            # With other flags, carry on: the login may succeed without this module, just as it
            # could if it had not paused.
            if RULES[step.entry.flag].failure_refuses:
                raise self._reopen_question()

    def _prepare_to_reopen(
        self, step: Step, reply: Reply, error: LoginError
    ) -> Callable[[], LoginError]:
        """Return a function that undoes the later steps and opens the question again."""
        state = self.scope.shared_state
        identity, values, restore_subject = state.identity, dict(state), checkpoint(self._subject)

        def reopen() -> LoginError:
            for later in self.steps[step.position + 1 :]:
                if later.modules:
                    _abort_step(later)
                later.reset()
            restore_subject()
            state.clear()
            state.update(values)
            state.identity = identity
            self.scope.conversation.take_back(step.position, reply)
            return self._wait(step, reply.question, error)

        return reopen

    def _wait(self, step: Step, question: Question, error: LoginError) -> LoginError:
        step.finished, step.login_outcome = False, None
        self.waiting = Waiting(step.position, question, error)
        return error

    def commit(self) -> None:
        """Run the second phase. Call `run_late("before_success")` next."""
        # A login that paused in before_success() has been through this phase already.
        if not self._is_past("before_commit"):
            self.run_late("before_commit")
            self._subject.identity = self.scope.shared_state.identity or self._subject.identity
            decide((step.entry.flag, step.commit()) for step in self.steps)
            if identity := self.scope.shared_state.identity:
                escapes.check_late_roles(self.steps, identity, self.scope.client)
            self._apply_role_limit()
        self._subject.logins[self.domain.name] = self.scope.login_id
        self._committed = True

    def _is_past(self, hook: str) -> bool:
        return self.late is not None and LATE_HOOKS.index(self.late[0]) > LATE_HOOKS.index(hook)

    def run_late(self, hook: str) -> None:
        """Call one of `LATE_HOOKS` on each module that passed, going on from any pause."""
        conversation = self.scope.conversation
        if self.late is None:
            # The answers so far were for login(), and must not be taken for a hook's.
            conversation.replies, self._answered = {}, None
        first = self.late[1] if self.late and self.late[0] == hook else 0
        for step in self.steps[first:]:
            self.late = hook, step.position
            if step.succeeded and step.defines(hook):
                self._call_late(step, hook)
                conversation.replies[step.position] = []

    def _call_late(self, step: Step, hook: str) -> None:
        if (error := step.call_late(hook)) is None:
            return
        conversation = self.scope.conversation
        reply = self._answered[1] if self._answered and self._answered[0] is step else None
        for _ in range(_HANDLER_TRIES - 1):
            # With a reply, its own question is opened again below. Otherwise the hook asks anew.
            if reply or not isinstance(error, PasswordRefusedError):
                break
            if conversation.show_title:
                conversation.show_title(error.public_message)
            conversation.replies[step.position] = []
            error = step.call_late(hook)
        if error is None:
            return
        if conversation.can_pause and isinstance(error, InputRequiredError):
            self.waiting = Waiting(step.position, Question.asked_by(error), error)
        elif reply and _allows_retry(error):
            conversation.take_back(step.position, reply)
            self.waiting = Waiting(step.position, reply.question, error)
        raise error

    def _apply_role_limit(self) -> None:
        subject = self._subject
        if (whole := subject.identity) is None or whole.role_limit is None:
            return
        subject.identity = within_limit(whole, self.domain.roles_extractor)
        # A module may have added a role's principal without adding the role to the identity.
        for principal in subject.principals - self._earlier_principals:
            if isinstance(principal, RolePrincipal) and principal.name not in whole.role_limit:
                subject.principals.remove(principal)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        succeeded = self._committed and error is None
        try:
            if succeeded:
                self._finish()
            elif not self.paused:
                self._abort()
        except BaseException:
            # If the follow-up work is interrupted, nobody receives the login, so undo it.
            if succeeded:
                self._abort()
            raise
        finally:
            self.scope.forget_secrets()

    def _finish(self) -> None:
        actions: list[Callable[[], object]] = [
            functools.partial(write.writer.write_deferred, write.details)
            for write in self.scope.deferred
        ]
        actions += [step.modules[0].after_success for step in self.steps if step.succeeded]
        for action in actions:
            try:
                finished(action())
            except Exception as error:
                # The login still succeeds, since this is follow-up work such as storing a stronger
                # password hash.
                crashes.report("work after a login", error, self.scope.secrets())

    def _abort(self) -> None:
        try:
            self.abort_modules()
        finally:
            self._restore()

    def abort_modules(self) -> None:
        for step in self.steps:
            _abort_step(step)

    def logout(self) -> None:
        """Log out of every module, then raise the first error from a required or requisite one."""
        errors = []
        try:
            for step in self.steps:
                error = step.call("logout")
                if isinstance(error, LoginError):
                    log.error("%s could not log out: %s", step.entry.name, printable(error.reason))
                    if RULES[step.entry.flag].failure_refuses:
                        errors.append(error)
        finally:
            self._subject.logins.pop(self.domain.name, None)
            if not self._subject.logins:
                self._subject.identity = None
        if errors:
            raise errors[0]


def _abort_step(step: Step) -> None:
    error = step.call("abort")
    if isinstance(error, LoginError):
        log.error("%s could not abort: %s", step.entry.name, printable(error.reason))


def _allows_retry(error: LoginError) -> bool:
    """True if the module might accept another answer after raising this error."""
    if isinstance(error, AccountLockedError) and error.retry_after:
        return True
    verdicts = (AccessDeniedError, AccountStateError, AlreadyLoggedInError, UnsavedValueError)
    return not isinstance(error, verdicts) and not crashes.is_crash(error)
