"""Writing a provisioned account, after the last chance to refuse its login."""

from loginmod.accounts.provisioning import provisioner_of
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState


class Provisioning(Policy):
    """It follows the events that a listener may veto, and comes before the session.

    So a refused login creates nothing, and the first session already belongs to the new account.
    """

    def admit(self, login: LoginState) -> None:
        for step in login.steps:
            if step.passed and (provisioner := provisioner_of(step.entry)):
                provisioner.finish(login)


def provisioning(login: LoginState) -> tuple[Policy, ...]:
    """Return the policy, if a module of this login may need it."""
    return (Provisioning(),) if login.domain.gives_roles else ()
