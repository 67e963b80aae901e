"""The two rules of a `one_of`: for members that prove identity, and for second factors."""

from typing import TYPE_CHECKING

from loginmod.contracts.directory import Directory, has_user
from loginmod.contracts.origins import KeepsOrigins, Origin, marked_origin
from loginmod.contracts.second_factor import not_enrolled
from loginmod.engine.changes import Checkpoint
from loginmod.engine.conversation import unused_code
from loginmod.engine.domain import credentials_type
from loginmod.engine.flags import Outcome
from loginmod.engine.state import HELPER_PASSED, LoginState, Status, Step, Vote
from loginmod.engine.tree import Slot
from loginmod.model import crashes
from loginmod.model.account import Account
from loginmod.model.callbacks import NameCallback
from loginmod.model.errors import (
    AccessDeniedError,
    AccountLockedError,
    BadCredentialsError,
    CodeRequiredError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    NoIdentityError,
)
from loginmod.model.identity import Identity
from loginmod.model.trace import Line

if TYPE_CHECKING:
    from loginmod.engine.walk import Walk


# Members that prove identity.


def first_to_know_user(walk: "Walk", group: Slot, start: Checkpoint) -> Vote:
    """Run the members in order. A member that does not know the user falls through to the next."""
    state = walk.state
    for member in group.members:
        steps = state.steps_in(member)
        if _has_fallen_through(state, member):
            continue
        provers = [step for step in steps if step.entry.traits.proves_identity]
        if why := _why_not_for_user(state, group, provers):
            # Nothing in this member can verify the user, so its helpers do not run either.
            vote: Vote = walk.skip(provers[0], Status.UNUSED, why)
            state.groups[member.number] = vote
        else:
            vote = walk.vote(member)
        if vote is True:
            if start.identity is None and (refusal := _namesake_refusal(state, group)):
                return refusal
            for other in state.steps_in(group):
                if other not in steps:
                    walk.calls.dismiss(other)
            return True
        if refusal := _final_refusal(state, provers, vote):
            return refusal
        for step in steps:
            # A skipped module keeps its status, which the `Conditions` policy reads.
            if step.status is not Status.SKIPPED:
                walk.calls.dismiss(step)
        start.restore(state)
    errors = [step.error for step in state.steps_in(group) if _is_own_refusal(step)]
    return errors[-1] if errors else False


def _why_not_for_user(state: LoginState, group: Slot, provers: list[Step]) -> str | None:
    if not any(map(state.is_meant_for, provers)):
        return f"does not take {credentials_type(state.credentials).__name__}"
    steps = state.steps_in(group)
    for origin in filter(None, (marked_origin(step.error) for step in steps)):
        sources = [step for step in steps if _is_source(state, step, origin)]
        # If no module is certainly the source, one that names no directory may be.
        # `_namesake_refusal` checks that afterwards.
        sources = sources or [step for step in steps if step.entry.directory is None]
        if not any(step in sources for step in provers):
            return f"skipped: {origin.local} came from {origin.source}"
    return None


def _is_source(state: LoginState, step: Step, origin: Origin) -> bool:
    if origin.source.directory is None:
        return state.domain.source_name(step.entry) == origin.verifier
    return step.entry.directory is not None and step.entry.directory.name == origin.source.directory


def _has_fallen_through(state: LoginState, member: Slot) -> bool:
    """True if the member had its turn before a pause."""
    if member.members:
        number = member.number
        return number in state.groups and not isinstance(state.groups[number], Checkpoint)
    return state.steps[member.position].status not in (Status.PENDING, Status.STARTED)


def _is_own_refusal(step: Step) -> bool:
    is_refusal = step.error is not None and not isinstance(step.error, NoIdentityError)
    return is_refusal and step.entry.traits.proves_identity


def _final_refusal(state: LoginState, provers: list[Step], vote: Vote) -> LoginError | None:
    """Return the error with which a member fails its group, or None if it falls through."""
    failure = vote if isinstance(vote, LoginError) else None
    refusing = [(step, step.error) for step in provers if step.error and _is_own_refusal(step)]
    try:
        for step, error in refusing:
            if not _may_be_unknown_user(state, step, error):
                return failure or error
    except DirectoryUnavailableError as outage:
        return outage
    if any(step.status is Status.WITHDRAWN for step in provers):
        # It verified the user, and then something else in it failed, such as a second factor.
        return failure or AccessDeniedError(reason="the user was verified in a group that failed")
    return None if refusing or isinstance(failure, NoIdentityError) else failure


