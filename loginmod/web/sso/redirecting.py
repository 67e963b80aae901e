"""The base class of the plugins that send the browser to their provider."""

import abc
import contextlib
import json
import logging
import secrets
import time
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar
from urllib.parse import quote, unquote

import attrs

from loginmod.contracts.credentials import TrustedCredentials
from loginmod.contracts.store import digest
from loginmod.manager import upkeep
from loginmod.model.errors import BadCredentialsError, LoginError, StoreUnavailableError
from loginmod.model.text import printable
from loginmod.sessions.session import Session, notes_of
from loginmod.web.filter import csrf, trust
from loginmod.web.filter.demand import Demand
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.signing_in import CONFIRM_AT
from loginmod.web.filter.signing_out import STILL_SIGNED_IN
from loginmod.web.filter.site_visit import (
    PROVIDER_COOKIE,
    REMEMBER_COOKIE,
    SESSION_COOKIE,
    SiteVisit,
    site_visit,
)
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, redirect
from loginmod.web.http.urls import with_query
from loginmod.web.plugins.form import form_url
from loginmod.web.sso import unsolicited
from loginmod.web.sso.accounts import AccountOptions, Claims
from loginmod.web.sso.client import HttpClient
from loginmod.web.sso.front_channel import FrontChannelMessage
from loginmod.web.sso.provider import Provider

log = logging.getLogger("loginmod.logins")

#: Seconds that a visitor may spend at the provider, and for which its messages are accepted.
FLOW_SECONDS = 900
_TOKEN_COOKIE = "token"
#: A longer token is kept in the store, and its cookie holds this mark and the key to it. That
#: keeps a response's headers under the 4 KB that a stock nginx allows.
_MAX_TOKEN_COOKIE, _SEALED = 1500, ":"
#: A browser does not send these with a provider's cross-site POST, so they are saved for it. The
#: login must end the previous user's session and remember-me token, and know the browser again.
_WITHHELD = SESSION_COOKIE, REMEMBER_COOKIE, csrf.COOKIE, trust.COOKIE


@attrs.frozen(kw_only=True, slots=False)
class RedirectOptions(AccountOptions, HttpClient):
    single_logout: bool = True


@attrs.frozen(repr=False)
class VerifiedLogin:
    """The verified facts from a provider's response to a login."""

    username: str
    claims: Claims
    #: The identifiers by which the provider may refer to this session in a logout request.
    handles: Iterable[str] = ()
    #: Kept in the session, for logout.
    notes: Mapping[str, Any] = attrs.Factory(dict)
    #: A secret that is needed again later. It is kept in a cookie, so that the store holds no
    #: secret.
    token: str = ""
    #: The time at which `still_valid` is next called.
    confirm_at: float | None = None
    #: The time at which the user proved who they are to the provider, if it says.
    proved_at: float | None = None


@attrs.frozen(repr=False)
class LoginFlow:
    """One login at the provider. Its state and nonce derive from a secret only this browser has."""

    _secret: str
    demand: Demand | None = None

    @property
    def max_age(self) -> int | None:
        """The most seconds since the user proved who they are, or None for any time."""
        return self.demand.max_age if self.demand else None

    @property
    def state(self) -> str:
        return self.value("state")[:32]

    def value(self, purpose: str) -> str:
        return digest(purpose, self._secret)


