"""The headers that tell a script how to sign in."""

from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.messages import Headers, Response

#: For a site that takes only its session cookie. No scheme is registered for that, but a 401 must
#: name one, and browsers show no dialogue for a scheme that they do not know.
_COOKIE = 'Cookie realm="loginmod"'


def added_to(visit: SiteVisit, response: Response) -> Response:
    """Return one of the filter's own responses, with the challenges that it lacks."""
    if response.status not in (401, 403) or visit.request.navigates:
        return response
    headers = missing(visit, response.status, response.headers)
    return Response(response.status, response.body, [*response.headers, *headers])


def missing(visit: SiteVisit, status: int, present: Headers) -> Headers:
    """Return the headers to add to a 401 or 403 that has these headers already."""
    schemes = {_scheme(value) for name, value in present if name.lower() == "www-authenticate"}
    headers = []
    for plugin in visit.site.plugins:
        offered = plugin.challenges(visit, status) if isinstance(plugin, BuiltInPlugin) else []
        for challenge in offered:
            if _scheme(challenge) not in schemes:
                schemes.add(_scheme(challenge))
                headers.append(("WWW-Authenticate", challenge))
    if status != 401:
        return headers
    if not schemes:
        headers.append(("WWW-Authenticate", _COOKIE))
    is_htmx = visit.request.header("hx-request")
    needs_login = visit.demand or not visit.signed_in
    if is_htmx and needs_login and not visit.site.owner(visit.request):
        # htmx then loads the login page into the whole window.
        headers.append(("HX-Redirect", visit.login_url))
    return headers


def _scheme(challenge: str) -> str:
    return challenge.partition(" ")[0].lower()
