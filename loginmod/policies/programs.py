"""Keeping a program's login from changing a person's credentials."""

from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState
from loginmod.model.errors import AccessDeniedError


class NoChangeByProgram(Policy):
    """Takes part only if the credentials are not `interactive`."""

    def authorise(self, login: LoginState) -> None:
        if changing := next((step for step in login.steps if step.changes_credentials), None):
            raise AccessDeniedError(
                reason=f"{changing.entry.name} may not change a user's credentials in this login: "
                f"{type(login.credentials).__name__} is not interactive"
            )
