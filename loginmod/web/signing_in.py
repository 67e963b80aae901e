"""From a plugin's credentials to the visitor's session."""

import time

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
from loginmod.manager.sessions import Session, notes_of
from loginmod.web.messages import Response, redirect
from loginmod.web.plugin import Answer, Plugin
from loginmod.web.visit import SESSION_COOKIE, Visit

#: Shown with a form whose CSRF token is wrong, which is nearly always an old tab.
STALE_FORM = "This page had expired. Please try again."
STEP = "step"
#: In a session's notes: when the plugin that began it must vouch for it again.
CONFIRM_AT = "confirm_at"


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
    realm = visit._site.realm
    with realm.handing_over(session):
        if visit.session and visit.signed_in:
            realm.end(visit.session.key, "logout")
        visit.session = None
        # Of tabs that sent one token together, only the one that rotated it sets cookies.
        if session.via != RememberMeCredentials.kind or session.remember_token:
            for plugin in visit._site.plugins:
                plugin.logged_in(visit, session)
            visit._cookies.set(SESSION_COOKIE, session.id or "")
            visit.context.drop(STEP)
    visit.session, visit.error = session, None


def needs_confirming(session: Session) -> bool:
    due = notes_of(session).get(CONFIRM_AT)
    return due is not None and due <= time.time()


def confirm(visit: Visit, session: Session) -> None:
    """End the session unless a plugin vouches for it. In an outage it is kept, but not used."""
    realm, visit.session = visit._site.realm, None
    if due := next(filter(None, (p._confirm(visit, session) for p in visit._site.plugins)), None):
        realm.sessions.update(session, lambda data: {"notes": data["notes"] | {CONFIRM_AT: due}})
        visit.session = session
    else:
        realm.end(session.key, "logout")
        visit._cookies.drop(SESSION_COOKIE)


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
