"""One request on its way through the filter."""

import functools
import logging
import re
import secrets
from collections.abc import Callable
from typing import Any, cast

from loginmod.contracts.store import digest
from loginmod.model import crashes
from loginmod.model.advice import advice_on
from loginmod.model.client import Client, forwarded_for, parse_address, within
from loginmod.model.errors import AccountLockedError, DirectoryUnavailableError, LoginError
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase
from loginmod.model.text import printable
from loginmod.sessions.current import Holder
from loginmod.web.filter import browser_cache, csrf, form_ids, targets, texts
from loginmod.web.filter.demand import Demand
from loginmod.web.filter.plugin import Plugin
from loginmod.web.filter.site import Site
from loginmod.web.filter.visit import Visit
from loginmod.web.http import caching, json_bodies
from loginmod.web.http.cookies import Context, Cookies, SharingCookies
from loginmod.web.http.messages import (
    Headers,
    Response,
    ServerRequest,
    json_response,
    redirect,
)
from loginmod.web.http.urls import local_target, with_query
from loginmod.web.languages.language import ENGLISH, Language
from loginmod.web.languages.tags import choose

log = logging.getLogger("loginmod.logins")

SESSION_COOKIE, REMEMBER_COOKIE, PAGE_COOKIE = "session", "remember", "page"
#: The entries of the visitor's context that hold the ticket of a paused login, and the page whose
#: form a login has interrupted.
STEP, UNSENT = "step", "unsent"
#: The entry `STEP` has one of these keys if a GET may resume its login: as a poll, or as the return
#: from another site.
POLLS, RETURNS = "polls", "returns"
#: This cookie names the provider at which the browser signed in. It outlasts an idle session.
PROVIDER_COOKIE = "provider"
#: The query parameter that carries a `Demand` to the login pages.
DEMAND_PARAMETER = "prove"
#: In a query, this marks a visitor who has just been sent to log in.
RETURNING = "signed_in"


