"""Requiring a user's second factor before a login changes their password or adds a factor."""

from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Step
from loginmod.model.errors import AccessDeniedError
from loginmod.policies.factors import is_enrolled


class CredentialChange(Policy):
    """See `LoginModule.changes_credentials`."""

    def requires(self, login: LoginState, step: Step) -> str | None:
        is_changing = any(each.changes_credentials for each in login.steps)
        if is_changing and login.identity and is_enrolled(step.entry, login.identity):
            return "a change of credentials"
        return None

    def authorise(self, login: LoginState) -> None:
        # A login that resumes in a hook has passed this, and may have stored its new factor since.
        if (user := login.identity) is None or login.finished_before_pause(Phase.AUTHORISE):
            return
        held = [step for step in guards(login) if is_enrolled(step.entry, user)]
        if held and not any(step.passed for step in held):
            changing = next(step for step in login.steps if step.changes_credentials)
            raise AccessDeniedError(
                reason=f"{changing.entry.name} may not change the credentials of {user.user_id!r}, "
                f"who has {held[0].entry.name} and did not pass it in this login"
            )


def guards(login: LoginState) -> list[Step]:
    """Return the second factors that guard this login's change of credentials, if it makes one."""
    if not (changing := [step for step in login.steps if step.changes_credentials]):
        return []
    # Changing a password does not require a passwordless passkey, which this login cannot ask for.
    # Adding a factor does, since the new factor would stand in for the passkey.
    adds_factor = any(step.entry.is_second_factor for step in changing)
    others = (step for step in login.steps if step.entry.is_second_factor and step not in changing)
    return [step for step in others if adds_factor or login.is_meant_for(step)]
