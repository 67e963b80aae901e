"""The authenticator app and the passkeys."""

import contextlib
import time
from collections.abc import Mapping
from typing import Any

from loginmod.accounts.passkey_table import Passkey
from loginmod.contracts.credentials import (
    LOCAL,
    ApiTokenCredentials,
    PasskeyCredentials,
    RememberMeCredentials,
)
from loginmod.engine.domain import Domain
from loginmod.engine.tree import Slot
from loginmod.manager.authenticators import Authenticators
from loginmod.manager.factors import ManagedPasskeys
from loginmod.model.callbacks import PASSKEY_SECONDS
from loginmod.model.errors import BadCredentialsError, LoginError, SessionEndedError
from loginmod.model.phrases import phrase
from loginmod.sessions.proof import count_as_proved
from loginmod.sessions.session import Session, notes_of, set_note
from loginmod.web.filter import json_api
from loginmod.web.filter.signing_in import enrolment_secret
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.plugins.account.section import (
    CONFIRMATION,
    Action,
    FormError,
    NextPage,
    Section,
    checked_name,
)

APP_IS_SET_UP = phrase("Your authenticator app is set up.")
_LAST_FACTOR = phrase("You need this to sign in, so it cannot be removed.")
_TOO_MANY = phrase("You have too many passkeys. Remove one first.")
_GONE = phrase("That passkey has been removed already.")
#: The key, in a session's notes, of the time until which a new passkey may be finished.
_REGISTRATION_ENDS = "passkey_until"
_NO_OTHER_WAY = (PasskeyCredentials, RememberMeCredentials, ApiTokenCredentials, *LOCAL)


def _would_lock_out(section: Section, attribute: str) -> bool:
    """True if the stack refuses the user without the factor whose options have this attribute."""
    slots = (slot for slot in section.realm.domain.root.modules if slot.is_for(section.user))
    helpers = (slot for slot in slots if not slot.entry.traits.proves_identity)
    asking = [slot for slot in helpers if hasattr(slot.entry.acting.options, attribute)]
    for slot in asking:
        members = (slot.factor_group or slot).modules
        admits_unenrolled = any(
            each.entry.enrols or each.entry.allows_unenrolled for each in members
        )
        others = (
            each.entry for each in members if each not in asking and _is_offered_with(each, slot)
        )
        if slot.must_pass and not (
            admits_unenrolled or any(e.is_enrolled(section.user) for e in others)
        ):
            return True
    return False


def _is_offered_with(other: Slot, slot: Slot) -> bool:
    """True if the other factor is on offer whenever this one is."""
    own = slot.condition.parts if slot.condition else ()
    return other.condition is None or all(part in own for part in other.condition.parts)


def _is_only_way_in(domain: Domain) -> bool:
    """True if a user who has no passkey, and no token from an earlier login, cannot sign in."""
    verifiers = (each.traits for each in domain.entries if each.traits.proves_identity)
    return all(issubclass(kind, _NO_OTHER_WAY) for each in verifiers for kind in each.accepts)


def _count_as_proved(section: Section, attribute: str) -> None:
    """Count a factor that the user has just set up as passed, so that no step-up asks for it."""
    entries = (each for each in section.realm.domain.all_entries() if each.is_second_factor)
    if entry := next((each for each in entries if hasattr(each.options, attribute)), None):
        # The factor is in use now, so a failure here must not hide that from the user.
        with contextlib.suppress(LoginError):
            count_as_proved(section.session, entry.name)


