"""The backend, which turns a login into a Django user."""

import inspect
import logging
from typing import Any

from asgiref.sync import sync_to_async
from django.contrib.auth import get_user_model
from django.contrib.auth.backends import ModelBackend
from django.core.exceptions import ValidationError
from django.forms import BaseForm
from django.views.decorators.debug import sensitive_variables

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.manager.login import ManagedLogin
from loginmod.manager.serving import warn_if_unshared, with_bounded_waits, within_login_limit
from loginmod.manager.session_start import all_roles
from loginmod.manager.substitution import look_up_with_roles
from loginmod.model.advice import advice_on
from loginmod.model.client import Client, Network, forwarded_for, parse_address, within
from loginmod.model.errors import (
    AccountLockedError,
    BadCredentialsError,
    CodeRequiredError,
    DirectoryUnavailableError,
    LoginError,
)
from loginmod.model.phrases import phrase
from loginmod.model.text import plain_code, printable
from loginmod.policies.revocation import mark_of
from loginmod.sessions.session import Session
from loginmod.web.django import sessions, users
from loginmod.web.django.loop import using_djangos_loop
from loginmod.web.django.options import Options, read_options
from loginmod.web.django.texts import translated

log = logging.getLogger("loginmod.logins")


class Backend(ModelBackend):  # type: ignore[misc]
    """A Django authentication backend that checks passwords with loginmod.

    `settings.LOGINMOD` names the domain whose stack of login modules is used.
    """

    # Without this decorator, Django's error reports would show the password among the variables.
    @sensitive_variables()  # type: ignore[untyped-decorator]
    def authenticate(
        self, request: Any, username: str | None = None, password: str | None = None, **more: Any
    ) -> Any:
        """Return the Django user for these credentials, or None if the login is refused.

        The user is created at the first login. Pass a one-time code as the keyword `secret_code`.
        Raise `ValidationError` if the directory is unavailable.
        """
        username = username or more.get(get_user_model().USERNAME_FIELD)
        if username is None or password is None:
            return None
        options = read_options()
        realm, code = options.realm, more.get("secret_code") or more.get("code")
        code = plain_code(code) if isinstance(code, str) else code
        credentials = PasswordCredentials(username, password, code)
        if getattr(request, "META", {}).get("wsgi.multiprocess"):
            warn_if_unshared(realm)
        login = ManagedLogin(realm, credentials, _client(request, options))
        user: Any = None

        def accept(session: Session) -> None:
            nonlocal user
            user = users.up_to_date(realm, session.identity, options, all_roles(session))
            if not (user and self.user_can_authenticate(user)):
                raise LoginError(reason="Django has no active user for this account")
            if not sessions.begin(realm, user, session, mark_of(login.state)):
                raise LoginError(reason="the user's sessions were revoked during this login")

        try:
            # Django keeps its own session, so no loginmod session is stored.
            place = within_login_limit(realm, credentials.kind, login.request.client)
            with using_djangos_loop(request), with_bounded_waits(realm), place:
                login.for_one_request(accept)
        except DirectoryUnavailableError as error:
            # Django's login form displays this error. It would report None as a wrong password.
            raise ValidationError(translated(error.public_message), code="unavailable") from None
        except LoginError as error:
            _show_error_on_form(error)
            return None
        return user

    @sensitive_variables()  # type: ignore[untyped-decorator]
    async def aauthenticate(self, request: Any, **credentials: Any) -> Any:
        """Run `authenticate` in a thread, for asynchronous callers."""
        # The inherited method would check the password in Django's own database instead. Use a
        # closure, because error reports would show arguments passed through sync_to_async.
        check = sensitive_variables()(lambda: self.authenticate(request, **credentials))
        with using_djangos_loop(is_async=True):
            return await sync_to_async(check)()

    def populate_user(self, username: str) -> Any:
        """Create or update a directory's user in Django, without a login.

        Return None if there is no such user. Raise `LoginError` if the account may not be used.
        """
        options = read_options()
        for directory in options.realm.domain.verifying_directories():
            try:
                identity, _ = look_up_with_roles(options.realm, directory, username)
            except BadCredentialsError:
                continue
            return users.up_to_date(options.realm, identity, options)
        return None

    def get_user(self, user_id: Any) -> Any:
        """Return the user of a Django session, or None once their access has ended."""
        user, options = super().get_user(user_id), read_options()
        try:
            return (
                user if user and sessions.recheck_and_revoke(options.realm, user, options) else None
            )
        except LoginError as error:
            # The store is down, so a revocation could not be seen. The session itself is kept.
            log.warning("%r is not signed in for now: %s", str(user), printable(error.reason))
            return None

    async def aget_user(self, user_id: Any) -> Any:
        """Run `get_user` in a thread, for asynchronous callers."""
        return await sync_to_async(self.get_user)(user_id)


def _show_error_on_form(error: LoginError) -> None:
    """Give a login form the message that the filter's pages show. Other callers get none."""
    message = advice_on(error)
    if message == LoginError.public_message or (form := _calling_form()) is None:
        return
    if isinstance(error, AccountLockedError) and error.retry_after:
        raise ValidationError(translated(message), code="locked") from None
    if isinstance(error, CodeRequiredError):
        message = phrase("Your account also needs a one-time code.")
    # An exception would keep Django from trying its other backends, and from sending its signal.
    # The class's own messages are shared between requests, so they are not changed.
    own = {"invalid_login": translated(message).replace("%", "%%")}
    form.error_messages = {**getattr(form, "error_messages", {}), **own}


def _calling_form() -> Any:
    """Find the calling form on the call stack, since Django does not pass it to a backend."""
    frame = inspect.currentframe()
    while frame:
        if frame.f_code.co_name == "clean" and isinstance(frame.f_locals.get("self"), BaseForm):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def _client(request: Any, options: Options) -> Client:
    meta = getattr(request, "META", {})
    proxies = [*map(Network.parse, options.trusted_proxies or ())]
    peer = meta.get("REMOTE_ADDR")
    address = parse_address(peer)
    if within(peer, proxies) and (hops := meta.get("HTTP_X_FORWARDED_FOR")):
        address = forwarded_for(hops, proxies)
    return Client(address, user_agent=meta.get("HTTP_USER_AGENT", ""))
