"""The logout path."""

from loginmod.web.filter import json_api, step_up
from loginmod.web.filter.plugin import Answer, Plugin
from loginmod.web.filter.signing_in import STALE_FORM, give_up
from loginmod.web.filter.site_visit import (
    PROVIDER_COOKIE,
    REMEMBER_COOKIE,
    SESSION_COOKIE,
    SiteVisit,
    site_visit,
)
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, json_response, redirect

#: The query parameter that makes the logout page say that a provider's logout has failed.
STILL_SIGNED_IN = "still_signed_in"
_WARNING = (
    "You could not be signed out at your sign-in provider, and may still be signed in there. "
    "Close your browser to finish."
)


class Logout(Plugin):
    """Serves the logout path: GET shows a confirmation page, and POST logs out."""

    def serve(self, visit: Visit) -> Answer:
        visit = site_visit(visit)
        # A visitor whose session has expired may still have a remember-me token, or a session at
        # a provider.
        known = visit.signed_in or any(map(visit.cookies.get, (REMEMBER_COOKIE, PROVIDER_COOKIE)))
        if visit.request.method != "POST":
            has_failed = STILL_SIGNED_IN in visit.request.query and not known
            return visit.page("logout.html", known=known, error=_WARNING if has_failed else None)
        if response := json_api.objection(visit):
            return response
        if not visit.may_post():
            return visit.page("logout.html", 403, known=known, error=STALE_FORM)
        response = sign_out(visit) or redirect(visit.url(visit.site.after_logout), 303)
        if visit.request.posts_json:
            # A script cannot follow a redirect to a provider, so it must send the window there.
            return json_response(200, {"next": dict(response.headers).get("Location")})
        return response


def sign_out(visit: SiteVisit) -> Response | None:
    """End the visitor's session. Return a plugin's response, such as a provider's logout."""
    site, session = visit.site, visit.session
    if session:
        site.realm.end(session.key, "logout")
    visit.session, visit.has_signed_out = None, True
    visit.cookies.drop(SESSION_COOKIE)
    give_up(visit)
    step_up.drop(visit)
    responses = [plugin.logout(visit, session) for plugin in site.plugins]
    visit.cookies.drop(PROVIDER_COOKIE)
    return next(filter(None, responses), None)
