"""An authenticator for JupyterHub."""

import asyncio
import functools
import hashlib
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from jupyterhub import auth
from jupyterhub.apihandlers import APIHandler
from jupyterhub.handlers.login import LoginHandler, LogoutHandler
from tornado.web import HTTPError
from traitlets import Set, Unicode, default

import loginmod
from loginmod.integrations.common import http_status, only_domain

__all__ = ["Authenticator"]

#: The cookie with our session's id. The Hub's own login cookie is the same in all of a user's
#: browsers, and its session cookie is also sent to the user's notebook server.
_COOKIE = "jupyterhub-loginmod"
#: The key of the binding in the Hub user's `user_info`.
_BINDING = "loginmod"
#: The attribute of our session that says which Hub user and Hub session it is for.
_BROWSER = "jupyterhub"
#: Passes the new session from `authenticate` to its caller. No form field can have this key.
_SESSION = object()
#: A pool of our own, since a slow store would fill the event loop's few threads.
_threads = ThreadPoolExecutor(40, "loginmod")

T = TypeVar("T")


class Authenticator(auth.Authenticator):  # type: ignore[misc]
    """Signs users in to JupyterHub through a domain's stack of login modules."""

    security_file = Unicode("security.yaml", help="The path of loginmod's file.").tag(config=True)
    """The path of loginmod's configuration file."""
    domain = Unicode(help="The domain, if the file has several.").tag(config=True)
    """The domain, if the file has several."""
    allowed_roles = Set(Unicode(), help="The roles that may use the Hub.").tag(config=True)
    """The roles that may use the Hub."""
    admin_roles = Set(Unicode(), help="The roles of the Hub's administrators.").tag(config=True)
    """The roles of the Hub's administrators."""

    @default("manage_groups")
    def _groups_come_from_roles(self) -> bool:
        return True

    @default("otp_prompt")
    def _prompt_as_in_our_messages(self) -> str:
        return "One-time code:"

    @default("allow_existing_users")
    def _a_removed_role_ends_access(self) -> bool:
        return bool(self.allowed_users) and not (self.allowed_roles or self.admin_roles)

    @default("auth_refresh_strict")
    def _revocation_reaches_tokens(self) -> bool:
        return True

    @default("auth_refresh_age")
    def _refresh_at_every_request(self) -> int:
        # The Hub counts this time for each user, so one browser's check would skip another's.
        # To the Hub, 0 means never.
        return -1

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        security = loginmod.load(self.security_file)
        domain = self.domain or only_domain(security, "c.Authenticator.domain")
        self._manager = loginmod.AuthenticationManager(security, domain)
        #: The `_browser` of each session that this process holds.
        self._held: set[str] = set()
        self._user_locks = weakref.WeakValueDictionary[str, asyncio.Lock]()

    def get_handlers(self, app: Any) -> list[tuple[str, type]]:
        """Replace the Hub's logout with one that also ends our session."""
        return [("/logout", _Logout), *super().get_handlers(app)]

    async def authenticate(self, handler: Any, data: Any) -> dict[str, Any] | None:
        """Run the login, and return the user's name and groups, or None for wrong credentials.

        Raise `HTTPError` for a refusal with its own message, such as a lockout or an outage.
        """
        name, password, code = map((data or {}).get, ("username", "password", "otp"))
        if not (isinstance(name, str) and isinstance(password, str)):
            return None
        code = "".join(code.split()) if isinstance(code, str) else ""
        # The Hub also takes a password in exchange for an API token, and starts no session then.
        is_browser = isinstance(handler, LoginHandler)
        try:
            session = data[_SESSION] = await self._manager.alogin(
                loginmod.PasswordCredentials(name, password, code or None),
                _client(handler, api=not is_browser),
                session=is_browser,
            )
        except loginmod.LoginError as error:
            self._explain(error)
            return None
        user = session.identity
        return {"name": user.user_id, "groups": sorted(user.roles)}

    def check_allowed(self, username: str, authentication: Any = None) -> bool:
        """True if the user has one of `allowed_roles` or `admin_roles`, or the Hub allows them."""
        roles = (authentication or {}).get("groups", ())
        has_role = not (self.allowed_roles | self.admin_roles).isdisjoint(roles)
        return has_role or bool(super().check_allowed(username, authentication))

    def is_admin(self, handler: Any, authentication: Any) -> bool | None:
        """With `admin_roles`, only those roles and `admin_users` make an administrator."""
        is_listed: bool | None = super().is_admin(handler, authentication)
        if not self.admin_roles:
            return is_listed
        return bool(is_listed or self.admin_roles.intersection(authentication["groups"]))

    async def get_authenticated_user(self, handler: Any, data: Any) -> Any:
        """Apply the Hub's own rules, and end the new session if they refuse its user."""
        data, model = dict(data or {}), None
        try:
            allowed = await super().get_authenticated_user(handler, data)
            if allowed and handler:
                await self._save_user(handler, allowed, data[_SESSION])
            if allowed and isinstance(handler, LoginHandler):
                await self._give_to_browser(handler, allowed["name"], data[_SESSION])
            model = allowed
        except loginmod.LoginError as error:
            self._explain(error)
        finally:
            if _SESSION in data and not model:
                await self._manager.alogout(data[_SESSION])
        return model

    async def _save_user(self, handler: Any, model: Any, session: loginmod.Session) -> None:
        # Two accounts of one name must not both find that the Hub has no such user yet.
        async with self._user_locks.setdefault(model["name"], asyncio.Lock()):
            user = handler.find_user(model["name"])
            bind = functools.partial(self._manager.bind, new=user is None)
            binding = await _in_thread(bind, session, _binding_of(user))
            info = model["user_info"] or (user and user.user_info) or {}
            model["user_info"] = {**info, _BINDING: binding}
            # The Hub does this only for a browser, but a new API token needs today's roles too.
            await handler.auth_to_user(model)

    async def _give_to_browser(self, handler: Any, name: str, session: loginmod.Session) -> None:
        await self._log_out(handler)
        # A new id, so that the notebook tokens of this browser's earlier login stay void.
        browser = _browser(name, handler.set_session_cookie())
        await _in_thread(session.attributes.__setitem__, _BROWSER, browser)
        handler._set_cookie(_COOKIE, session.id, encrypted=False, path=handler.hub.base_url)  # noqa: SLF001 (applies the Hub's cookie settings)

    async def refresh_user(self, user: Any, handler: Any = None) -> bool:
        """False if the session behind this request has ended, or its user has been revoked."""
        is_own_request = bool(handler and handler.current_user is user)
        try:
            if is_own_request:
                # The Hub sets this only for a token, and yet reads it after any refusal.
                if not vars(handler).setdefault("_token_authenticated", False):
                    return await self._has_session(handler, user.name)
                if hub_session := handler.get_token().session_id:
                    return await self._is_held(user.name, hub_session)
            # An API token, or an administrator who acts for this user.
            binding = _binding_of(user)
            return not binding or await _in_thread(self._manager.is_current, binding)
        except loginmod.LoginError as error:
            self.log.warning("%r is not signed in for now: %r", user.name, error.reason)
            if is_own_request and not isinstance(handler, _Logout):
                _answer_with_outage(handler, error)
            return False

    async def _has_session(self, handler: Any, name: str) -> bool:
        session = await self._manager.asession(handler.get_cookie(_COOKIE))
        return self._hold(session, _browser(name, handler.get_session_cookie()))

    async def _is_held(self, name: str, hub_session: str) -> bool:
        """A notebook server asks the Hub about a browser with a token, and not with our cookie."""
        if (browser := _browser(name, hub_session)) in self._held:
            return True
        # The Hub may have been restarted, while the notebook server went on.
        for user_id in [name, *(old for old, new in self.username_map.items() if new == name)]:
            sessions = await _in_thread(self._manager.sessions, user_id)
            if any(self._hold(session, browser) for session in sessions):
                return True
        return False

    def _hold(self, session: loginmod.Session | None, browser: str) -> bool:
        if session is None or session.attributes.get(_BROWSER) != browser:
            return False
        if browser not in self._held:
            self._manager.hold(session, functools.partial(self._held.discard, browser))
            self._held.add(browser)
        return True

    async def _log_out(self, handler: Any) -> None:
        if session := await self._manager.asession(handler.get_cookie(_COOKIE)):
            await self._manager.alogout(session)
            self._held.discard(session.attributes.get(_BROWSER, ""))

    def _explain(self, error: loginmod.LoginError) -> None:
        """Raise `HTTPError`, unless the Hub's own message for a wrong password fits the error."""
        message = loginmod.advice_on(error)
        if isinstance(error, loginmod.CodeRequiredError) and self.request_otp:
            message = "Your account also needs a one-time code."
        elif isinstance(error, loginmod.CodeRequiredError):
            self.log.error("A user needs a one-time code: set c.Authenticator.request_otp = True")
        if message != loginmod.LoginError.public_message:
            status, headers = http_status(error, 403)
            refusal = HTTPError(status, "%s", message)
            refusal.headers = headers  # type: ignore[attr-defined]
            raise refusal from None


