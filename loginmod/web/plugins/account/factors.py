"""The authenticator app and the passkeys."""

from collections.abc import Mapping
from typing import Any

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
from loginmod.model.errors import BadCredentialsError, SessionEndedError
from loginmod.sessions.session import Session
from loginmod.web.filter import json_api
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.plugins.account.section import Action, MistakeError, NextPage, Section

_LAST_FACTOR = "You need this to sign in, so it cannot be removed."
_NO_OTHER_WAY = (PasskeyCredentials, RememberMeCredentials, ApiTokenCredentials, *LOCAL)


def _would_lock_out(section: Section, attribute: str) -> bool:
    """True if the stack refuses the user without the factor whose options have this attribute."""
    slots = (slot for slot in section.realm.domain.root.modules if slot.is_for(section.user))
    helpers = (slot for slot in slots if not slot.entry.traits.proves_identity)
    asking = [slot for slot in helpers if hasattr(slot.entry.acting.options, attribute)]
    for slot in asking:
        members = (slot.factor_group or slot).modules
        copes = any(each.entry.enrols or each.entry.allows_unenrolled for each in members)
        others = (
            each.entry for each in members if each not in asking and _is_offered_with(each, slot)
        )
        if slot.must_pass and not (copes or any(e.is_enrolled(section.user) for e in others)):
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


class AppSection(Section):
    name = "app"

    def __init__(self, visit: SiteVisit, session: Session) -> None:
        super().__init__(visit, session)
        self._apps = Authenticators(self.realm)
        self._is_needed = _would_lock_out(self, "enrolments")

    def values(self) -> Mapping[str, Any]:
        return {
            "is_enrolled": self._apps.is_enrolled(self.session),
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
        instructions = self._apps.begin(self.session).instructions().values()
        shown = [json_api.describe_shown(each) for each in instructions]
        values = {"shown": shown, "next_action": "app-confirm", "error": error}
        return NextPage("Set up your authenticator app", values, 400 if error else 200)

    def _confirm(self) -> NextPage | None:
        try:
            codes = self._apps.confirm(self.session, self.form.get("code", ""))
        except BadCredentialsError:
            return self._begin("That code is not right. Try the next one.")
        except SessionEndedError:
            raise MistakeError("That took too long. Set the app up again.") from None
        return _codes(codes) if codes else None

    def _remove(self) -> None:
        if self._is_needed:
            raise MistakeError(_LAST_FACTOR)
        self._apps.remove(self.session)

    def _new_codes(self) -> NextPage:
        return _codes(self._apps.new_recovery_codes(self.session))


def _codes(codes: tuple[str, ...]) -> NextPage:
    text = "If you lose your app, enter one of these in place of its code. Each works once."
    return NextPage("Save your recovery codes", {"text": text, "secret": "\n".join(codes)})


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
            "passkey-remove": self._remove,
        }

    def _last_is_needed(self) -> bool:
        is_needed = _would_lock_out(self, "passkeys") or _is_only_way_in(self.realm.domain)
        return is_needed and len(self._passkeys.list(self.user)) < 2

    def _begin(self) -> NextPage:
        try:
            field = self._passkeys.begin_registration(self.user)
        except ValueError:
            raise MistakeError("You have too many passkeys. Remove one first.") from None
        return NextPage("Add a passkey", {"passkey": field, "next_action": "passkey-add"})

    def _add(self) -> None:
        name = self.form.get("name", "").strip() or "Passkey"
        try:
            self._passkeys.finish_registration(self.user, self.form.get("passkey", ""), name)
        except BadCredentialsError as error:
            self.visit.log_refusal(error)
            raise MistakeError("The passkey was not added. Try again.") from None
        except ValueError as error:
            raise MistakeError(f"The passkey was not added: {error}.") from None

    def _remove(self) -> None:
        if self._last_is_needed():
            raise MistakeError(_LAST_FACTOR)
        if not self._passkeys.remove(self.form.get("id", ""), self.user):
            raise MistakeError("That passkey has been removed already.")
