"""Showing only the generic refusal to somebody who has not proved who they are."""

from loginmod.engine.flags import RULES
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Status
from loginmod.engine.tree import Slot
from loginmod.model.advice import with_advice
from loginmod.model.errors import AccountLockedError, LoginError


class GenericRefusal(Policy):
    """A helper may refuse a name whatever the password, and its advice would reveal the account."""

    def stop(self, login: LoginState, error: BaseException) -> None:
        if login.phase is not Phase.LOGIN or login.answer or not isinstance(error, LoginError):
            return
        # loginmod locks unknown names too, so its own lock reveals nothing.
        is_for_anybody = isinstance(error, AccountLockedError) and error.retry_after
        if not (is_for_anybody or _has_proved_who_they_are(login, error)):
            with_advice(error, error.public_message)


def _has_proved_who_they_are(login: LoginState, error: LoginError) -> bool:
    """True if the modules that verify users have passed, or if this error is from one of them."""
    verifiers = (step for step in login.steps if step.entry.traits.proves_identity)
    passed = Status.PASSED, Status.WITHDRAWN
    is_verified = any(step.status in passed or step.error is error for step in verifiers)
    return is_verified and not _is_in_doubt(login, login.domain.root, error)


def _is_in_doubt(login: LoginState, slot: Slot, error: LoginError) -> bool:
    """True if a verifier in this slot that must pass has refused the user, or has not run."""
    if not slot.members:
        step = login.steps[slot.position]
        is_to_come = step.status is Status.PENDING and login.is_meant_for(step)
        has_refused = step.error is not None and step.error is not error
        return step.entry.traits.proves_identity and (is_to_come or has_refused)
    if login.groups.get(slot.number) is True:
        return False
    if slot.is_one_of:
        return all(_is_in_doubt(login, member, error) for member in slot.members)
    required = (member for member in slot.members if RULES[member.flag].failure_refuses)
    return any(_is_in_doubt(login, member, error) for member in required)
