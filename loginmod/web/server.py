"""The application behind `loginmod serve`: an account page, a health check and forward-auth."""

import contextlib
from collections.abc import Iterable
from urllib.parse import quote
from wsgiref.types import StartResponse, WSGIEnvironment

import attrs

from loginmod.model.errors import AccessDeniedError, LoginError
from loginmod.web.filter import chain, challenges, origins
from loginmod.web.filter.current import VISIT_KEY
from loginmod.web.filter.site import Sites, site_of
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.cookies import without_own
from loginmod.web.http.messages import Response, ServerRequest, redirect, utf8
from loginmod.web.wsgi import WSGIMiddleware, read_request, send

PATHS = ("/health", "/auth", "/auth/redirect")
# Proxies name the visitor's URL in one of these.
_URI_HEADERS = ("x-original-uri", "x-forwarded-uri")


class Server:
    def __init__(self, security: Sites) -> None:
        self._site, self._pages = site_of(security), WSGIMiddleware(self._account, security)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        request = read_request(environ)
        path = self._site.without_prefix(request.path)
        if path not in PATHS:
            return self._pages(environ, start_response)
        # A proxy does not pass the cookies in these responses on to the browser.
        visit = SiteVisit(self._site, _original(request), takes_cookies=False)
        response = (
            self._health() if path == "/health" else _forward_auth_response(visit, path != "/auth")
        )
        if response.status == 200 and "cookies" in request.query:
            # Only on request, since a proxy's buffer for these headers may be small.
            others = without_own(request.header("cookie"), self._site.options.cookie_name)
            response = response.with_header("Cookie", others)
        return [send(visit, response, start_response)]

    def _account(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        visit: SiteVisit = environ[VISIT_KEY]
        if self._site.without_prefix(visit.request.path) not in ("", "/"):
            response = visit.message(404)
        else:
            response = _home(visit) if visit.signed_in else visit.message(401)
        # The middleware around this method adds the cookies, so do not send them twice.
        without_cookies = SiteVisit(self._site, visit.request, takes_cookies=False)
        return [send(without_cookies, response, start_response)]

    def _health(self) -> Response:
        with contextlib.suppress(LoginError):
            self._site.realm.store.read("health", "probe")
            return Response(200, b"ok\n")
        return Response(503, b"the store is unavailable\n")


def _home(visit: SiteVisit) -> Response:
    paths = (getattr(plugin, "account_path", None) for plugin in visit.site.plugins)
    path = next(filter(None, paths), None)
    return visit.page("account.html", account_url=path and visit.url(path))


def _original(request: ServerRequest) -> ServerRequest:
    """Return the visitor's original request, which the proxy is asking about."""
    # A proxy sets one of these headers, but passes the other on as the visitor sent it. If they
    # differ, or both are missing, the path is unknown and so every constraint applies.
    uris = {uri for name in _URI_HEADERS if (uri := request.header(name))}
    uri = uris.pop() if len(uris) == 1 else ""
    sent, _, query = uri.partition("?")
    known = sent.startswith("/") and "#" not in sent
    path = utf8(sent) if known else "/.."
    return attrs.evolve(
        request,
        path=path,
        root="",
        sent_path=sent if known else "/",
        query_string=query,
        is_forward_auth=True,
    )


def _forward_auth_response(visit: SiteVisit, redirects: bool) -> Response:
    site, request = visit.site, visit.request
    if site.origins and origins.of_listed_host(site, request) is None:
        host = request.header("x-forwarded-host")[:300]
        reason = (
            f"X-Forwarded-Host is {host!r}; it must name one of web.hosts, and come with "
            "X-Forwarded-Uri but without X-Original-URI"
        )
        visit.log_refusal(AccessDeniedError(reason=reason))
        return visit.message(403)
    if site.options.allow_preflights and request.is_preflight:
        # Empty headers, so that the proxy overwrites any that the visitor sent.
        return Response(200, headers=[("X-Auth-User", ""), ("X-Auth-Roles", "")])
    response = None if chain.admit(visit) else chain.run(visit)
    if visit.is_cross_origin:
        return visit.message(403)
    if response is None and visit.session and visit.signed_in:
        identity = visit.session.identity
        roles = ",".join(map(_header_text, sorted(identity.roles)))
        headers = [("X-Auth-User", _header_text(identity.user_id)), ("X-Auth-Roles", roles)]
        return Response(200, headers=headers)
    response = response or chain.prompt(visit) or challenges.added_to(visit, visit.message(401))
    if response.status == 429 and not redirects:
        # nginx turns any status but 401 and 403 into 500.
        return challenges.added_to(visit, attrs.evolve(response, status=401))
    challenged = any(name == "WWW-Authenticate" for name, _ in response.headers)
    if response.status != 401 or challenged or not visit.request.navigates:
        return response
    login = visit.login_url
    return redirect(login) if redirects else response.with_header("Location", login)


def _header_text(text: str) -> str:
    return quote(text, safe="@/\\:$+=", errors="replace")
