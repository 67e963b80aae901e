"""Writing a provisioned account, after the last chance to refuse its login."""

from loginmod.accounts.provisioning import provisioner_of
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState
from loginmod.policies.revocation import check_not_revoked
from loginmod.sessions.revocations import Revocations


class Provisioning(Policy):
    """Runs after the events that a listener may veto, and before the session starts.

    So a refused login creates nothing, and the first session already belongs to the new account.
    """

    def __init__(self, revocations: Revocations | None) -> None:
        self._revocations = revocations

    def admit(self, login: LoginState) -> None:
        def last_check() -> None:
            if self._revocations:
                check_not_revoked(self._revocations, login, login.account_snapshots())

        for step in login.steps:
            if step.passed and (provisioner := provisioner_of(step.entry)):
                provisioner.finish(login, last_check)


def provisioning(login: LoginState, revocations: Revocations | None = None) -> tuple[Policy, ...]:
    """Return the policy, if a module of this login needs it."""
    is_needed = any(map(provisioner_of, login.domain.role_givers))
    return (Provisioning(revocations),) if is_needed else ()
