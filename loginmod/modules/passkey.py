"""The `passkey` module."""

import contextlib
from typing import Any, Literal

import attrs

from loginmod.accounts.finding import has_namesake
from loginmod.accounts.new_factors import note_new_factor, take_new_factor
from loginmod.accounts.passkey_table import Passkey
from loginmod.accounts.passkeys import Passkeys
from loginmod.contracts.credentials import PasskeyCredentials
from loginmod.contracts.directory import Directories, Directory
from loginmod.contracts.module import Traits
from loginmod.contracts.origins import origin_behind
from loginmod.contracts.running import explain
from loginmod.contracts.second_factor import EXEMPT, SecondFactor
from loginmod.contracts.store import Store
from loginmod.database.url import DatabaseUrl
from loginmod.model.account import Account
from loginmod.model.callbacks import PasskeyCallback
from loginmod.model.errors import AccessDeniedError
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase

_Exempt = Literal["remember-me", "system", "anonymous", "trusted", "trusted-client", "api-token"]
#: The key in the shared state for the id of the user whom a passkey alone has verified.
_VERIFIED_KEY = "loginmod.passkey.user"


class PasskeyModule(SecondFactor):
    """Asks the verified user for a passkey or, if `passwordless`, logs in a passkey's owner."""

    label = phrase("Passkey")

    @attrs.frozen
    class Options:
        resources: contextlib.ExitStack
        store: Store
        directories: Directories
        origins: tuple[str, ...]
        rp_id: str | None = None
        rp_name: str = ""
        directory: Directory | None = None
        url: DatabaseUrl | None = None
        passwordless: bool = False
        enroll: bool = False
        allow_unenrolled: bool = False
        exempt: frozenset[_Exempt] = EXEMPT
        trust_browser: float = attrs.field(default=0, kw_only=True)
        passkeys: Passkeys = attrs.field(init=False)

        @passkeys.default
        def _passkeys(self) -> Passkeys:
            passkeys = Passkeys(
                self.store,
                self.origins,
                rp_id=self.rp_id,
                rp_name=self.rp_name,
                passwordless=self.passwordless,
                url=self.url,
                directory=self.directory,
                directories=self.directories,
            )
            self.resources.callback(passkeys.close)
            return passkeys

        def __attrs_post_init__(self) -> None:
            if self.passwordless + self.enroll + self.allow_unenrolled > 1:
                raise ValueError("set only one of 'passwordless', 'enroll' and 'allow_unenrolled'")
            if self.passwordless and self.trust_browser:
                raise ValueError("'trust_browser' is for a second factor, not for 'passwordless'")
            if self.passwordless and not (self.directory and self.directory.can_look_up_ids()):
                raise ValueError("'passwordless' needs a 'directory' that can look users up by id")

    options: Options
    # The fields hold the challenges, which must stay the same while the login is paused.
    _factor_field: PasskeyCallback | None = None
    _registration_field: PasskeyCallback | None = None
    _new: Passkey | None = None
    _stored = False

    @classmethod
    def declare(cls, options: Options) -> Traits:
        traits = super().declare(options)
        if not options.passwordless:
            return traits
        accepts = [PasskeyCredentials]
        return attrs.evolve(traits, proves_identity=True, accepts=accepts, needs=(), exempts=())

    def login(self) -> bool:
        return self._verify_user() if self.options.passwordless else super().login()

    @property
    def _passed_key(self) -> str:
        """The key in the shared state for the id of the user who has passed."""
        return f"loginmod.passkey.factor.{self.options.passkeys.rp_id}"

    def _has_passed(self, user: Identity) -> bool:
        # The type of the credentials would prove nothing: another module may have let them in.
        return user.user_id in map(self.shared_state.get, (_VERIFIED_KEY, self._passed_key))

    def _verify_user(self) -> bool:
        credentials, directory = self.credentials, self.options.directory
        if not isinstance(credentials, PasskeyCredentials) or directory is None:
            return False
        user = self.options.passkeys.finish_login(credentials.response, directory)
        self.shared_state.publish(user)
        self.shared_state[_VERIFIED_KEY] = user.user_id
        explain(f"a passkey of {user.user_id!r} of {directory.name!r}")
        return True

    def verify(self, user: Identity) -> bool:
        passkeys = self.options.passkeys
        field = self._factor_field or passkeys.factor_field(passkeys.accepted_for(user))
        self._factor_field = field
        response = self.challenge(phrase("Confirm that it is you"), passkey=field)["passkey"]
        explain(f"the passkey {passkeys.check_factor(field, response, user).name!r}")
        self.shared_state[self._passed_key] = user.user_id
        return True

    def _enrol(self, user: Identity) -> bool:
        passkeys = self.options.passkeys
        field = self._registration_field or passkeys.registration_field(user)
        self._registration_field = field
        response = self.challenge(phrase("Set up a passkey"), passkey=field)["passkey"]
        self._new = passkeys.check_registration(field, response, user)
        explain("a new passkey, which is kept if the login succeeds")
        self.shared_state[self._passed_key] = user.user_id
        return True

    def commit(self) -> bool:
        if self.login_passed and self._new:
            self._store_first(self._new)
        return self.login_passed

    def _store_first(self, new: Passkey) -> None:
        passkeys = self.options.passkeys
        details = {"id": new.id, "user": Account.of(new.user).as_identity().to_json()}
        note_new_factor(self.options.store, self.login_id, passkeys.rp_id, details)
        passkeys.add(new)
        self._stored = True
        try:
            # Look after storing, so that of two logins that enrol at once, at most one succeeds.
            if len(passkeys.accepted_for(self.verified_identity())) > 1:
                raise AccessDeniedError(
                    reason=f"{new.user.user_id!r} registered another passkey during this login"
                )
        except BaseException:
            self._undo_enrolment()
            raise

    def after_success(self) -> None:
        if self._stored:
            self.announce_factor("passkey")
            self._take_note()

    def abort(self) -> bool:
        if self._new:
            self._undo_enrolment()
            self._take_note()
        elif self.options.enroll and self.credentials is None and (note := self._take_note()):
            self._remove_unless_used(Identity.from_json(note["user"]), note["id"])
        return self.login_passed

    def _take_note(self) -> dict[str, Any] | None:
        return take_new_factor(self.options.store, self.login_id, self.options.passkeys.rp_id)

    def _undo_enrolment(self) -> None:
        if self._new and self._stored:
            self._remove_unless_used(self._new.user, self._new.id)
            self._stored = False

    def _remove_unless_used(self, user: Identity, id: str) -> None:
        # A user who has signed in with the passkey meanwhile relies on it.
        for passkey in self.options.passkeys.accepted_for(user):
            if passkey.id == id and passkey.last_used_at is None:
                self.options.passkeys.remove(id)

    @classmethod
    def is_enrolled(cls, options: Options, user: Identity) -> bool:
        if options.passwordless and options.directory and options.directory.name != user.directory:
            origin = origin_behind(Account.of(user), options.directories)
            both = (origin.local.directory, origin.source.directory) if origin else ()
            if options.directory.name not in both:
                return False
        return bool(options.passkeys.accepted_for(user))

    @classmethod
    def forget_user(cls, options: Options, user: Identity) -> None:
        for passkey in options.passkeys.accepted_for(user):
            # A passkey that is tied to no directory may be all that protects a namesake.
            if passkey.user.directory or not has_namesake(Account.of(user), options.directories):
                options.passkeys.remove(passkey.id)

    @classmethod
    def check_connection(cls, options: Options) -> bool:
        options.passkeys.list("nobody")
        return True
