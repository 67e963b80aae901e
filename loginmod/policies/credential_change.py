"""Requiring a user's second factor before a login changes their password or adds a factor."""

from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Status, Step
from loginmod.model.advice import with_advice
from loginmod.model.errors import AccessDeniedError
from loginmod.model.phrases import phrase
from loginmod.policies.factors import may_have, still_to_ask


class CredentialChange(Policy):
    """See `LoginModule.changes_credentials`."""

    def requires(self, login: LoginState, step: Step) -> str | None:
        is_changing = any(each.changes_credentials for each in login.steps)
        if is_changing and login.identity and may_have(login, step, login.identity):
            return "a change of credentials"
        return None

    def prerequisites(self, login: LoginState, factor: Step | None) -> list[Step]:
        """Return the factors that must run to find out whether the user has them."""
        if (user := login.identity) is None or (factor and not factor.entry.enrols):
            return []
        others = _other_factors(login, [factor]) if factor else guards(login)
        # While the stack runs, a factor that will get its turn anyway can wait for it.
        overlooked = (step for step in others if not (factor and _is_due(login, step)))
        unknown = still_to_ask(login, overlooked, user)
        if not unknown or any(step.passed for step in others):
            return []
        will_change = factor is None or (login.may_enrol() and not factor.entry.is_enrolled(user))
        return unknown if will_change else []

    def authorise(self, login: LoginState) -> None:
        # A login that resumes in a hook has passed this, and may have stored its new factor since.
        if (user := login.identity) is None or login.finished_before_pause(Phase.AUTHORISE):
            return
        enrolled = [step for step in guards(login) if may_have(login, step, user)]
        if enrolled and not any(step.passed for step in enrolled):
            changing = next(step for step in login.steps if step.changes_credentials)
            error = AccessDeniedError(
                reason=f"{changing.entry.name} may not change the credentials of {user.user_id!r}, "
                f"who has {enrolled[0].entry.name} and did not pass it in this login"
            )
            advice = phrase("That change needs your second factor, which this sign-in did not use.")
            raise with_advice(error, advice)


def guards(login: LoginState) -> list[Step]:
    """Return the second factors that guard this login's change of credentials, if it makes one."""
    changing = [step for step in login.steps if step.changes_credentials]
    return _other_factors(login, changing) if changing else []


def _other_factors(login: LoginState, changing: list[Step]) -> list[Step]:
    # Changing a password does not require a passwordless passkey, which this login cannot ask for.
    # Adding a factor does, since the new factor could be used instead of the passkey.
    adds_factor = any(step.entry.is_second_factor for step in changing)
    others = (step for step in login.steps if step.entry.is_second_factor and step not in changing)
    return [step for step in others if adds_factor or login.is_meant_for(step)]


def _is_due(login: LoginState, step: Step) -> bool:
    condition = step.slot.condition
    holds = condition is None or condition.why_not(login.identity, login.client) is None
    return step.status is Status.PENDING and holds
