"""Failing a module whose `needs` are not met."""

from loginmod.engine.domain import credentials_type
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Status, Step
from loginmod.model.errors import NoIdentityError


class Needs(Policy):
    def before_login(self, login: LoginState, step: Step) -> None:
        if not step.entry.traits.needs:
            return
        providers = (each for each in login.steps if each.passed or each.status is Status.EXEMPT)
        met = {fact for each in providers for fact in each.entry.traits.provides}
        met |= {"identity"} if login.identity else set()
        met |= step.slot.waived_needs(credentials_type(login.credentials))
        if missing := sorted(step.entry.traits.needs - met):
            raise NoIdentityError(
                f"{step.entry.name} needs {' and '.join(missing)}, which no module has provided"
            )
