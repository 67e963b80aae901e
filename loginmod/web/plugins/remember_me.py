"""The `remember-me` plugin."""

import contextlib
import time

import attrs

from loginmod.accounts.tokens import series_of
from loginmod.contracts.credentials import RememberMeCredentials
from loginmod.model.errors import AccountStateError, BadCredentialsError, LoginError
from loginmod.sessions.session import Session
from loginmod.web.filter.plugin import Plugin, PluginResult
from loginmod.web.filter.site_visit import REMEMBER_COOKIE, SESSION_COOKIE, site_visit
from loginmod.web.filter.visit import Visit


class RememberMe(Plugin):
    """Keeps the remember-me token in a cookie."""

    gives = (RememberMeCredentials,)

    @attrs.frozen
    class Options:
        pass

    def retrieve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if (token := visit.cookies.get(REMEMBER_COOKIE)) is None:
            return None
        # Cancel the deletion of the old session cookie, which could remove the new cookie that a
        # request from another tab has just set.
        visit.cookies.changes.pop(SESSION_COOKIE, None)
        return RememberMeCredentials(token)

    def failed(self, visit: Visit, error: LoginError) -> None:
        visit = site_visit(visit)
        # Keep the token after other errors, such as an outage or a veto, since it is still valid.
        if isinstance(error, BadCredentialsError | AccountStateError):
            self.logout(visit, None)
            visit.cookies.drop(SESSION_COOKIE)

    def logged_in(self, visit: Visit, session: Session) -> None:
        visit = site_visit(visit)
        if session.via != RememberMeCredentials.kind:
            # Revoke the browser's existing token, which may belong to the previous user.
            self.logout(visit, None)
        if token := session.remember_token:
            expires = series_of(visit.site.realm.tokens.find(token)).record.expires
            visit.cookies.set(REMEMBER_COOKIE, token, round(expires - time.time()))

    def logout(self, visit: Visit, session: Session | None) -> None:
        visit = site_visit(visit)
        tokens = visit.site.realm.tokens
        with contextlib.suppress(BadCredentialsError):
            tokens.revoke(series_of(tokens.find(visit.cookies.get(REMEMBER_COOKIE) or "")).key)
        visit.cookies.drop(REMEMBER_COOKIE)
