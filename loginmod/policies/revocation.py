"""Refusing a user who is revoked during their login, unless by its own change of password."""

import time
from collections.abc import Callable, Sequence

from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState
from loginmod.model.account_snapshots import AccountSnapshot
from loginmod.model.errors import LoginError
from loginmod.sessions.recheck import Rechecker
from loginmod.sessions.revocations import Revocations


class Revocation(Policy):
    def __init__(
        self, revocations: Revocations, rechecker: Rechecker, on_password_change: Callable[[], None]
    ) -> None:
        self._revocations, self._rechecker = revocations, rechecker
        self._on_password_change: Callable[[], None] | None = on_password_change

    def confirm(self, login: LoginState) -> None:
        if login.conversation.questions_asked:
            # The user may have been revoked while they thought about an answer.
            check_not_revoked(self._revocations, login, login.account_snapshots())

    def admit(self, login: LoginState) -> None:
        if login.changed_password:
            self._survive_own_change(login)
            # The new `began` hides an operator's revocation of a moment ago, so look again.
            self._rechecker.confirm_now(login.account_snapshots())

    def stop(self, login: LoginState, error: BaseException) -> None:
        # The password has changed even if a later hook pauses or refuses the login.
        if login.changed_password:
            self._survive_own_change(login)

    def _survive_own_change(self, login: LoginState) -> None:
        announce, self._on_password_change = self._on_password_change, None
        if announce:
            # The change revoked every login that began before it, and this one must go on.
            login.began = time.time()
            announce()


def check_not_revoked(
    revocations: Revocations, login: LoginState, snapshots: Sequence[AccountSnapshot]
) -> None:
    if revocations.latest(login.verified_user(), snapshots) >= login.began:
        raise LoginError(reason="the user's sessions were revoked during this login")