class AppSection(Section):
    name = "app"

    def __init__(self, visit: SiteVisit, session: Session) -> None:
        super().__init__(visit, session)
        self._apps, self._browser = Authenticators(self.realm), enrolment_secret(visit)
        self._is_needed = _would_lock_out(self, "enrolments")

    def values(self) -> Mapping[str, Any]:
        return {
            "is_enrolled": self._apps.is_enrolled(self.session),
            "is_begun": self._apps.is_begun(self.session, self._browser),
            "codes_left": self._apps.recovery_codes_left(self.session),
            "has_codes": self._apps.gives_recovery_codes,
            "is_needed": self._is_needed,
        }

    def actions(self) -> Mapping[str, Action]:
        return {
            "app-begin": self._begin,
            "app-confirm": self._confirm,
            "app-remove": self._remove,
            "recovery-codes": self._new_codes,
        }

    def _begin(self, error: str | None = None) -> NextPage:
        instructions = self._apps.begin(self.session, self._browser).instructions().values()
        shown = [json_api.describe_shown(each, self.visit.language) for each in instructions]
        values = {"shown": shown, "next_action": "app-confirm", "error": error}
        if self._apps.is_enrolled(self.session):
            values["text"] = phrase(
                "Your old app and its recovery codes work until you enter a code from the new one."
            )
        return NextPage(phrase("Set up your authenticator app"), values, 400 if error else 200)

    def _confirm(self) -> NextPage | None:
        try:
            codes = self._apps.confirm(self.session, self._browser, self.form.get("code", ""))
        except BadCredentialsError:
            return self._begin(phrase("That code is not right. Try the next one."))
        except SessionEndedError:
            raise FormError(
                phrase("Nothing was changed: that set-up took too long, or is finished already.")
            ) from None
        _count_as_proved(self, "enrolments")
        return _codes(codes, APP_IS_SET_UP) if codes else None

    def _remove(self) -> NextPage | None:
        if self._is_needed:
            raise FormError(_LAST_FACTOR)
        heading = phrase("Remove your authenticator app?")
        warning = phrase("Its codes and your recovery codes will stop working.")
        if page := self.confirmation(heading, warning, phrase("Remove the app")):
            return page
        self._apps.remove(self.session)
        return None

    def _new_codes(self) -> NextPage:
        notice = phrase("Your earlier recovery codes no longer work.")
        return _codes(self._apps.new_recovery_codes(self.session), notice)


def _codes(codes: tuple[str, ...], notice: str) -> NextPage:
    text = phrase("If you lose your app, enter one of these in place of its code. Each works once.")
    lines = "\n".join(codes)
    values = {"notice": notice, "text": text, "secret": lines, "download": lines}
    return NextPage(phrase("Save your recovery codes"), values)


class PasskeySection(Section):
    name = "passkeys"

    def __init__(self, visit: SiteVisit, session: Session) -> None:
        super().__init__(visit, session)
        self._passkeys = ManagedPasskeys(self.realm)

    def values(self) -> Mapping[str, Any]:
        return {"all": self._passkeys.list(self.user), "is_needed": self._last_is_needed()}

    def actions(self) -> Mapping[str, Action]:
        return {
            "passkey-begin": self._begin,
            "passkey-add": self._add,
            "passkey-rename": self._rename,
            "passkey-remove": self._remove,
        }

    def may_finish(self, action: str) -> bool:
        # The device has made the passkey by now. After a refusal it would keep a useless one.
        return action == "passkey-add" and time.time() < notes_of(self.session).get(
            _REGISTRATION_ENDS, 0
        )

    def _last_is_needed(self) -> bool:
        is_needed = _would_lock_out(self, "passkeys") or _is_only_way_in(self.realm.domain)
        return is_needed and len(self._passkeys.list(self.user)) < 2

    def _begin(self) -> NextPage:
        try:
            field = self._passkeys.begin_registration(self.user)
        except ValueError:
            raise FormError(_TOO_MANY) from None
        set_note(self.session, _REGISTRATION_ENDS, time.time() + PASSKEY_SECONDS)
        return NextPage(phrase("Add a passkey"), {"passkey": field, "next_action": "passkey-add"})

    def _add(self) -> None:
        name = checked_name(self.form.get("name", "").strip() or "Passkey")
        try:
            self._passkeys.finish_registration(self.user, self.form.get("passkey", ""), name)
        except BadCredentialsError as error:
            self.visit.log_refusal(error)
            raise FormError(phrase("The passkey was not added. Try again.")) from None
        except ValueError:
            raise FormError(_TOO_MANY) from None
        _count_as_proved(self, "passkeys")

    def _chosen(self) -> Passkey:
        for passkey in self._passkeys.list(self.user):
            if passkey.id == self.form.get("id"):
                return passkey
        raise FormError(_GONE)

    def _rename(self) -> NextPage | None:
        passkey = self._chosen()
        if "name" not in self.form:
            values = {"name": passkey.name, "id": passkey.id, "next_action": "passkey-rename"}
            return NextPage(phrase("Rename this passkey"), values, template=CONFIRMATION)
        if not self._passkeys.rename(passkey.id, checked_name(self.form["name"]), self.user):
            raise FormError(_GONE)
        return None

    def _remove(self) -> NextPage | None:
        if self._last_is_needed():
            raise FormError(_LAST_FACTOR)
        passkey, heading = self._chosen(), phrase("Remove this passkey?")
        warning = phrase("You will no longer be able to sign in with “%(name)s”.")
        if page := self.confirmation(heading, warning, phrase("Remove"), name=passkey.name):
            return page
        if not self._passkeys.remove(passkey.id, self.user):
            raise FormError(_GONE)
        return None
