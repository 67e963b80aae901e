"""From a plugin's credentials to the visitor's session."""

import attrs

from loginmod.core.credentials import (
    AnonymousCredentials,
    Credentials,
    RememberMeCredentials,
    SystemCredentials,
)
from loginmod.core.errors import CodeRequiredError, LoginError, SessionEndedError
from loginmod.manager import second_step
from loginmod.manager.login import Login, anonymous_session
from loginmod.manager.sessions import Session
from loginmod.web.messages import Response, redirect
from loginmod.web.plugin import Answer, Plugin
from loginmod.web.visit import SESSION_COOKIE, Visit

#: Shown with a form whose CSRF token is wrong, which is nearly always an old tab.
STALE_FORM = "This page had expired. Please try again."
STEP = "step"


def sign_in(visit: Visit, plugin: Plugin, credentials: Credentials) -> Response | None:
    """Set `visit.session`, or raise, or send the visitor to give a one-time code."""
    realm = visit._site.realm
    if isinstance(credentials, SystemCredentials):
        raise TypeError("a web plugin may not give SystemCredentials")
    if isinstance(credentials, AnonymousCredentials):
        visit.session = visit.session or anonymous_session(realm)
        return None
    login = Login(realm, credentials, attrs.evolve(visit.client, api=plugin.api))
    if not plugin.starts_session:
        visit.session = login.passing_session()
        return None
    try:
        _adopt(visit, login.start_session(remember=visit.remember, notes=visit._notes))
    except CodeRequiredError:
        if not visit.request.navigates:
            raise
        ticket = second_step.suspend(login, remember=visit.remember, notes=visit._notes)
        visit.context.put(STEP, {"ticket": ticket}, second_step.LIFETIME)
        return redirect(visit.url_with_target(visit._site.options.code_path), 303)
    return None


def _adopt(visit: Visit, session: Session) -> None:
    """The browser gets a new session id, and the session that it had ends."""
    if visit.session and visit.signed_in:
        visit._site.realm.end(visit.session.key, "logout")
    visit.session, visit.error = session, None
    # Of tabs that sent one token together, only the one that rotated it sets cookies.
    if session.via == RememberMeCredentials.kind and not session.remember_token:
        return
    visit._cookies.set(SESSION_COOKIE, session.id or "")
    visit.context.drop(STEP)
    for plugin in visit._site.plugins:
        plugin.logged_in(visit, session)


class CodeStep(Plugin):
    """The page that asks for a one-time code, after any plugin's first step."""

    def serve(self, visit: Visit) -> Answer:
        if not (ticket := visit.context.get(STEP).get("ticket")):
            return None
        action = visit.url(visit._site.options.code_path)
        if visit.request.method != "POST":
            return visit.page("code.html", action=action)
        if not visit.csrf_passes():
            return visit.page("code.html", 403, action=action, error=STALE_FORM)
        if not (code := visit.request.form.get("code", "").strip()):
            return visit.refusal(LoginError(), "code.html", action=action)
        try:
            _adopt(visit, second_step.resume(visit._site.realm, ticket, code, visit.client))
        except SessionEndedError:
            visit.context.drop(STEP)
        except LoginError as error:
            return visit.refusal(error, "code.html", action=action)
        return None
