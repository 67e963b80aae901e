"""Turns the credentials from a plugin into a session for the visitor."""

import time

import attrs

from loginmod.accounts.kept_enrolments import BROWSER
from loginmod.contracts.credentials import (
    AnonymousCredentials,
    Credentials,
    RememberMeCredentials,
    SystemCredentials,
)
from loginmod.contracts.store import digest
from loginmod.engine.elsewhere import RETURN_ADDRESS
from loginmod.manager.login import ManagedLogin, anonymous_session
from loginmod.manager.resumable import ResumableLogin
from loginmod.manager.serving import within_login_limit
from loginmod.model.account import Account
from loginmod.model.errors import InputRequiredError
from loginmod.model.question import Question
from loginmod.policies.browser_trust import TRUST_KEYS
from loginmod.sessions.session import Session, notes_of, set_note
from loginmod.web.filter import browser_cache, json_api, step_up, trust
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import Plugin
from loginmod.web.filter.site_visit import POLLS, RETURNS, SESSION_COOKIE, STEP, UNSENT, SiteVisit
from loginmod.web.http.messages import Response, redirect

#: The ticket's cookie outlasts its question, so that the page can say that the time ran out.
_TICKET_SECONDS = 86400
#: The key, in a session's notes, of the time when its plugin must next re-check the session.
CONFIRM_AT = "confirm_at"


def sign_in(visit: SiteVisit, plugin: Plugin, credentials: Credentials) -> Response | None:
    """Log in with the credentials, and set `visit.session`.

    Return a redirect to the question page if a module has a question, otherwise None. Raise
    `LoginError` if the login is refused.
    """
    realm = visit.site.realm
    if isinstance(credentials, SystemCredentials):
        raise TypeError("a web plugin may not give SystemCredentials")
    if isinstance(credentials, AnonymousCredentials):
        visit.session = visit.session or anonymous_session(realm)
        return None
    with within_login_limit(realm, credentials.kind, visit.client):
        return _log_in(visit, plugin, credentials)


def _log_in(visit: SiteVisit, plugin: Plugin, credentials: Credentials) -> Response | None:
    realm, client = visit.site.realm, attrs.evolve(visit.client, api=plugin.api)
    if not plugin.starts_session:
        visit.session = ManagedLogin(realm, credentials, client).for_one_request()
        schemes = plugin.http_schemes if isinstance(plugin, BuiltInPlugin) else ()
        visit.authorized_by = next(filter(visit.request.authorization, schemes), None)
        return None
    # A login can pause for a question only if somebody will see it: as a page, or as the answer
    # to a JSON login.
    can_pause = visit.request.navigates or json_api.is_json_call(visit)
    login_class = ResumableLogin if can_pause else ManagedLogin
    login = login_class(realm, credentials, client)
    login.state.policy_data[BROWSER] = enrolment_secret(visit)
    if realm.trusted_browsers.longest:
        login.state.policy_data[TRUST_KEYS] = trust.held_keys(visit)
    if can_pause and visit.site.options.public_url:
        login.state.policy_data[RETURN_ADDRESS] = visit.site.public(visit.site.options.code_path)
    try:
        notes = visit.notes | step_up.login_notes(visit)
        switch_to_session(visit, login.start_session(remember=visit.remember, notes=notes))
    except InputRequiredError as error:
        if error.ticket is None:
            raise
        return send_to_question(visit, error.ticket, error)
    return None


def enrolment_secret(visit: SiteVisit) -> str:
    """Return the secret under which this browser's unconfirmed authenticator app is kept."""
    return digest("enrolment", visit.browser_secret)


def ticket_of(visit: SiteVisit) -> str | None:
    """Return the ticket of this browser's paused login, or None if there is none."""
    return visit.context.get(STEP).get("ticket")