class _Logout(LogoutHandler):  # type: ignore[misc]
    async def default_handle_logout(self) -> None:
        try:
            await self.authenticator._log_out(self)  # noqa: SLF001 (our own class)
        except loginmod.LoginError:
            raise HTTPError(503, "Sign-out failed, so you may still be signed in.") from None
        self.clear_cookie(_COOKIE, path=self.hub.base_url)
        await super().default_handle_logout()


def _answer_with_outage(handler: Any, error: loginmod.LoginError) -> None:
    """Send a 503 here. The Hub would swallow an exception, and a notebook server cache a 403."""
    message = str(error.public_message)
    handler.set_status(503)
    handler.set_header("Content-Type", "text/plain; charset=utf-8")
    handler.finish(
        {"status": 503, "message": message} if isinstance(handler, APIHandler) else message
    )


def _browser(name: str, hub_session: str | None) -> str:
    return hashlib.sha256(repr((name, hub_session)).encode()).hexdigest()


def _binding_of(user: Any) -> str | None:
    return (user.user_info or {}).get(_BINDING) if user else None


def _client(handler: Any, *, api: bool) -> loginmod.Client:
    if handler is None:
        return loginmod.Client(api=api)
    # Not `remote_ip` alone. It prefers X-Real-Ip, which the Hub's proxy lets any visitor send.
    request = handler.request
    trusted = {*map(_address, handler.config.JupyterHub.get("trusted_downstream_ips", ()))} - {None}
    hops = [*map(_address, request.headers.get("X-Forwarded-For", request.remote_ip).split(","))]
    address = next((hop for hop in reversed(hops) if hop not in trusted), hops[0])
    return loginmod.Client(address, api, request.headers.get("User-Agent", ""))


def _address(text: str) -> str | None:
    """Return the usual spelling. A proxy on an IPv6 socket writes `::ffff:192.0.2.7`."""
    try:
        return loginmod.Client(text.strip()).ip
    except ValueError:
        return None


async def _in_thread(function: Callable[..., T], *arguments: object) -> T:
    return await asyncio.wrap_future(_threads.submit(function, *arguments))
