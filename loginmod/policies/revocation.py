"""Refusing a user who is revoked during their login, or a token that is not yet deleted."""

import contextlib
from collections.abc import Callable, Sequence

from loginmod.contracts.credentials import LOCAL
from loginmod.engine.entry import Entry
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState
from loginmod.model.account_snapshots import AccountSnapshot, accounts_of
from loginmod.model.errors import BadCredentialsError, LoginError, StoreUnavailableError
from loginmod.sessions.owed_revocations import SESSIONS_STEP, Extent, OwedRevocations
from loginmod.sessions.recheck import Rechecker
from loginmod.sessions.revocations import Mark, Revocations
from loginmod.stores.read_ahead import ReadAhead

#: The key, in `LoginState.policy_data`, of the number in the login's `Mark`.
_NUMBER = "revocation_number"


class Revocation(Policy):
    def __init__(
        self,
        revocations: Revocations,
        owed: OwedRevocations,
        rechecker: Rechecker,
        on_password_change: Callable[[], None] | None = None,
    ) -> None:
        self._revocations, self._owed, self._rechecker = revocations, owed, rechecker
        self._on_password_change = on_password_change
        self._was_any_owed = False
        #: Lets the read of the `Mark` share a round trip with an earlier policy's write in CHECK.
        self.ahead = revocations.ahead_of_mark()

    def check(self, login: LoginState) -> None:
        # A job and an anonymous visitor have no stored session, and need no store.
        if login.pause is None and not isinstance(login.credentials, LOCAL):
            self._begin(login, self.ahead)
            self._was_any_owed = has_token(login) and bool(self._owed.listed(mark_of(login).number))

    def _begin(self, login: LoginState, ahead: ReadAhead | None = None) -> None:
        login.began, login.policy_data[_NUMBER] = self._revocations.mark(ahead)

    def authorise(self, login: LoginState) -> None:
        if not has_token(login):
            return
        accounts = accounts_of(login.verified_user(), login.account_snapshots())
        for task in self._owed.unfinished(accounts, mark_of(login).number):
            if task.extent is not Extent.SESSIONS and _steps_that_end(login) - set(task.done):
                raise BadCredentialsError(reason="the token is revoked, though not yet deleted")
        # Another request may have finished the revocation since this one read its token.
        if self._was_any_owed and self._revocations.any_since(
            mark_of(login), accounts, tokens=True
        ):
            raise BadCredentialsError(reason="the token was revoked during this login")

    def confirm(self, login: LoginState) -> None:
        if login.conversation.questions_asked:
            # The user may have been revoked while they thought about an answer.
            check_not_revoked(self._revocations, login, login.account_snapshots())

    def admit(self, login: LoginState) -> None:
        if login.changed_password:
            self._survive_own_change(login)
            # The new mark hides an operator's revocation of a moment ago, so look again.
            self._rechecker.confirm_now(login.account_snapshots())

    def stop(self, login: LoginState, error: BaseException) -> None:
        # The password has changed even if a later hook pauses or refuses the login.
        if login.changed_password:
            with contextlib.suppress(StoreUnavailableError):
                self._survive_own_change(login)

    def _survive_own_change(self, login: LoginState) -> None:
        announce, self._on_password_change = self._on_password_change, None
        if announce:
            try:
                # The change revoked every login that began before it, and this one must go on.
                self._begin(login)
            finally:
                announce()


def has_token(login: LoginState) -> bool:
    given = login.credentials
    return not (given is None or given.interactive or isinstance(given, LOCAL))


def mark_of(login: LoginState) -> Mark:
    return Mark(login.began, login.policy_data.get(_NUMBER))


def check_not_revoked(
    revocations: Revocations,
    login: LoginState,
    snapshots: Sequence[AccountSnapshot],
    ahead: ReadAhead | None = None,
) -> None:
    if revocations.any_since(mark_of(login), accounts_of(login.verified_user(), snapshots), ahead):
        raise LoginError(reason="the user's sessions were revoked during this login")


def module_step(number: int, entry: Entry) -> str:
    """Name the step of a revocation in which one of `Domain.all_entries` ends its tokens."""
    return f"{number} {entry.name}"


def _steps_that_end(login: LoginState) -> set[str]:
    """Return the steps of a revocation that would delete the token with which this login came."""
    verifiers = [e for s in login.steps if s.passed and s.entry.verifies for e in s.entry.chain]
    numbered = enumerate(login.domain.all_entries(), 1)
    return {SESSIONS_STEP, *(module_step(n, entry) for n, entry in numbered if entry in verifiers)}