class RedirectingProvider(Provider, abc.ABC):
    """Base class of the plugins that redirect to the provider, which returns to a callback URL."""

    needs_public_url = True
    #: True if the visitor comes back by a POST from the provider's site.
    posts_back: ClassVar[bool] = False
    options: RedirectOptions

    def __init__(self, options: RedirectOptions) -> None:
        super().__init__(options)
        self.paths: list[str] = [self.path("login"), self.path("callback")]
        self.button = self.label, self.path("login")

    @abc.abstractmethod
    def login_message(self, visit: SiteVisit, flow: LoginFlow) -> FrontChannelMessage: ...

    @abc.abstractmethod
    def verify(self, visit: SiteVisit, flow: LoginFlow) -> VerifiedLogin:
        """Verify the provider's response, which the visitor has brought to the callback."""

    @abc.abstractmethod
    def logout_message(
        self, visit: SiteVisit, notes: Mapping[str, Any], back: str
    ) -> FrontChannelMessage | None:
        """Return the message that starts the provider's logout, or None if it has no logout."""

    def still_valid(self, visit: SiteVisit, session: Session) -> float | None:
        """Re-check the session with the provider.

        Return the time of the next check, or None to end the session.
        """
        return None

    def state_of(self, visit: SiteVisit) -> str:
        return visit.request.query.get("state", "")

    def address(self, visit: SiteVisit, leaf: str = "callback") -> str:
        return visit.site.public(self.path(leaf))

    def leaf(self, visit: SiteVisit) -> str | None:
        """Return the last segment of the request's path, or None if this plugin does not own it."""
        if visit.site.owner(visit.request) is not self:
            return None
        return visit.request.path.rpartition("/")[2]

    def token(self, visit: SiteVisit) -> str:
        value = visit.cookies.get(_TOKEN_COOKIE) or ""
        if value.startswith(_SEALED):
            return self.records(visit).unseal(value.removeprefix(_SEALED))
        return unquote(value)

    def prompt(self, visit: Visit) -> Response | None:
        visit = site_visit(visit)
        if not visit.request.navigates:
            return None
        try:
            return self._send_to_provider(visit)
        except LoginError as error:
            visit.log_refusal(error)
            return self._refusal(visit, error)

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if self.leaf(visit) == "login":
            return self._serve_login(visit)
        state = self.state_of(visit)
        entry = self._entry(state)
        pending = visit.context.get(entry)
        # A cross-site POST comes without the cookie that has the demand.
        flow = LoginFlow(pending.get("secret", ""), Demand.from_text(pending.get("demand", "")))
        if "secret" not in pending or flow.state != state:
            return self._serve_unsolicited(visit, state)
        visit.context.drop(entry)
        unsolicited.forget(visit)
        visit.target = visit.safe_target(pending.get("target"))
        visit.demand = flow.demand
        for name in pending.keys() & _WITHHELD:
            visit.cookies.restore(name, pending[name])
        if SESSION_COOKIE in pending and not visit.signed_in:
            session = visit.site.realm.find(pending[SESSION_COOKIE])
            visit.session = session and upkeep.rechecked(visit.site.realm, session)
        return self.accept(visit, self.verify(visit, flow))

    def _serve_login(self, visit: SiteVisit) -> Response | None:
        query = visit.request.query
        if key := query.get("leave"):
            try:
                url, fields = json.loads(self.records(visit).unseal(key, take=True))
            except ValueError:
                # The key has been used, or is the key of a token.
                return visit.message(404)
            return FrontChannelMessage(url, fields).response(visit, self.label)
        if "again" in query:
            if visit.signed_in:
                return None
            unsolicited.check_restart(visit, self.name)
        return self._send_to_provider(visit)

    def _serve_unsolicited(self, visit: SiteVisit, state: str) -> Response:
        error = BadCredentialsError(
            reason=f"this browser is not waiting for an answer from {self.name}: the answer is "
            "unsolicited, repeated or late, or the site was opened at another address than "
            "public_url"
        )
        if not visit.request.navigates:
            raise error
        visit.log_refusal(error)
        visit.site.realm.report_refusal(TrustedCredentials.kind, visit.client, error)
        # A link from a provider's dashboard may name a page in the place of our state.
        return unsolicited.send_to_restart(visit, self.path("login"), state)

    def accept(self, visit: SiteVisit, verified: VerifiedLogin) -> TrustedCredentials:
        credentials = self.options.credentials(self.name, verified.username, verified.claims)
        credentials = attrs.evolve(credentials, proved_at=verified.proved_at)
        links = [self.records(visit).reserve(handle) for handle in verified.handles]
        visit.notes = {"sso": {"provider": self.name, "links": links, **verified.notes}}
        if verified.confirm_at is not None:
            visit.notes[CONFIRM_AT] = verified.confirm_at
        visit.cookies.drop(_TOKEN_COOKIE)
        token = quote(verified.token, safe="")
        if len(token) > _MAX_TOKEN_COOKIE:
            # It is wanted at logout, which may come well after the session has expired.
            seconds = visit.site.realm.sessions.timeouts.absolute_timeout + 86400
            token = _SEALED + self.records(visit).seal(verified.token, seconds)
        if token:
            visit.cookies.set(_TOKEN_COOKIE, token)
        return credentials

    def failed(self, visit: Visit, error: LoginError) -> Response | None:
        visit = site_visit(visit)
        visit.notes = {}
        visit.cookies.changes.pop(_TOKEN_COOKIE, None)
        # On this plugin's own paths, always show an error page. Prompting again would redirect the
        # visitor to the provider in an endless loop.
        return self._refusal(visit, error) if self.leaf(visit) else None

    def logged_in(self, visit: Visit, session: Session) -> None:
        visit = site_visit(visit)
        if notes := self.notes(session):
            for key in notes["links"]:
                self.records(visit).link(key, session)
            visit.cookies.set(PROVIDER_COOKIE, self.name)
        elif "sso" not in notes_of(session):
            visit.cookies.drop(PROVIDER_COOKIE)

    def logout(self, visit: Visit, session: Session | None) -> Response | None:
        visit = site_visit(visit)
        # Check the cookie too. Our session may have expired while the provider's is still active,
        # and that would let the next person at this browser in.
        notes = self.notes(session)
        if not (notes or visit.cookies.get(PROVIDER_COOKIE) == self.name):
            return None
        visit.cookies.drop(_TOKEN_COOKIE)
        with contextlib.suppress(StoreUnavailableError):
            for key in notes.get("links", ()):
                self.records(visit).unlink(key)
        if not self.options.single_logout:
            return None
        try:
            message = self.logout_message(visit, notes, visit.site.public(visit.site.after_logout))
            if message and message.fields and visit.request.posts_json:
                # A script can only open a URL, so give it one at which the form is waiting.
                key = self.records(visit).seal(json.dumps([message.url, message.fields]), 300)
                return redirect(with_query(visit.url(self.path("login")), leave=key), 303)
        except LoginError as error:
            return self.logout_failed(visit, error.reason)
        return message.response(visit, self.label, 303) if message else None

    def logout_failed(self, visit: SiteVisit, reason: str) -> Response:
        """Tell the log and the user that our session has ended, and the provider's may not have."""
        log.warning("the logout at %s failed: %s", self.name, printable(reason))
        path = visit.url(visit.site.options.logout_path)
        return redirect(with_query(path, **{STILL_SIGNED_IN: self.name}), 303)

    def confirm(self, visit: SiteVisit, session: Session) -> float | None:
        return self.still_valid(visit, session) if self.notes(session) else None

    def started(self, session: Session | None) -> bool:
        return bool(self.notes(session))

    def notes(self, session: Session | None) -> Mapping[str, Any]:
        notes: Mapping[str, Any] = notes_of(session).get("sso", {}) if session else {}
        return notes if notes.get("provider") == self.name else {}

    def _entry(self, state: str) -> str:
        return digest(self.name, state)[:16]

    def _send_to_provider(self, visit: SiteVisit) -> Response:
        secret = secrets.token_urlsafe(32)
        flow = LoginFlow(secret, visit.demand)
        message, entry = self.login_message(visit, flow), self._entry(flow.state)
        essential = {"secret": secret}
        if visit.demand:
            essential["demand"] = str(visit.demand)
        if self.posts_back:
            for name in _WITHHELD:
                if value := visit.cookies.get(name):
                    essential[name] = value[:200]
        for pending in (essential | {"target": visit.target}, essential):
            if visit.context.put(entry, pending, FLOW_SECONDS, cross_site=self.posts_back):
                break
        return message.response(visit, self.label)

    def _refusal(self, visit: SiteVisit, error: LoginError) -> Response:
        return visit.refusal(error, other_way=form_url(visit))


def in_seconds(seconds: float) -> float | None:
    """Return the time `seconds` from now, for `confirm_at`. Zero gives None, meaning never."""
    return time.time() + seconds if seconds else None
