"""The sessions, the remembered devices and the trusted browsers."""

from collections.abc import Mapping
from typing import Any

from loginmod.accounts.tokens import RememberedDevice
from loginmod.model.account import Account
from loginmod.model.errors import LoginError
from loginmod.model.phrases import phrase
from loginmod.sessions.session import Session, notes_of
from loginmod.web.filter import trust
from loginmod.web.plugins.account.section import Action, FormError, Section

#: The most sessions, and the most devices, that the page lists. Ending all reaches the rest too.
MAX_LISTED = 50


class SessionSection(Section):
    name = "sessions"

    def values(self) -> Mapping[str, Any]:
        others, devices = self._others(), self._devices()
        remembered = {device.key for device in devices}
        sessions = [self.session, *others]
        # A device that has a session is listed once, and ending that session forgets the device.
        in_use = {_token_of(each) for each in sessions}
        idle = [device for device in devices if device.key not in in_use]
        return {
            "own": self.session,
            "others": others[:MAX_LISTED],
            "remembered": {each.key for each in sessions if _token_of(each) in remembered},
            "devices": idle[:MAX_LISTED],
            "trusted": self.realm.trusted_browsers.of_user(self.user),
            "trusted_here": trust.held_keys(self.visit),
            "more": len(others[MAX_LISTED:]) + len(idle[MAX_LISTED:]),
        }

    def actions(self) -> Mapping[str, Action]:
        return {
            "session-end": self._end_one,
            "sessions-end": self._end_others,
            "device-forget": self._forget,
            "browser-forget": self._stop_trusting,
        }

    def was_made(self, outage: LoginError) -> bool | None:
        return None

    def _others(self) -> list[Session]:
        """Return the user's other live sessions, the most recently used first."""
        account = Account.of(self.user)
        found = (
            each for each in self.realm.live_sessions([account]) if each.key != self.session.key
        )
        others = [each for each in found if account.is_certainly(Account.of(each.real_identity))]
        return sorted(others, key=lambda each: each.last_seen_at, reverse=True)

    def _devices(self) -> list[RememberedDevice]:
        found = self.realm.tokens.devices(Account.of(self.user))
        return sorted(found, key=lambda each: -(each.last_used_at or each.created_at or 0))

    def _end_one(self) -> None:
        key = self.form.get("id", "")
        if key not in [each.key for each in self._others()]:
            raise FormError(phrase("That session has ended already."))
        self.realm.end(key, "revoked")

    def _forget(self) -> None:
        key = self.form.get("id", "")
        if key not in [device.key for device in self._devices()]:
            raise FormError(phrase("That device has been forgotten already."))
        self.realm.tokens.revoke(key)
        # The device may have come back since the page was loaded.
        for session in self._others():
            if _token_of(session) == key:
                self.realm.end(session.key, "revoked")

    def _stop_trusting(self) -> None:
        browsers, key = self.realm.trusted_browsers, self.form.get("id", "")
        if key not in [each.key for each in browsers.of_user(self.user)]:
            raise FormError(phrase("The browser is no longer trusted."))
        browsers.forget(key)

    def _end_others(self) -> None:
        for browser in self.realm.trusted_browsers.of_user(self.user):
            if browser.key not in trust.held_keys(self.visit):
                self.realm.trusted_browsers.forget(browser.key)
        # A browser whose session has expired could still come back with its remember-me token.
        self.realm.tokens.revoke_all(self.user.user_id, Account.of(self.user).is_certainly)
        for session in self._others():
            self.realm.end(session.key, "revoked")


def _token_of(session: Session) -> str | None:
    return notes_of(session).get("token")
