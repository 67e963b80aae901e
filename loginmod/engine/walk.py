"""Going through the tree of a stack, to collect the votes of `login()` and of `commit()`.

A resumed login is walked from the top again. An entry that has voted is not called again.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

from loginmod.engine import one_of
from loginmod.engine.calls import ModuleCalls
from loginmod.engine.changes import Checkpoint
from loginmod.engine.domain import credentials_type
from loginmod.engine.flags import Flag, Outcome, decide
from loginmod.engine.policy import Policy
from loginmod.engine.state import HELPER_PASSED, LoginState, Status, Step, Vote
from loginmod.engine.tree import Slot
from loginmod.model.errors import LoginError


class Walk:
    """The first phase of one login."""

    #: The module that has rejected an answer, if the user may give another.
    _rejected: Step | None = None

    def __init__(
        self,
        state: LoginState,
        calls: ModuleCalls,
        policies: Sequence[Policy],
        after_failure: Callable[[Step, LoginError], bool],
    ) -> None:
        """`after_failure` pauses for a question, and returns True for a rejected answer."""
        self.state, self.calls = state, calls
        self._policies, self._after_failure = policies, after_failure

    def login(self) -> None:
        """Return if the stack passes, and otherwise raise its error."""
        domain = self.state.domain
        # `decide` takes one vote at a time, and stops where the flags end the stack.
        decide((flag, vote or False) for flag, vote in self._votes(domain.root))
        if domain.has_second_factor:
            self._run_prerequisites(None)

    def _votes(self, group: Slot) -> Iterator[tuple[Flag, Vote]]:
        for member in group.members:
            vote, flag = self.vote(member), member.flag
            was_rejected = self._rejected and self._rejected.slot in member.modules
            if was_rejected and member.is_in_every_login:
                # Only another answer can save the login, so the later modules need not run.
                flag = Flag.REQUISITE
            yield flag, vote

    def vote(self, slot: Slot) -> Vote:
        if slot.members:
            return self._vote_of_group(slot)
        step = self.state.steps[slot.position]
        if step.status is Status.PENDING and self.applies(step):
            step.status = Status.STARTED
        if step.status is Status.STARTED:
            self.finish(step, self.call(step))
        return step.vote

    def _vote_of_group(self, group: Slot) -> Vote:
        state = self.state
        if group.number not in state.groups:
            state.groups[group.number] = Checkpoint.of(state)
        if not isinstance(start := state.groups[group.number], Checkpoint):
            return start
        if group.factor_group:
            vote = one_of.one_factor(self, group)
        elif group.is_one_of:
            vote = one_of.first_to_know_user(self, group, start)
        else:
            vote = _decide_group(self._votes(group))
        state.groups[group.number] = vote
        self.calls.record(group, "login", True if vote is HELPER_PASSED else vote, 0.0)
        if isinstance(vote, LoginError):
            _abort_members(state, self.calls, group)
            start.restore(state)
        return vote

    # One module. `one_of` uses these too.

    def applies(self, step: Step) -> bool:
        """True if the module is to run. Otherwise record why it is skipped."""
        state, condition = self.state, step.slot.condition
        state.position = step.position
        if condition is not None:
            if (why_not := condition.why_not(state.identity, state.client)) is None:
                state.explanations.append(f"its condition holds: {condition}")
            elif need := self._need_for(step):
                state.explanations.append(f"runs although its condition does not hold, for {need}")
            else:
                return self.skip(step, Status.SKIPPED, f"skipped: {why_not}")
        if not state.is_meant_for(step):
            kind = credentials_type(state.credentials)
            return self.skip(step, Status.INAPPLICABLE, f"does not take {kind.__name__}")
        if step.entry.is_second_factor and (why := self._exemption(step)):
            return self.skip(step, Status.EXEMPT, why)
        return True

    def _exemption(self, step: Step) -> str | None:
        reasons = (policy.exempts(self.state, step) for policy in self._policies)
        reason = next(filter(None, reasons), None)
        members = self.state.steps_in(step.slot.factor_group or step.slot)
        return None if reason and any(map(self._need_for, members)) else reason

    def _need_for(self, step: Step) -> str | None:
        reasons = (policy.requires(self.state, step) for policy in self._policies)
        return next(filter(None, reasons), None)

    def skip(self, step: Step, status: Status, why: str) -> bool:
        step.status = status
        self.state.explanations.append(why)
        self.calls.record(step.slot, "login", False, 0.0)
        return False

    def call(self, step: Step) -> Outcome:
        """Call the module's `login()`. Pass the outcome to `finish` if it is to count."""
        if self.state.domain.has_second_factor and step.entry.is_second_factor:
            self._run_prerequisites(step)
        self.state.position = step.position
        return self.calls.login(step, self._policies)

    def finish(self, step: Step, outcome: Outcome) -> None:
        if isinstance(outcome, LoginError) and self._after_failure(step, outcome):
            self._rejected = step

    def _run_prerequisites(self, factor: Step | None) -> None:
        state = self.state
        for policy in self._policies:
            for step in policy.prerequisites(state, factor):
                if step.error is None:
                    lines, step.status = state.explanations, Status.STARTED
                    state.explanations = ["runs out of turn, for a change of credentials"]
                    state.position = step.position
                    self.finish(step, self.calls.login(step, self._policies))
                    state.explanations = lines
                if step.error is not None:
                    raise step.error


def commit(state: LoginState, calls: ModuleCalls) -> None:
    """Return if the commit passes, and otherwise raise its error."""
    members = state.domain.root.members
    decide((slot.flag, _commit(state, calls, slot) or False) for slot in members)


def _commit(state: LoginState, calls: ModuleCalls, slot: Slot) -> Vote:
    if not slot.members:
        return calls.commit(state.steps[slot.position])
    start = Checkpoint.of(state)
    grants = [grant for step in state.steps_in(slot) for grant in step.grants]
    # Of a `one_of`, only the member that decided still takes part.
    vote = _decide_group((each.flag, _commit(state, calls, each)) for each in slot.members)
    if isinstance(vote, LoginError):
        calls.record(slot, "commit", vote, 0.0)
        _abort_members(state, calls, slot)
        start.restore(state)
        for grant in reversed(grants):
            grant.withdraw(state)
        state.subject.identity = state.identity or state.subject.identity
    return vote


def _abort_members(state: LoginState, calls: ModuleCalls, group: Slot) -> None:
    for step in state.steps_in(group):
        # As when a whole stack fails, a module is told even if its turn never came.
        calls.dismiss(step, even_if_not_called=True)


def _decide_group(votes: Iterable[tuple[Flag, Vote]]) -> Vote:
    """Apply the flags to a group. Unlike a whole stack, it may be ignored or pass as a helper."""
    seen: list[Vote] = []
    all_ignored = LoginError()

    def outcomes() -> Iterator[tuple[Flag, Outcome]]:
        for flag, vote in votes:
            seen.append(vote)
            # A helper's pass keeps the group from failing, and never ends it early.
            yield (Flag.OPTIONAL, True) if vote is HELPER_PASSED else (flag, vote)
        yield Flag.OPTIONAL, all_ignored

    try:
        decide(outcomes())
    except LoginError as error:
        if error is all_ignored:
            return False
        if error not in seen:
            # It is not a member's vote, and ends the login whatever the group's flag.
            raise
        return error
    return True if True in seen else HELPER_PASSED
