"""The `totp` module."""

import contextlib
import hashlib
from typing import Any, Literal

import attrs

from loginmod.accounts.enrolments import Enrolments
from loginmod.accounts.finding import has_namesake
from loginmod.accounts.kept_enrolments import BROWSER, KeptEnrolment, forget_all
from loginmod.accounts.new_factors import note_new_factor, take_new_factor
from loginmod.accounts.pending_enrolment import PendingEnrolment
from loginmod.contracts.directory import Directories, Directory
from loginmod.contracts.running import explain
from loginmod.contracts.second_factor import EXEMPT, SecondFactor
from loginmod.contracts.store import Store
from loginmod.database.url import DatabaseUrl
from loginmod.model.account import Account
from loginmod.model.callbacks import CodeCallback, DisplayCallback
from loginmod.model.errors import AccessDeniedError, CodeRequiredError
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase
from loginmod.model.values import Secret

_Exempt = Literal[
    "remember-me", "system", "anonymous", "trusted", "trusted-client", "api-token", "passkey"
]
#: Its prompt differs from the usual one, so that an answer to one question never answers the other.
#: The code is no secret here, since the page that asks for it shows the key.
_FIRST_CODE = CodeCallback(phrase("One-time code from the app"), secret=False)
_ABOUT_RECOVERY = phrase(
    "If you lose your app, enter one of these in place of its code. Each works once, and you will "
    "not see them again. Keep them somewhere safe, then continue to finish setting up."
)


