"""The password, the API tokens and the sessions."""

from collections.abc import Mapping
from typing import Any

from loginmod.manager.api_tokens import ApiTokens
from loginmod.manager.passwords import Passwords
from loginmod.model.account import Account
from loginmod.model.errors import BadCredentialsError, PasswordRefusedError
from loginmod.sessions.session import Session
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.plugins.account.section import Action, MistakeError, NextPage, Section

#: The most sessions that the page lists. Ending all the others reaches the rest too.
MAX_LISTED = 50


class PasswordSection(Section):
    name = "password"

    def __init__(self, visit: SiteVisit, session: Session) -> None:
        super().__init__(visit, session)
        self._passwords = Passwords(self.realm)
        self.realm.password_policy.require_word_lists()

    def values(self) -> Mapping[str, Any] | None:
        can_change = self._passwords.can_change(self.session)
        return {"min_length": self._passwords.min_length} if can_change else None

    def actions(self) -> Mapping[str, Action]:
        return {"password": self._change}

    def _change(self) -> None:
        current, new = self.form.get("current_password", ""), self.form.get("new_password", "")
        if new != self.form.get("repeat_password"):
            raise MistakeError("The two new passwords do not match.")
        try:
            self._passwords.change(self.session, current, new, self.visit.client)
        except PasswordRefusedError as error:
            raise MistakeError(error.public_message) from None
        except BadCredentialsError:
            raise MistakeError("Your current password is not right.") from None


class TokenSection(Section):
    name = "tokens"

    def __init__(self, visit: SiteVisit, session: Session) -> None:
        super().__init__(visit, session)
        self._tokens = ApiTokens(self.realm)

    def values(self) -> Mapping[str, Any] | None:
        # A token ends with its user's account, so it needs one that can be looked up.
        if (directory := self.realm.directories.get(self.user.directory or "")) is None:
            return None
        tokens = self._tokens.list(self.user)
        return {"all": tokens} if tokens or directory.can_look_up_ids() else None

    def actions(self) -> Mapping[str, Action]:
        return {"token-create": self._create, "token-revoke": self._revoke}

    def _create(self) -> NextPage:
        days = self.form.get("days", "").strip()
        if days and not (days.isascii() and days.isdecimal() and len(days) < 7):
            raise MistakeError("Give the token's lifetime as a number of days.")
        try:
            token = self._tokens.create(
                self.user, self.form.get("name", ""), days=int(days) if days else None
            )
        except (ValueError, LookupError) as error:
            raise MistakeError(f"The token was not created: {error}.") from None
        text = "Whoever has this token can act as you, without your password or a second factor."
        return NextPage("Copy your new token", {"text": text, "secret": token.token})

    def _revoke(self) -> None:
        id = self.form.get("id", "")
        if not self._tokens.revoke(id, self.user):
            raise MistakeError("That token has ended already.")


class SessionSection(Section):
    name = "sessions"

    def values(self) -> Mapping[str, Any]:
        others = self._others()
        return {
            "own": self.session,
            "others": others[:MAX_LISTED],
            "more": len(others[MAX_LISTED:]),
        }

    def actions(self) -> Mapping[str, Action]:
        return {"session-end": self._end_one, "sessions-end": self._end_others}

    def _others(self) -> list[Session]:
        """Return the user's other live sessions, the most recently used first."""
        account = Account.of(self.user)
        found = (
            each for each in self.realm.live_sessions([account]) if each.key != self.session.key
        )
        others = [each for each in found if account.is_certainly(Account.of(each.real_identity))]
        return sorted(others, key=lambda each: each.last_seen_at, reverse=True)

    def _end_one(self) -> None:
        key = self.form.get("id", "")
        if key not in [each.key for each in self._others()]:
            raise MistakeError("That session has ended already.")
        self.realm.end(key, "revoked")

    def _end_others(self) -> None:
        # A browser whose session has expired could still come back with its remember-me token.
        self.realm.tokens.revoke_all(self.user.user_id, Account.of(self.user).is_certainly)
        for session in self._others():
            self.realm.end(session.key, "revoked")
