"""What a signed-in user can do with their own authenticator app."""

import contextlib
from typing import Any

from loginmod.accounts.enrolments import Enrolment, Enrolments, keys_of
from loginmod.accounts.kept_enrolments import KeptEnrolment, KeptSecret
from loginmod.accounts.pending_enrolment import PendingEnrolment
from loginmod.contracts.store import digest
from loginmod.engine.domain import Domain
from loginmod.manager.events import FactorAdded, FactorEvent, FactorRemoved
from loginmod.manager.realm import Realm
from loginmod.model.errors import (
    AccessDeniedError,
    ConfigError,
    SessionEndedError,
    StoreUnavailableError,
)
from loginmod.sessions.proof import is_interactive
from loginmod.sessions.session import Session, stored

#: The kind of record in which release 0.2.0 keeps a session's unconfirmed secret.
_OLD_PENDING = "enrolling"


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
        is_stored = stored(session).storage is self._realm.sessions
        is_direct = is_interactive(session) and session.identity.role_limit is None
        return is_stored and is_direct and not session.substituted

    def begin(self, session: Session, browser: str) -> PendingEnrolment:
        """Return the secret to show. An app that the user has works until `confirm`.

        `browser` is a secret that only the user's browser has. See `KeptEnrolment`.
        """
        self._check(session)
        return self._kept(session, browser).begin(self._recovery_count, self._current(session))

    def is_begun(self, session: Session, browser: str) -> bool:
        return self._kept(session, browser).find() is not None

    def confirm(self, session: Session, browser: str, code: str) -> tuple[str, ...]:
        """Activate the secret from `begin`, and return the recovery codes, to be shown once.

        Raise `BadCredentialsError` for a wrong code, and `SessionEndedError` if it is too late.
        """
        self._check(session)
        kept = self._kept(session, browser)
        if (found := kept.find() or self._begun_by_old_release(session)) is None:
            raise SessionEndedError("the enrolment has expired, or was not begun")
        pending = found.pending.confirmed(code, self._drift, self._recovery_count)
        # Replace only the app that the user knew of, and not one that was set up since.
        replaces = bool(found.replaces) and found.replaces == self._current(session)
        self._enrolments.activate(session.identity, pending, replace=replaces)
        # The app is in use now, so the user must get its recovery codes whatever else fails.
        with contextlib.suppress(StoreUnavailableError):
            kept.forget()
            self._realm.store.take(_OLD_PENDING, session.key)
        if replaces:
            self._announce(FactorRemoved, session)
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

    def _kept(self, session: Session, browser: str) -> KeptEnrolment:
        realm = self._realm
        return KeptEnrolment(
            realm.store, realm.domain.name, browser, session.identity, self._issuer
        )

    def _current(self, session: Session) -> str:
        """Return a hash of the secret that the user has now, or "" if they have none."""
        found = self._enrolments.find(session.identity)
        return digest(found[0].secret or "") if found else ""

    def _begun_by_old_release(self, session: Session) -> KeptSecret | None:
        record = self._realm.store.get(_OLD_PENDING, session.key)
        secret = keys_of(self._enrolments).decrypt(record.data["secret"]) if record else None
        if not secret:
            return None
        return KeptSecret(PendingEnrolment.begin(session.identity, self._issuer, secret), "")

    def _announce(self, kind: type[FactorEvent], session: Session, factor: str = "totp") -> None:
        self._realm.announce_change(kind, session.identity, factor=factor)