def send_to_question(
    visit: SiteVisit, ticket: str, asked: InputRequiredError, *, was_chosen: bool = False
) -> Response:
    """Store the ticket in the browser, and return the question or a redirect to it.

    `was_chosen` is true if the user has just switched to the factor that asks.
    """
    abort_paused_login(visit)
    entry = {"ticket": ticket}
    if asked.redirect_url or asked.poll_after is not None:
        entry[RETURNS if asked.redirect_url else POLLS] = "1"
    # The other site sends the browser back without the page that the visitor wanted.
    target = {"target": visit.target} if asked.redirect_url else {}
    if not visit.context.put(STEP, entry | target, _TICKET_SECONDS):
        visit.context.put(STEP, entry, _TICKET_SECONDS)
    visit.keep_browser_secret()
    if visit.demand is None:
        step_up.drop_if_navigating(visit)
    if json_api.is_json_call(visit):
        return json_api.question(visit, Question.asked_by(asked))
    # A user who has other factors gets a page first, since the other site may be down.
    if asked.redirect_url and (was_chosen or not asked.alternatives):
        return redirect(asked.redirect_url, 303)
    return redirect(visit.url_with_target(visit.site.options.code_path), 303)


def send_to_target(visit: SiteVisit) -> Response:
    """Send a visitor who is signed in to where they were going."""
    target, session = visit.target, visit.session
    visit.context.drop("next")
    own_pages = map(visit.url, visit.site.routes)
    if visit.context.get(UNSENT) and not any(map(visit.has_unsent_form, own_pages)):
        # The login form has reported the unsent form, and the application's pages cannot.
        visit.context.drop(UNSENT)
    has_cookie = session and session.id and visit.cookies.get(SESSION_COOKIE) == session.id
    if session and has_cookie and visit.site.options.cookie_domain:
        # The cookie may be from before the domain was configured. The other hosts would not
        # receive it, and would send the visitor back here for ever.
        visit.cookies.set(SESSION_COOKIE, session.id or "")
    if session and json_api.is_json_call(visit):
        return json_api.signed_in(session.identity, target)
    return redirect(target, 303)


def abort_paused_login(visit: SiteVisit) -> None:
    """Abort the login that this browser has paused, if there is one."""
    if ticket := ticket_of(visit):
        realm = visit.site.realm
        realm.abort_paused(realm.pauses.key(ticket), early=True)
        visit.context.drop(STEP)


def switch_to_session(visit: SiteVisit, session: Session) -> None:
    """Give the browser the new session's id, and end its previous session."""
    realm = visit.site.realm
    with realm.ending_on_error(session):
        if visit.session and visit.signed_in:
            realm.end(visit.session.key, "logout")
            if not Account.of(visit.session.identity).is_certainly(Account.of(session.identity)):
                visit.headers.append(browser_cache.CLEAR)
        visit.session = None
        # When several tabs send the same remember-me token at once, only the request that rotated
        # the token sets cookies.
        if session.via != RememberMeCredentials.kind or session.remember_token:
            for plugin in visit.site.plugins:
                plugin.logged_in(visit, session)
            visit.cookies.set(SESSION_COOKIE, session.id or "")
            abort_paused_login(visit)
        trust.grant_if_earned(visit, session)
    visit.session, visit.error, visit.has_logged_in = session, None, True


def needs_confirming(session: Session) -> bool:
    due = notes_of(session).get(CONFIRM_AT)
    return due is not None and due <= time.time()


def confirm(visit: SiteVisit, session: Session) -> None:
    """Ask the plugins to re-check the session, and end it if none of them confirms it.

    During an outage the session is kept, but this request does not use it.
    """
    realm, visit.session = visit.site.realm, None
    plugins = [plugin for plugin in visit.site.plugins if isinstance(plugin, BuiltInPlugin)]
    next_checks = (plugin.confirm(visit, session) for plugin in plugins)
    due = next(filter(None, next_checks), None)
    if due:
        set_note(session, CONFIRM_AT, due)
        visit.session = session
    else:
        realm.end(session.key, "logout")
        visit.cookies.drop(SESSION_COOKIE)
