"""What a signed-in user can do with their own authenticator app."""

import time
from typing import Any

from loginmod.accounts.enrolments import Enrolment, Enrolments, keys_of
from loginmod.accounts.pending_enrolment import PendingEnrolment
from loginmod.contracts.store import Record
from loginmod.engine.domain import Domain
from loginmod.manager.events import FactorAdded, FactorEvent, FactorRemoved
from loginmod.manager.realm import Realm
from loginmod.model.errors import AccessDeniedError, ConfigError, SessionEndedError
from loginmod.sessions.proof import is_interactive
from loginmod.sessions.session import Session, stored

#: Seconds that a user has between `begin` and `confirm`.
PENDING_SECONDS = 600
#: The kind of record that holds a session's unconfirmed secret.
_PENDING = "enrolling"


def totp_options(domain: Domain) -> Any:
    """Return the options of the first module that stores authenticator secrets, under any name."""
    for entry in domain.all_entries():
        if isinstance(getattr(entry.options, "enrolments", None), Enrolments):
            return entry.options
    raise ConfigError(f"domain {domain.name!r} has no totp module")


class Authenticators:
    """Manages the authenticator app of a session's user. Raises `ConfigError` without `totp`.

    A change raises `AccessDeniedError` unless `may_change` is true. The caller decides how recent
    the session's login must be, and whether it needs a second factor.
    """

    def __init__(self, realm: Realm) -> None:
        self._realm, options = realm, totp_options(realm.domain)
        self._enrolments: Enrolments = options.enrolments
        # A site's own module may have none of these options.
        self._issuer: str = getattr(options, "issuer", "loginmod")
        self._drift: int = getattr(options, "drift", 30)
        self._recovery_count: int = getattr(options, "recovery_codes", 10)

    @property
    def gives_recovery_codes(self) -> bool:
        return self._recovery_count > 0

    def is_enrolled(self, session: Session) -> bool:
        return bool(self._enrolments.find(session.identity))

    def recovery_codes_left(self, session: Session) -> int:
        found = self._enrolments.find(session.identity)
        return found[0].recovery_codes_left if found else 0

    def may_change(self, session: Session) -> bool:
        """False for a remembered login, a token, a single request, or acting as another user."""
        is_stored = stored(session).home is self._realm.sessions
        is_direct = is_interactive(session) and session.identity.role_limit is None
        return is_stored and is_direct and not session.substituted

    def begin(self, session: Session) -> PendingEnrolment:
        """Return the secret to show. A session gets the same one until it expires."""
        self._check(session)
        if self.is_enrolled(session):
            raise AccessDeniedError(reason=f"{session.identity.user_id!r} is already enrolled")
        if pending := self._pending(session):
            return pending
        pending = PendingEnrolment.begin(session.identity, self._issuer)
        data = {"secret": keys_of(self._enrolments).encrypt(pending.secret)}
        self._realm.store.put(_PENDING, session.key, Record(data, time.time() + PENDING_SECONDS))
        return pending

    def confirm(self, session: Session, code: str) -> tuple[str, ...]:
        """Activate the secret from `begin`, and return the recovery codes, to be shown once.

        Raise `BadCredentialsError` for a wrong code, and `SessionEndedError` if it is too late.
        """
        self._check(session)
        if (pending := self._pending(session)) is None:
            raise SessionEndedError("the enrolment has expired, or was not begun")
        pending = pending.confirmed(code, self._drift, self._recovery_count)
        # Delete the record first: if the store fails, no factor is active whose codes nobody saw.
        self._realm.store.take(_PENDING, session.key)
        self._enrolments.activate(session.identity, pending)
        self._announce(FactorAdded, session)
        return pending.recovery_codes

    def remove(self, session: Session) -> None:
        """Delete the user's secret and recovery codes."""
        self._enrolments.remove(self._enrolment(session))
        self._announce(FactorRemoved, session)

    def new_recovery_codes(self, session: Session) -> tuple[str, ...]:
        """Replace the user's recovery codes, and return the new ones, to be shown once."""
        codes = self._enrolments.new_recovery_codes(self._enrolment(session), self._recovery_count)
        self._announce(FactorAdded, session, "recovery-codes")
        return codes

    def _check(self, session: Session) -> None:
        if not self.may_change(session):
            raise AccessDeniedError(reason="only a user's own login may change a second factor")

    def _enrolment(self, session: Session) -> Enrolment:
        self._check(session)
        if not (found := self._enrolments.find(session.identity)):
            raise AccessDeniedError(reason=f"{session.identity.user_id!r} is not enrolled")
        return found[0]

    def _pending(self, session: Session) -> PendingEnrolment | None:
        record = self._realm.store.get(_PENDING, session.key)
        secret = keys_of(self._enrolments).decrypt(record.data["secret"]) if record else None
        return PendingEnrolment.begin(session.identity, self._issuer, secret) if secret else None

    def _announce(self, kind: type[FactorEvent], session: Session, factor: str = "totp") -> None:
        self._realm.announce_change(kind, session.identity, factor=factor)
