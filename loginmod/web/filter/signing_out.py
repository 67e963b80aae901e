"""The logout path."""

from loginmod.model.errors import LoginError
from loginmod.model.phrases import phrase
from loginmod.web.filter import browser_cache, json_api, step_up, submissions
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.signing_in import abort_paused_login, ticket_of
from loginmod.web.filter.site_visit import (
    PROVIDER_COOKIE,
    REMEMBER_COOKIE,
    SESSION_COOKIE,
    SiteVisit,
    site_visit,
)
from loginmod.web.filter.texts import STALE_FORM
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, json_response, redirect
from loginmod.web.http.urls import with_query

#: The query parameter that makes the logout page say that a provider's logout has failed.
STILL_SIGNED_IN = "still_signed_in"
_STILL_AT_PROVIDER = phrase(
    "You could not be signed out at your sign-in provider, and may still be signed in there. "
    "Close your browser to finish."
)
_FAILED = phrase("Sign-out failed, so you may still be signed in. Try again in a moment.")


class Logout(BuiltInPlugin):
    """Serves the logout path: GET shows a confirmation page, and POST logs out."""

    serves_in_outage = True

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        # A visitor whose session has expired may still have a remember-me token, or a session at
        # a provider. A paused login is a way back in too.
        has_more = any(map(visit.cookies.get, (REMEMBER_COOKIE, PROVIDER_COOKIE)))
        known = bool(visit.signed_in or has_more or ticket_of(visit) or visit.error)
        site, target = visit.site, visit.target if "next" in visit.request.query else None
        own_url = with_query(visit.own_url, next=target)
        if visit.request.method != "POST":
            has_failed = STILL_SIGNED_IN in visit.request.query and not known
            error = _STILL_AT_PROVIDER if has_failed else None
            return visit.page("logout.html", known=known, error=error, logout_url=own_url)
        if response := json_api.refuse_bad_post(visit):
            return response
        if not visit.may_post():
            return visit.page("logout.html", 403, known=known, error=STALE_FORM, logout_url=own_url)
        if visit.error and (session_id := visit.cookies.get(SESSION_COOKIE)):
            # A session can be ended even if it cannot be rechecked, because its directory is down.
            visit.session = site.realm.find(session_id)
        after = visit.url(site.after_logout) if site.options.after_logout_path else own_url
        response = sign_out(visit) or redirect(after, 303)
        if visit.request.posts_json:
            # A script cannot follow a redirect to a provider, so it must send the window there.
            return json_response(200, {"next": dict(response.headers).get("Location")})
        return response

    def failed(self, visit: Visit, error: LoginError) -> Response:
        visit = site_visit(visit)
        if visit.request.wants_json:
            return visit.problem(503, _FAILED)
        return visit.page("logout.html", 503, known=True, error=_FAILED)


def sign_out(visit: SiteVisit) -> Response | None:
    """End the visitor's session. Return a plugin's response, such as a provider's logout."""
    site, session = visit.site, visit.session
    if session:
        site.realm.end(session.key, "logout")
    visit.session, visit.has_signed_out = None, True
    visit.cookies.drop(SESSION_COOKIE)
    browser_cache.clear(visit.cookies, visit.headers)
    submissions.forget(visit)
    abort_paused_login(visit)
    step_up.drop(visit)
    responses = [plugin.logout(visit, session) for plugin in site.plugins]
    visit.cookies.drop(PROVIDER_COOKIE)
    return next(filter(None, responses), None)
