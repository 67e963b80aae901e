"""The password and the API tokens."""

from collections.abc import Mapping
from typing import Any

from loginmod.manager.api_tokens import MAX_PER_USER, MAX_ROLES, ApiTokens
from loginmod.manager.passwords import Passwords
from loginmod.model.errors import (
    BadCredentialsError,
    LoginError,
    PasswordRefusedError,
    was_change_made,
)
from loginmod.model.phrases import phrase
from loginmod.sessions.session import Session
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.plugins.account.section import (
    Action,
    FormError,
    NextPage,
    Section,
    checked_name,
)

#: The name of a role's checkbox is this and the role.
_ROLE_FIELD = "role:"
_ENDED = phrase("That token has ended already.")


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

    def was_made(self, outage: LoginError) -> bool | None:
        return was_change_made(outage)

    def _change(self) -> None:
        current, new = self.form.get("current_password", ""), self.form.get("new_password", "")
        if new != self.form.get("repeat_password"):
            raise FormError(phrase("The two new passwords do not match."))
        try:
            self._passwords.change(self.session, current, new, self.visit.client)
        except PasswordRefusedError as error:
            raise FormError(error.public_message) from None
        except BadCredentialsError:
            raise FormError(phrase("Your current password is not right.")) from None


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
        days, most = self.form.get("days", "").strip(), self._tokens.max_days
        if days and not (days.isdecimal() and len(days) < 7 and 0 < int(days) <= most):
            lifetime = phrase("Give the token's lifetime as a number of days, up to %(count)s.")
            raise FormError(lifetime % {"count": f"{most:g}"})
        name = checked_name(self.form.get("name", ""))
        if len(self._tokens.list(self.user)) >= MAX_PER_USER:
            raise FormError(phrase("You have too many tokens. Revoke one first."))
        try:
            token = self._tokens.create(
                self.user, name, days=int(days) if days else None, roles=self._roles()
            )
        except (ValueError, LookupError) as error:
            self.visit.log_refusal(LoginError(reason=f"no token was created: {error}"))
            raise FormError(phrase("The token was not created.")) from None
        text = phrase(
            "Whoever has this token can act as you, without your password or a second factor."
        )
        return NextPage(phrase("Copy your new token"), {"text": text, "secret": token.token})

    def _roles(self) -> frozenset[str] | None:
        """Return the roles that were ticked. None stands for all, also those granted later."""
        # A site's own template may offer no choice.
        if "choose_roles" not in self.form:
            return None
        ticked = frozenset(role for role in self.user.roles if _ROLE_FIELD + role in self.form)
        if ticked != self.user.roles and len(ticked) > MAX_ROLES:
            raise FormError(phrase("Tick all roles, or at most %(count)s.", count=MAX_ROLES))
        return None if ticked == self.user.roles else ticked

    def _revoke(self) -> NextPage | None:
        id = self.form.get("id", "")
        if (token := next((t for t in self._tokens.list(self.user) if t.id == id), None)) is None:
            raise FormError(_ENDED)
        warning = phrase("Programs that use the token “%(name)s” will stop working.")
        heading = phrase("Revoke this token?")
        if page := self.confirmation(heading, warning, phrase("Revoke"), name=token.name):
            return page
        if not self._tokens.revoke(id, self.user):
            raise FormError(_ENDED)
        return None