class Totp(SecondFactor):
    """Asks the verified user for the code that their authenticator app shows."""

    label = phrase("Authenticator app")

    @attrs.frozen
    class Options:
        resources: contextlib.ExitStack
        directories: Directories
        directory: Directory | None = None
        url: DatabaseUrl | None = None
        issuer: str = "loginmod"
        allow_unenrolled: bool = False
        drift: int = attrs.field(
            default=30, validator=[attrs.validators.ge(0), attrs.validators.le(300)]
        )
        exempt: frozenset[_Exempt] = EXEMPT
        enroll: bool = False
        recovery_codes: int = attrs.field(
            default=10, validator=[attrs.validators.ge(0), attrs.validators.le(50)]
        )
        keys: tuple[Secret, ...] = ()
        store: Store | None = attrs.field(default=None, kw_only=True)
        trust_browser: float = attrs.field(default=0, kw_only=True)
        enrolments: Enrolments = attrs.field(init=False)

        @enrolments.default
        def _enrolments(self) -> Enrolments:
            enrolments = Enrolments(self.url, self.directory, self.directories, self.keys)
            self.resources.callback(enrolments.close)
            return enrolments

    options: Options
    #: The app that this login is setting up. `commit` makes it the user's second factor.
    pending: PendingEnrolment | None = None
    #: The user for whom `commit` tried to store it.
    enrolled: Identity | None = None
    #: What `abort` needs after `after_success`, since a later module may yet be interrupted.
    _added: tuple[Identity, str] | None = None

    @property
    def _passed_key(self) -> str:
        """The key in the shared state for the id of the user who has passed."""
        return f"loginmod.totp.{self.options.enrolments.place}"

    def _has_passed(self, user: Identity) -> bool:
        return bool(self.shared_state.get(self._passed_key) == user.user_id)

    def verify(self, user: Identity) -> bool:
        options = self.options
        if self.pending or not (enrolments := options.enrolments.find(user)):
            raise AccessDeniedError(
                reason=f"{user.user_id!r} has enrolled in the meantime, or removed their app"
            )
        # If the key is missing, refuse before asking for a code that cannot be checked.
        options.enrolments.require_secret(enrolments[0])
        # `spend` limits the guesses itself, so a code that came with the password need not also be
        # counted as an answer.
        code = self._loginmod_state.conversation.take_sent_code()
        code = code or self.challenge(CodeRequiredError.title, code=CodeCallback())["code"]
        # Use the code up here and do not restore it on abort, because `authenticate` aborts the
        # login even when the code is right.
        options.enrolments.spend(enrolments[0], user, code, options.drift)
        explain("the one-time code is right")
        self.shared_state[self._passed_key] = user.user_id
        return True

    def _enrol(self, user: Identity) -> bool:
        if not self.can_challenge:
            return False
        options = self.options
        self.pending = self.pending or self._begin(user)
        # login() runs again after each answer, and by then the first code may be too old.
        if self.pending.step is None:
            shown = self.pending.instructions()
            title = phrase("Set up your authenticator app")
            code = self.challenge(title, **shown, code=_FIRST_CODE)["code"]
            self.pending = self.pending.confirmed(code, options.drift, options.recovery_codes)
        if codes := self.pending.recovery_codes:
            self.challenge(
                phrase("Save your recovery codes"),
                help=DisplayCallback(_ABOUT_RECOVERY),
                recovery_codes=DisplayCallback(phrase("Recovery codes"), "\n".join(codes)),
            )
        explain("the user has set up an authenticator app")
        self.shared_state[self._passed_key] = user.user_id
        return True

    def _begin(self, user: Identity) -> PendingEnrolment:
        if kept := self._kept(user):
            return kept.begin(self.options.recovery_codes)
        return PendingEnrolment.begin(user, self.options.issuer)

    def _kept(self, user: Identity) -> KeptEnrolment | None:
        """Return where this login's browser keeps its secret. None if there is no browser."""
        options, browser = self.options, self._loginmod_state.policy_data.get(BROWSER)
        if not (browser and options.store):
            return None
        return KeptEnrolment(options.store, self.domain, browser, user, options.issuer)

    def commit(self) -> bool:
        # Store the secret here and not in after_success, so that if two logins enrol at once, the
        # one that loses is refused.
        if self.login_passed and self.pending:
            self.enrolled = self.verified_identity()
            if store := self.options.store:
                details = {
                    "user": Account.of(self.enrolled).as_identity().to_json(),
                    "hash": _fingerprint_of(self.pending),
                }
                note_new_factor(store, self.login_id, self.options.enrolments.place, details)
            self.options.enrolments.activate(self.enrolled, self.pending)
        return self.login_passed

    def abort(self) -> bool:
        if self.enrolled and self.pending:
            self._undo_enrolment(self.enrolled, _fingerprint_of(self.pending))
            self._take_note()
        elif self._added:
            self._undo_enrolment(*self._added)
        elif self.options.enroll and self.credentials is None and (note := self._take_note()):
            self._undo_enrolment(Identity.from_json(note["user"]), note["hash"])
        self.pending = self.enrolled = None
        return self.login_passed

    def _undo_enrolment(self, user: Identity, fingerprint: str) -> None:
        """Delete the new app, unless the user has used it in another login and now relies on it."""
        for app in self.options.enrolments.find(user):
            if _fingerprint(app.secret, app.last_step, app.recovery_codes_left) == fingerprint:
                self.options.enrolments.remove(app)

    def _take_note(self) -> dict[str, Any] | None:
        store, place = self.options.store, self.options.enrolments.place
        return take_new_factor(store, self.login_id, place) if store else None

    def after_success(self) -> None:
        if self.enrolled and self.pending:
            self._added = self.enrolled, _fingerprint_of(self.pending)
            self.announce_factor("totp")
            self._take_note()
            if kept := self._kept(self.enrolled):
                kept.forget()
        self.pending = self.enrolled = None

    @classmethod
    def is_enrolled(cls, options: Options, user: Identity) -> bool:
        return bool(options.enrolments.find(user))

    @classmethod
    def on_user_revoked(cls, options: Options, domain: str, user: Identity) -> None:
        if options.store:
            forget_all(options.store, domain, user)

    @classmethod
    def forget_user(cls, options: Options, user: Identity) -> None:
        for app in options.enrolments.find(user):
            # An app that is not tied to a directory yet may be all that protects a namesake.
            if app.directory or not has_namesake(Account.of(user), options.directories):
                options.enrolments.remove(app)

    @classmethod
    def unlock_user(cls, options: Options, username: str) -> None:
        for enrolment in options.enrolments.find(Identity(username)):
            options.enrolments.clear_guesses(enrolment)

    @classmethod
    def check_connection(cls, options: Options) -> bool:
        options.enrolments.check_keys()
        return True


def _fingerprint_of(new: PendingEnrolment) -> str:
    return _fingerprint(new.secret, new.step, len(new.recovery_codes))


def _fingerprint(secret: str | None, step: int | None, recovery_codes: int) -> str:
    """Identify an app without revealing its secret. Using any of its codes changes the result."""
    return hashlib.sha256(f"{secret} {step} {recovery_codes}".encode()).hexdigest()
