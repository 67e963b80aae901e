"""Starting a login's session, and deleting it again if the login is then aborted."""

from typing import Any

import attrs

from loginmod.contracts.check import LoginRequest
from loginmod.contracts.credentials import LOCAL, RememberMeCredentials
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState
from loginmod.manager.realm import Realm
from loginmod.model.identity import Identity
from loginmod.policies.browser_trust import earned_trust
from loginmod.policies.revocation import check_not_revoked, mark_of
from loginmod.policies.role_limit import limited_user
from loginmod.policies.step_up import STEP_UP, StepUp
from loginmod.sessions.proof import proof_of
from loginmod.sessions.session import (
    NEW_TOKEN,
    ONE_REQUEST,
    PROOF,
    SKIPPED,
    Session,
    Sessions,
    notes_of,
    stored,
)
from loginmod.sessions.trusted_browsers import EARNED

#: The key, in a session's notes, of the roles that its user had before a role limit was applied.
_ALL_ROLES = "all_roles"
#: The key of its login's `Mark`, in the notes of a session that is not stored.
MARK = "mark"


@attrs.define(repr=False, eq=False)
class SessionStart(Policy):
    """Starts the session. It must be the last policy, so that no other refuses after that."""

    _realm: Realm
    _request: LoginRequest
    _session_id: str
    #: Data that is stored with the session, for the web filter.
    _notes: dict[str, Any] = attrs.Factory(dict)
    _remember: bool = False
    _step_up: StepUp | None = None
    #: Set once the login is admitted.
    session: Session = attrs.field(init=False)
    _is_stored: bool = attrs.field(default=False, init=False)
    #: The key of the remember-me token that this login has issued.
    _issued: str | None = attrs.field(default=None, init=False)

    def admit(self, login: LoginState) -> None:
        realm, user, notes = self._realm, limited_user(login), self._notes_for(login)
        if login.session_lifetime == 0 or isinstance(login.credentials, LOCAL):
            # A long connection, such as a WebSocket, is rechecked even without a stored session.
            storage = Sessions.local(realm.domain.name, realm.sessions.timeouts.recheck)
            if login.session_lifetime == 0:
                notes[ONE_REQUEST] = True
            self._create(storage, login, user, notes | {MARK: mark_of(login)})
            return
        realm.sweeper.start()
        token = self._remember_me_token(login, user, notes)
        with (ahead := realm.revocations.ahead_of_any_since(user.user_id)):
            self._create(realm.sessions, login, user, notes)
        self._is_stored = True
        # A revocation that came before the session was stored had nothing to end.
        check_not_revoked(realm.revocations, login, stored(self.session).state.snapshots, ahead)
        self.session.remember_token = token
        if name := self._request.username:
            realm.note_login_name(self.session, name)

    def stop(self, login: LoginState, error: BaseException) -> None:
        try:
            if self._is_stored:
                self._realm.sessions.take(self.session.key, only_if_due=False)
        finally:
            if self._issued:
                self._realm.tokens.revoke(self._issued)

    def _create(
        self, storage: Sessions, login: LoginState, user: Identity, notes: dict[str, Any]
    ) -> None:
        client, via, snapshots = self._request.client, self._request.via, login.account_snapshots()
        attributes = self._step_up.attributes if self._step_up else None
        self.session = storage.create(
            self._session_id, user, client, via, notes, snapshots, attributes
        )

    def _notes_for(self, login: LoginState) -> dict[str, Any]:
        notes = self._notes | {PROOF: proof_of(login)}
        notes.pop(STEP_UP, None)
        if (whole := login.verified_user()).role_limit is not None:
            notes[_ALL_ROLES] = sorted(whole.roles)
        if skipped := login.skipped:
            notes[SKIPPED] = skipped
        if earned := earned_trust(login):
            notes[EARNED] = earned
        return notes

    def _remember_me_token(
        self, login: LoginState, user: Identity, notes: dict[str, Any]
    ) -> str | None:
        """Return the token that the user gets with the session, and put its key in the notes."""
        realm = self._realm
        if isinstance(login.credentials, RememberMeCredentials):
            notes["token"] = realm.tokens.key(login.credentials.token)
            held = login.subject.private_credentials
            tokens = (each.token for each in held if isinstance(each, RememberMeCredentials))
            if token := next(tokens, None):
                notes[NEW_TOKEN] = True
            return token
        # A remembered login reads the account again, and would get back the roles beyond a limit.
        can_remember = user.directory in realm.directories and user.role_limit is None
        if self._remember and can_remember and (lifetime := realm.domain.remembers_for):
            token = realm.tokens.issue(user, lifetime, self._request.client)
            notes["token"] = self._issued = realm.tokens.key(token)
            return token
        return None


def all_roles(session: Session) -> frozenset[str]:
    """Return the roles of the session's user, including those that a role limit has removed."""
    return frozenset(notes_of(session).get(_ALL_ROLES, session.identity.roles))