def _namesake_refusal(state: LoginState, group: Slot) -> LoginError | None:
    """Refuse a user whose id also exists in the directory of a member that fell through.

    That directory was asked only about the typed name, which may be a mail address. It may also
    have a provisioned account of this id, which only its own source may verify.
    """
    if (user := state.identity) is None:
        return None
    for step in state.steps_in(group):
        asked = step.error and _is_own_refusal(step) and _who_was_asked(state, step, step.error)
        try:
            if asked and asked[0].name != user.directory:
                _check_not_theirs(state, user, *asked)
        except LoginError as refusal:
            return refusal
    return None


def _check_not_theirs(state: LoginState, user: Identity, directory: Directory, typed: str) -> None:
    refusal = BadCredentialsError(reason=f"{directory.name!r} has a user {user.user_id!r} too")
    is_taken = typed != user.user_id and has_user(directory, user.user_id, refusal)
    source, verifier = Account.of(user), state.verifier_of(user)
    named = same_id = None
    if isinstance(directory, KeepsOrigins):
        named = directory.origin_of(user.user_id)
        same_id = directory.origin_by_stable_id(source, verifier)
    is_theirs = named and (
        named.came_from(source, verifier) or (same_id and same_id.local == named.local)
    )
    if named and not is_theirs:
        raise BadCredentialsError(reason=f"{named.local} came from {named.source}")
    if is_taken and not named:
        raise refusal
    if origin := named or same_id:
        # This raises if the account is disabled. If the typed name finds an account that has moved,
        # a parallel login has moved it since the directory was asked.
        account = directory.lookup(typed if origin.has_moved else origin.local.user_id)
        if origin.has_moved and not (account and account.stable_id == origin.local.stable_id):
            raise BadCredentialsError(reason=f"{origin.source} has moved to {directory.name!r}")


def _may_be_unknown_user(state: LoginState, step: Step, error: LoginError) -> bool:
    is_plain = type(error) is LoginError and not crashes.is_crash(error)
    if not (is_plain or isinstance(error, BadCredentialsError)):
        return False
    asked = _who_was_asked(state, step, error)
    return not (asked and has_user(*asked, error))


def _who_was_asked(
    state: LoginState, step: Step, error: LoginError
) -> tuple[Directory, str] | None:
    """Return the directory behind a module's refusal, and the name that it was given."""
    directory = step.entry.directory
    for guess in state.guesses.values():
        if guess.result is error or guess.directory is directory:
            return guess.directory, guess.username
    typed = state.conversation.asked.get(NameCallback())
    name = getattr(state.credentials, "username", typed)
    return (directory, name) if directory and isinstance(name, str) else None


# Second factors.


def one_factor(walk: "Walk", group: Slot) -> Vote:
    """Ask for one of the factors that the user has."""
    state = walk.state
    steps, decider = state.steps_in(group), None
    is_first_try = all(step.status is Status.PENDING for step in steps)
    members = _applicable(walk, steps) if is_first_try else steps
    if not members:
        return False
    if is_first_try and any(state.has_passed(step.entry) for step in members):
        state.explanations.append("the user has passed one of these factors in this login")
    else:
        try:
            if is_first_try:
                _offer(state, members, steps)
        except LoginError as error:
            return error
        decider, outcome = _ask_in_turn(walk, steps, is_first_try=is_first_try)
        walk.finish(decider, outcome)
        if isinstance(outcome, LoginError):
            return outcome
    for step in steps:
        if step is not decider:
            walk.calls.dismiss(step)
    return decider.vote if decider else HELPER_PASSED


def _applicable(walk: "Walk", steps: list[Step]) -> list[Step]:
    """Return the members that are not skipped. Keep only one line in the trace about conditions."""
    members: list[Step] = []
    lines: list[Line] = []
    for step in steps:
        if walk.applies(step):
            members.append(step)
            lines, walk.state.explanations = lines or walk.state.explanations, []
    walk.state.explanations = lines
    return members