class SiteVisit(Visit):
    """A visit with the details that only the filter and the built-in plugins may use."""

    request: ServerRequest
    #: True if a constraint or `require()` applies, so that the response depends on the user.
    is_guarded = False
    #: True for a WebSocket that another origin's page has opened. It counts as not signed in.
    is_cross_origin = False
    #: True if `require()` has refused the request.
    was_refused = False
    #: Set by a plugin whose token may expire or be revoked during a long connection.
    token_is_valid: Callable[[], bool] | None = None
    #: Set if a login failed in this request: the user name, or "" if the credentials had none.
    failed_name: str | None = None
    #: The Authorization scheme that signed this request in, or None if something else did.
    authorized_by: str | None = None
    #: What the page that the visitor wants demands of their login, if anything.
    demand: Demand | None = None
    #: True once this request has started a session.
    has_logged_in = False
    #: True once this request has signed the visitor out.
    has_signed_out = False
    #: The current session while the application runs.
    holder: Holder | None = None
    #: The key of the submission that this request has claimed. See `submissions`.
    submission_key: str | None = None
    #: True if the response is a copy of an earlier one, which started the session.
    repeats_login = False
    #: True if the response shows a new secret, and so is repeated only while the session lives.
    shows_secret = False
    #: True if the response says that the login still waits for an answer from elsewhere.
    still_waits = False
    #: True if the response is an asset, which has its own caching headers.
    is_for_asset = False
    #: True if the filter's page should replace the framework's own 403 for `require()`.
    replaces_403 = False

    def __init__(self, site: Site, request: ServerRequest, *, takes_cookies: bool = True) -> None:
        self.site, self.request, self.takes_cookies = site, request, takes_cookies
        self.headers = []
        #: Notes to store with the session that this visit starts.
        self.notes: dict[str, Any] = {}
        secure = site.https or request.scheme in ("https", "wss")
        if not secure and (scheme := request.header("x-forwarded-proto")):
            secure = scheme.lower().startswith(("https", "wss")) and self.from_trusted_proxy
        sent, name = request.header("cookie"), site.options.cookie_name
        if domain := site.options.cookie_domain:
            self.cookies: Cookies = SharingCookies(sent, name, secure, SESSION_COOKIE, domain)
        else:
            self.cookies = Cookies(sent, name, secure)

    @property
    def context(self) -> Context:
        return Context(self.cookies)

    @property
    def from_trusted_proxy(self) -> bool:
        options, peer = self.site.options, self.request.peer
        if parse_address(peer) is None:
            return options.trust_unix_socket
        return within(peer, options.trusted_proxies)

    @functools.cached_property
    def client(self) -> Client:
        request, address = self.request, parse_address(self.request.peer)
        if self.from_trusted_proxy and (hops := request.header("x-forwarded-for")):
            address = forwarded_for(hops, self.site.options.trusted_proxies)
        return Client(address, user_agent=request.header("user-agent"))

    def url(self, path: str) -> str:
        return (self.site.prefix or local_target(self.request.root.rstrip("/")) or "") + path

    @functools.cached_property
    def target(self) -> str:  # type: ignore[override]  # a cached property can be set too
        request = self.request
        if self.site.owner(request) and self.takes_cookies:
            asked = request.form.get("next") or request.query.get("next")
            return self.safe_target(asked or self.context.get("next").get("url"))
        prefix = self.url("") if self.takes_cookies else ""
        return self.safe_target(targets.wanted_page(self.site, request, prefix))

    @property
    def login_url(self) -> str:
        """The URL that signs the visitor in and then leads to `target`."""
        options = self.site.options
        origin = ""
        if self.request.is_forward_auth and options.public_url:
            origin = options.public_url.origin
        return origin + self.url_with_target(options.dologin_path)

    def require_login(self, max_age: int, *, second_factor: bool = False) -> Response | None:
        self.demand = Demand(max_age, second_factor)
        is_returning = RETURNING in self.request.query
        if self.demand.is_met_by(self.session):
            return redirect(self.target, 303) if is_returning else None
        self.note_unsent_form()
        if not self.signed_in:
            if is_returning:
                # The login has started no session, so going there again would never end.
                return self.message(403)
            self.target = with_query(self.target, **{RETURNING: "1"})
        return redirect(self.login_url, 303)

    def url_with_target(self, path: str) -> str:
        demand = {DEMAND_PARAMETER: str(self.demand)} if self.demand else {}
        return with_query(self.url(path), next=self.target, **demand)

    @property
    def own_url(self) -> str:
        """The URL of the request's path, which must be one of the filter's own."""
        return self.url(self.site.without_prefix(self.request.path))

    def note_unsent_form(self) -> None:
        """If this request is a form that a login interrupts, have the next pages say so."""
        if self.request.method == "POST" and self.request.navigates and self.takes_cookies:
            self.context.put(UNSENT, {"page": _page_id(self.target)}, 3600)

    def has_unsent_form(self, url: str) -> bool:
        return self.context.get(UNSENT).get("page") == _page_id(url)

    @functools.cached_property
    def browser_secret(self) -> str:
        """A secret that only this browser has. A new one is lost without `keep_browser_secret`."""
        secret = self.cookies.get(csrf.COOKIE) or ""
        return secret if re.fullmatch(r"[\w-]{43}", secret, re.ASCII) else secrets.token_urlsafe(32)

    def keep_browser_secret(self) -> None:
        if self.cookies.get(csrf.COOKIE) != self.browser_secret:
            self.cookies.set(csrf.COOKIE, self.browser_secret)

    def note_new_page(self) -> None:
        """Make the browser's next post count as new, and not as a repeat. See `submissions`."""
        self.cookies.set(PAGE_COOKIE, secrets.token_hex(6))

    @functools.cached_property
    def csrf_token(self) -> str:
        self.keep_browser_secret()
        self.note_new_page()
        return csrf.token_of(self.browser_secret)

    @property
    def _real_user(self) -> Identity | None:
        return self.session.real_identity if self.session and self.signed_in else None

    def csrf_passes(self) -> bool:
        if form_ids.is_another_users(self.request.form.get(form_ids.FIELD, ""), self._real_user):
            return False
        return csrf.verified_secret(self.request, self.cookies, self.site) is not None

    def may_post(self) -> bool:
        """The CSRF check for the login and logout paths. Only they accept JSON without a token."""
        if self.request.posts_json:
            return csrf.may_post_json(self.request, self.site, trust_proxy=self.from_trusted_proxy)
        return self.csrf_passes()

    @functools.cached_property
    def language(self) -> Language:
        offered = self.site.languages
        return offered[choose(self.request.header("accept-language"), list(offered))]

    def page(self, template: str, status: int = 200, **values: object) -> Response:
        options, logo = self.site.options, self.site.logo
        shared = {
            "visit": self,
            "title": options.title,
            "logo_url": logo and with_query(self.url(options.code_path), logo=logo.version),
            "user": self.session.identity if self.session and self.signed_in else None,
            "login_url": self.url_with_target(options.dologin_path),
            "logout_url": self.url(options.logout_path),
            "clearing_url": self._clearing_url(),
        }
        if self.request.method == "GET" and not values.get("error"):
            values["error"] = self._unsent_form_message()
        # The console is in English only, and must not be laid out from right to left.
        language = ENGLISH if template.startswith("console_") else self.language
        return self.site.pages.render(template, status, shared | values, language)

    @property
    def _is_at_a_login(self) -> bool:
        return bool((owner := self.site.owner(self.request)) and owner.gives)

    def _unsent_form_message(self) -> str | None:
        if self._is_at_a_login:
            return texts.SIGN_IN_FIRST if self.has_unsent_form(self.target) else None
        if not (self.site.owner(self.request) and self.has_unsent_form(self.own_url)):
            return None
        self.context.drop(UNSENT)
        return texts.NOT_DONE

    def refusal(
        self, error: LoginError, template: str = "message.html", **values: object
    ) -> Response:
        wait = error.retry_after if isinstance(error, AccountLockedError) else None
        outage = isinstance(error, DirectoryUnavailableError)
        values = {"heading": phrase("Sign-in is unavailable") if outage else texts.FAILED} | values
        status = 503 if outage else 429 if wait else 401
        if self.request.wants_json:
            page = self.problem(status, advice_on(error))
        else:
            page = self.page(template, status, error=advice_on(error), retry=True, **values)
        return page.with_header("Retry-After", str(wait)) if wait else page

    def message(self, status: int, **values: object) -> Response:
        heading, text = texts.BY_STATUS[status]
        if status == 401 and self.signed_in and self.demand:
            text = phrase("You need to sign in again to see this page.")
        if self.request.wants_json:
            return self.problem(status, text)
        if status == 403:
            # Whoever signs in next is led back to this page.
            logout = self.url(self.site.options.logout_path)
            values["logout_url"] = with_query(logout, next=self.target)
        values |= {"heading": heading, "text": text, "retry": status == 401}
        return self.page("message.html", status, **values)

    def problem(self, status: int, detail: str) -> Response:
        more: dict[str, Any] = {"login_url": self.login_url} if status == 401 else {}
        if status == 401 and self.demand:
            more |= {"max_age": self.demand.max_age, "second_factor": self.demand.second_factor}
        detail = self.language.translate(detail)
        return json_response(status, json_bodies.problem(status, detail, **more))

    def safe_target(self, target: str | None) -> str:
        """Return `target` if it is a local path or on one of `hosts`, and else the home page."""
        return targets.allowed(self.site, target) or self.url(self.site.options.home_path)

    def plugins(self) -> list[Plugin]:
        # If the response cannot set cookies, skip the plugins that start sessions: a new session,
        # a rotated token or a provider's state would be lost.
        return [
            plugin
            for plugin in self.site.plugins
            if self.takes_cookies or not plugin.starts_session
        ]

    def log_refusal(self, error: LoginError) -> None:
        path, address = self.request.path[:200], self.client.ip or "no address"
        log.warning("refused a request for %r from %s: %s", path, address, printable(error.reason))

    def log_crash(self, who: str, error: Exception) -> None:
        """Log an exception. Withhold its message if that quotes a value that may be secret."""
        request, session = self.request, self.session
        given = [*request.form.values(), *request.query.values(), request.header("authorization")]
        cookies = [self.cookies.get(name) for name in self.cookies.names()]
        issued = [session.id, session.remember_token] if session else []
        crashes.report(who, error, filter(None, [*given, *cookies, *issued]))

    def complete(self, headers: Headers, *, ours: bool = False) -> Headers:
        """Return a response's headers with the filter's own headers and cookies added."""
        if self.is_for_asset:
            return headers
        if url := self._clearing_url():
            self.headers += browser_cache.clear_again(self.request, self.cookies, headers, url)
        if not ours and self._may_depend_on_user(headers):
            headers = caching.made_private(headers)
        if not (ours or self.cookies.changes or self.headers):
            return headers
        cookies = self.cookies.changes.values() if self.takes_cookies else ()
        if cookies or ours:
            # A shared cache must not hand one visitor's cookie to the next.
            headers = [header for header in headers if header[0].lower() != "cache-control"]
            headers += [("Cache-Control", "no-store")]
        return [*headers, *self.headers, *(("Set-Cookie", cookie) for cookie in cookies)]

    def _clearing_url(self) -> str | None:
        """Return what the first page after a logout must fetch. See `browser_cache`."""
        if not (self.cookies.latest(browser_cache.COOKIE) and self.takes_cookies):
            return None
        return with_query(self.url(self.site.options.code_path), clear="cache")

    def _may_depend_on_user(self, headers: Headers) -> bool:
        if self.is_guarded or (self.holder and self.holder.was_asked):
            return True
        # The application may have read REMOTE_USER, which leaves no trace.
        return self.signed_in and not caching.looks_public(headers)

    def render(self, response: Response) -> tuple[Headers, bytes]:
        body, kinds = response.body, [v for n, v in response.headers if n.lower() == "content-type"]
        # A refused login must give the very same page, whether or not the account exists.
        if any("html" in kind for kind in kinds) and not self._is_at_a_login:
            body = form_ids.added_to(body, self._real_user)
        headers = [*response.headers, ("Content-Length", str(len(body)))]
        if not kinds:
            headers.append(("Content-Type", "text/plain; charset=utf-8"))
        return self.complete(headers, ours=True), b"" if self.request.method == "HEAD" else body


def site_visit(visit: Visit) -> SiteVisit:
    """Cast the visit that a built-in plugin receives to its real type, `SiteVisit`."""
    return cast(SiteVisit, visit)


def _page_id(url: str) -> str:
    return digest(url.partition("?")[0])[:16]
