"""Calling one module, and undoing its changes if the call does not count."""

import functools
import logging
import time
from collections.abc import Callable, Sequence
from typing import cast

from loginmod.contracts.module import LATE_HOOKS, LoginModule, finished
from loginmod.contracts.running import current, in_turn
from loginmod.engine import elsewhere, identity_rules
from loginmod.engine.changes import Changes, Grant
from loginmod.engine.conversation import Turn
from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Status, Step, Vote
from loginmod.engine.tree import Slot
from loginmod.model import crashes, outages
from loginmod.model.errors import InputRequiredError, LoginError
from loginmod.model.identity import Identity
from loginmod.model.subject import checkpoint, copy_of, fill
from loginmod.model.text import printable
from loginmod.model.trace import CallPhase, Line, Result, Trace

log = logging.getLogger("loginmod")

#: The end of the error message for a method that did not return a bool.
NOT_A_BOOL = "not True or False"


class ModuleCalls:
    """The module instances of one login in this process. `LoginRun` decides which to call."""

    def __init__(self, state: LoginState, trace: Trace) -> None:
        self._state, self.trace = state, trace
        #: For each position that has been called: its module's instance, then the delegates'.
        self.instances: dict[int, list[LoginModule]] = {}
        #: While this is a list, `dismiss` adds modules to it instead of aborting them.
        self.postponed_aborts: list[Step] | None = None

    def module_of(self, step: Step) -> LoginModule:
        """Return the step's module, which is created on first use."""
        if step.position not in self.instances:
            self.instances[step.position] = step.entry.instantiate(self._state)
        return self.instances[step.position][0]

    def needs_call(self, step: Step, hook: str) -> bool:
        """True if the step has passed, and its module does something in this hook."""
        if not step.passed:
            return False
        method = getattr(self.instances[step.position][0], hook)
        return getattr(method, "__func__", None) not in step.entry.idle_hooks

    # The methods of a module, in the order in which a login calls them.

    def login(self, step: Step, policies: Sequence[Policy]) -> Outcome:
        """Call `login()`, and set the step's status."""
        state, shared = self._state, self._state.shared_state
        before, restore_subject = shared.identity, checkpoint(state.subject)
        start = Changes(before, copy_of(state.subject)) if step.slot.is_in_group else None
        if step.changes_before_pause:
            shared.identity = step.changes_before_pause.identity
            fill(state.subject, step.changes_before_pause.subject)
        outcome = self._take_turn(step, "login", before, policies)
        step.changes_before_pause = None
        if isinstance(outcome, LoginError):
            if state.conversation.can_pause:
                step.changes_before_pause = Changes(shared.identity, copy_of(state.subject))
            restore_subject()
            step.status, step.error = Status.FAILED, outcome
        else:
            step.status = Status.PASSED if outcome else Status.IGNORED
            if not outcome and state.domain.edition.undoes_ignored_modules:
                restore_subject()
        if outcome is not True:
            shared.identity = before
        elif shared.identity is not None and shared.identity is not before:
            step.identity_change = before, shared.identity
        if start:
            step.grants = (Grant.since(start, shared.identity, state.subject),)
        self.sync_login_passed(step)
        _raise_if_fatal(outcome)
        return outcome

    def sync_login_passed(self, step: Step) -> None:
        """Tell a module whether its `login()` passed, and note whether it changes credentials."""
        if modules := self.instances.get(step.position):
            passed = modules[0].login_passed = step.login_passed
            for module in modules:
                if passed and module.changes_credentials:
                    step.changes_credentials = True

    def hook(self, step: Step, hook: str, policies: Sequence[Policy]) -> Outcome:
        """Call `before_commit()` or `before_success()`."""
        state = self._state
        start = Changes(state.identity, copy_of(state.subject))
        outcome = self._take_turn(step, hook, start.identity, policies)
        if step.slot.is_in_group and hook == "before_commit":
            step.grants += (Grant.since(start, state.identity, state.subject),)
        return outcome

    def commit(self, step: Step) -> Vote:
        if not step.takes_part:
            return False
        state, shared = self._state, self._state.shared_state
        before, restore_subject = shared.identity, checkpoint(state.subject)
        outcome = self._traced(step, "commit")
        failed = isinstance(outcome, LoginError)
        # As in JAAS, commit() is called even if login() failed or never ran. JAAS trusts the module
        # to notice that; here its changes are undone.
        may_change = step.passed or (
            step.status is Status.IGNORED and not state.domain.edition.undoes_ignored_modules
        )
        if failed or not may_change:
            shared.identity = before
            restore_subject()
        elif shared.identity is not before and before and shared.identity:
            state.note_commit(step, before, shared.identity)
        _raise_if_fatal(outcome)
        if failed and step.passed:
            step.status = Status.COMMIT_FAILED
            if step.identity_change and shared.identity:
                # The login may succeed without this module, so remove what the module granted.
                shared.identity = identity_rules.withdraw(shared.identity, *step.identity_change)
        state.subject.identity = shared.identity or state.subject.identity
        # True from `commit()` is a pass only if `login()` passed, and a helper is still only a
        # helper.
        return step.passed and step.vote if outcome is True else outcome

    def after_success(self) -> None:
        """Make the deferred writes, then call `after_success()` of each module that passed."""
        for write in self._state.deferred:
            self._follow_up(functools.partial(write.writer.write_deferred, write.details))
        for step in self._state.steps:
            if self.needs_call(step, "after_success"):
                self._follow_up(self.module_of(step).after_success)

    def _follow_up(self, action: Callable[[], object]) -> None:
        try:
            finished(action())
        except Exception as error:
            # The login still succeeds, since this is work such as storing a stronger password hash.
            crashes.report("work after a login", error, self._state.secrets())

    def end(self, step: Step, method: CallPhase) -> LoginError | None:
        """Call `abort()` or `logout()`. Log its error, if it has one, and return it."""
        return self._end(step, method) if step.takes_part else None

    def _end(self, step: Step, method: CallPhase) -> LoginError | None:
        outcome = self._traced(step, method)
        if not isinstance(outcome, LoginError):
            return None
        verb = "abort" if method == "abort" else "log out"
        log.error("%s could not %s: %s", step.entry.name, verb, printable(outcome.reason))
        return outcome

    def dismiss(self, step: Step, *, even_if_not_called: bool = False) -> None:
        """Take a member of a group out of the login, and abort it."""
        needs_abort = step.takes_part and (even_if_not_called or step.position in self.instances)
        is_ignored_helper = step.status is Status.IGNORED and not step.entry.traits.proves_identity
        if step.status is not Status.WITHDRAWN:
            had_no_objection = step.login_passed or is_ignored_helper
            step.status = Status.WITHDRAWN if had_no_objection else Status.UNUSED
        step.identity_change, step.grants, step.changes_credentials = None, (), False
        if needs_abort and self.postponed_aborts is not None:
            self.postponed_aborts.append(step)
        elif needs_abort:
            self._end(step, "abort")

    def abort_postponed(self) -> None:
        steps, self.postponed_aborts = self.postponed_aborts, None
        for step in steps or ():
            self._end(step, "abort")

    def start_over(self, step: Step) -> None:
        """Abort a module that has been called, so that its next call is on a new instance."""
        self._end(step, "abort")
        del self.instances[step.position]

    # What those calls have in common.

    def _take_turn(
        self, step: Step, method: str, before: Identity | None, policies: Sequence[Policy]
    ) -> Outcome:
        """Call a method that may ask questions. The policies may then change its outcome."""
        state, started = self._state, time.perf_counter()
        turn = state.conversation.turn = Turn(state, step, policies, before)
        in_turn.add(state)
        try:
            refusal = self._objection(step, policies) if method == "login" else None
            outcome = refusal or self._call_until_done(turn, method, started)
            try:
                outcome = turn.outcome(outcome)
                for policy in policies:
                    outcome = policy.after_call(state, step, outcome)
            finally:
                # The trace shows a hook as a further part of login(), if something happened in it.
                if method == "login" or outcome is not True or state.explanations:
                    self.record(step.slot, "login", outcome, time.perf_counter() - started)
        finally:
            in_turn.discard(state)
            state.conversation.turn = None
        return outcome

    def _call_until_done(self, turn: Turn, method: str, started: float) -> Outcome:
        while True:
            outcome = self._call(turn.step, method, turn.user, started)
            try:
                if not elsewhere.sleep_until_poll(turn, outcome):
                    return outcome
            except Exception as error:
                turn.error = (
                    error
                    if isinstance(error, LoginError)
                    else self._report(turn.step, method, error)
                )
                return turn.error
            turn.poll()

    def _objection(self, step: Step, policies: Sequence[Policy]) -> LoginError | None:
        try:
            for policy in policies if step.entry.traits.needs or self._state.identity else ():
                policy.before_login(self._state, step)
        except LoginError as error:
            return error
        return None

    def _traced(self, step: Step, method: CallPhase) -> Outcome:
        before, started = self._state.identity, time.perf_counter()
        outcome = self._call(step, method, before, started)
        self.record(step.slot, method, outcome, time.perf_counter() - started)
        if outcome is not True:
            self._state.shared_state.identity = before
        return outcome

    def _call(self, step: Step, method: str, before: Identity | None, started: float) -> Outcome:
        """Return an error or a crash as the outcome. Raise an interrupt, except from `abort()`."""
        token = current.set(self._state)
        try:
            if method in LATE_HOOKS:
                return self._call_hook(step, method, before)
            return self._call_for_bool(step, method, before)
        except LoginError as error:
            return error
        except BaseException as error:
            crash = self._report(step, method, error)
            if isinstance(error, Exception) or method == "abort":
                return crash
            phase = cast(CallPhase, "login" if method in LATE_HOOKS else method)
            self.record(step.slot, phase, crash, time.perf_counter() - started)
            raise
        finally:
            current.reset(token)

    def _report(self, step: Step, method: str, error: BaseException) -> LoginError:
        turn = self._state.conversation.turn
        checks_secret = step.entry.traits.proves_identity or step.false_fails
        checks_secret |= bool(turn and turn.code_was_read)
        # A poll sends no secret, so a time-out in it is not a guess.
        checks_secret &= not (turn and turn.is_poll)
        who, secrets = f"{step.entry.name}.{method}()", self._state.secrets()
        if not isinstance(error, Exception):
            return crashes.report(who, error, secrets)
        return outages.report(who, error, secrets, checks_secret=checks_secret)

    def _call_for_bool(self, step: Step, method: str, before: Identity | None) -> bool:
        result: object = finished(getattr(self.module_of(step), method)())
        if not isinstance(result, bool):
            raise TypeError(f"it returned a {type(result).__name__}, {NOT_A_BOOL}")
        if result and self._state.identity is not before and method in ("login", "commit"):
            may_verify = method == "login" and step.entry.traits.proves_identity
            self._accept_identity(before, may_verify=may_verify)
        return result

    def _call_hook(self, step: Step, hook: str, before: Identity | None) -> bool:
        shared = self._state.shared_state
        try:
            if finished(getattr(self.module_of(step), hook)()) is not None:
                raise TypeError("it returns nothing, and refuses by raising LoginError")
        finally:
            # Even if the hook raised: after a question, the login goes on with the change.
            if shared.identity is not before:
                if hook != "before_commit":
                    shared.identity = before
                    raise LoginError(f"{hook}() is too late to change the identity")
                self._accept_identity(before, may_verify=False)
        return True

    def _accept_identity(self, before: Identity | None, *, may_verify: bool) -> None:
        """Apply the rules to a module's change of the identity. Undo it if it breaks one."""
        state, shared = self._state, self._state.shared_state
        proposed, shared.identity = shared.identity, before
        accepted = identity_rules.accept_change(
            before, proposed, may_verify=may_verify, extractor=state.domain.roles_extractor
        )
        shared.identity = identity_rules.keep_account(accepted, before, state.lookups)

    def record(self, slot: Slot, phase: CallPhase, outcome: Outcome, duration: float) -> None:
        """Add a call or a group's vote to the trace, with the lines that `explain` collected."""
        state = self._state
        lines, state.explanations = state.explanations, []
        can_pause = phase == "login" and state.conversation.can_pause
        result: Result
        reason: Line
        if isinstance(outcome, bool):
            result, reason = "passed" if outcome else "ignored", lines.pop() if lines else ""
        elif isinstance(outcome, InputRequiredError) and can_pause:
            result, reason = "paused", f"asks {outcome.title!r}"
        else:
            result, reason = "failed", outcome.reason
        name, flag = slot.name, slot.shown_flag
        self.trace.add(
            name, slot.position, flag, phase, result, reason, duration, lines, slot.number
        )


def _raise_if_fatal(outcome: Outcome) -> None:
    """Raise the one error that ends a login whatever the module's flag."""
    if isinstance(outcome, identity_rules.DifferentUsersError):
        raise outcome