def _offer(state: LoginState, members: list[Step], steps: list[Step]) -> None:
    """Start the member to call first, and mark those to which the user may switch.

    `members` are those of the group's `steps` that no condition has skipped.
    """
    if (user := state.identity) is None:
        raise NoIdentityError("a second factor needs a verified user, and none has been verified")
    can_enrol = state.may_enrol() and state.conversation.someone_answers
    enrolling = [step for step in members if step.entry.enrols]
    allowing = [step for step in members if step.entry.allows_unenrolled]
    without_factor = (enrolling if can_enrol else []) or allowing[:1]
    enrolled = [step for step in members if _is_enrolled(step, user)]
    if without_factor and not enrolled:
        # A user whose factor a condition has skipped must not be taken for one who has none.
        enrolled = [step for step in steps if step not in members and _is_enrolled(step, user)]
    # If a member's module has passed under other options, call it first: it can tell whether that
    # was the same factor. This includes a factor that this login has set up and not yet stored.
    passed = (
        step for step in state.steps if step.passed and (enrolled or step.changes_credentials)
    )
    modules = {step.entry.acting.module for step in passed}
    first = [step for step in enrolled or members if step.entry.acting.module in modules]
    offered = [*first, *enrolled] or without_factor
    if not offered:
        raise not_enrolled(user, offers_enrolment=bool(enrolling))
    for step in offered:
        step.status = Status.STARTED if step is offered[0] else Status.OFFERED
        step.false_fails = bool(enrolled) or not step.entry.allows_unenrolled


def _is_enrolled(step: Step, user: Identity) -> bool:
    if (answer := step.entry.is_enrolled(user)) is None:
        raise LoginError(f"{step.entry.name}.is_enrolled() returned None, not True or False")
    return answer


def _ask_in_turn(walk: "Walk", steps: list[Step], *, is_first_try: bool) -> tuple[Step, Outcome]:
    """Call the current member. If the user cannot be offered a choice, try the others too.

    There is no choice in a login that cannot pause, or when a code came with the password.
    """
    state = walk.state
    current = next(step for step in steps if step.status is Status.STARTED)
    others = [step for step in steps if step.status is Status.OFFERED]
    can_pause = state.conversation.can_pause
    offers_switch = can_pause and not (is_first_try and others and unused_code(state))
    unanswered: list[tuple[Step, InputRequiredError]] = []
    for step in (current, *others):
        step.status = Status.STARTED
        outcome = walk.call(step)
        is_only_one_left = step is (current, *others)[-1] and not unanswered
        if _may_not_start(walk, step, outcome) and not is_only_one_left:
            step.status, step.error = Status.UNUSED, None
            continue
        will_pause = offers_switch or (can_pause and step.replies)
        if will_pause or not isinstance(outcome, InputRequiredError):
            return step, outcome
        step.status, step.error = Status.OFFERED, None
        unanswered.append((step, outcome))
    # A caller that cannot pause can still log in again, with a code.
    step, error = next(
        (each for each in unanswered if isinstance(each[1], CodeRequiredError)), unanswered[0]
    )
    step.status, step.error = Status.FAILED, error
    error.alternatives = state.alternatives_to(step)
    return step, error


def _may_not_start(walk: "Walk", step: Step, outcome: Outcome) -> bool:
    """True if a limit kept this factor from starting. The user's other factors may still work."""
    return isinstance(outcome, AccountLockedError) and step.position not in walk.calls.instances


def switch(state: LoginState, current: Step, name: str) -> None:
    """Switch from the waiting member to the next one with this name.

    The waiting member keeps its instance, so that switching back sends no second mail and resets no
    counter.
    """
    steps = state.steps_in(current.slot.factor_group) if current.slot.factor_group else []
    offered = [step for step in steps if step.status is Status.OFFERED and step.entry.name == name]
    chosen = next((step for step in offered if step.position > current.position), offered[0])
    current.status, current.replies, chosen.status = Status.OFFERED, (), Status.STARTED
