"""Refusing a login that skipped a required module only because of the order of the stack."""

from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Status, Step
from loginmod.model.errors import AccessDeniedError
from loginmod.model.identity import Identity


class Conditions(Policy):
    """An entry's `when` is tested at its turn, but may become true later in the login."""

    def authorise(self, login: LoginState) -> None:
        if (user := login.identity) is None or login.finished_before_pause(Phase.AUTHORISE):
            return
        for step in login.steps:
            if step.identity_change:
                # This step verified the user, so the later conditions were decided about them.
                return
            if _was_wrongly_skipped(login, step, user):
                raise AccessDeniedError(
                    reason=f"{step.entry.name} is meant for {user.user_id!r}, but its turn came "
                    "before the user was verified; move it further down the stack"
                )

    def after_commit(self, login: LoginState) -> None:
        """Refuse a user who skipped a second factor, and then gained the role that requires it."""
        if (user := login.identity) is None:
            return
        for step in login.steps:
            if not (_was_wrongly_skipped(login, step, user) and step.entry.is_second_factor):
                continue
            # The same factor may have passed in another entry, under another condition.
            name, condition = step.entry.acting.name, step.slot.condition
            has_passed = any(each.passed and each.entry.acting.name == name for each in login.steps)
            if condition and condition.is_about_user and not has_passed:
                raise AccessDeniedError(
                    reason=f"the condition of {step.entry.name} held for {user.user_id!r} only "
                    "after its turn; give roles in the login() of an earlier module"
                )


def _was_wrongly_skipped(login: LoginState, step: Step, user: Identity) -> bool:
    """True for a required module that was skipped, and whose condition holds now."""
    if step.status is not Status.SKIPPED or (condition := step.slot.condition) is None:
        return False
    holds = condition.why_not(user, login.client) is None
    return holds and step.slot.must_pass and login.is_meant_for(step)
