"""Protection against cross-site request forgery (CSRF)."""

import hmac

from loginmod.contracts.store import digest
from loginmod.web.filter import origins
from loginmod.web.filter.site import Site
from loginmod.web.http.cookies import Cookies
from loginmod.web.http.messages import ServerRequest

COOKIE, FIELD = "csrf", "csrf_token"


def token_of(secret: str) -> str:
    return digest("csrf", secret)


def is_from_this_site(request: ServerRequest, site: Site) -> bool:
    """False if the browser says that another site's page has sent the form."""
    if source := request.header("sec-fetch-site"):
        return source in ("same-origin", "none")
    public = site.options.public_url
    return not public or request.header("origin") in ("", "null", public.origin)


def verified_secret(request: ServerRequest, cookies: Cookies, site: Site) -> str | None:
    """Return the cookie from which the form's token was made, or None if the check fails."""
    if not is_from_this_site(request, site):
        return None
    given = digest(request.form.get(FIELD) or request.header("x-csrf-token"))
    # An application's own logout form has a token that is made from the session's id.
    held = filter(None, map(cookies.get, (COOKIE, "session")))
    return next((each for each in held if hmac.compare_digest(given, digest(token_of(each)))), None)


def may_post_json(request: ServerRequest, site: Site, *, trust_proxy: bool) -> bool:
    """Check a JSON post. It needs no token, since a cross-origin one has an Origin header."""
    origin, source = request.header("origin"), request.header("sec-fetch-site")
    if any(origin.lower() == url.origin for url in site.options.json_origins):
        return True
    if source:
        return source in ("same-origin", "none")
    return not origin or origins.is_own(origin, site, request, trust_proxy=trust_proxy)
