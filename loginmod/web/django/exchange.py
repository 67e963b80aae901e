"""One Django request on its way through the web filter."""

import contextlib
import functools
from typing import Any
from urllib.parse import parse_qs, urlsplit

from django.conf import settings
from django.contrib import auth
from django.shortcuts import resolve_url
from django.urls import NoReverseMatch, reverse
from django.utils.functional import SimpleLazyObject

from loginmod.model.errors import AccessDeniedError, DirectoryUnavailableError, LoginError
from loginmod.model.identity import Identity
from loginmod.sessions.current import Holder
from loginmod.web.django import bridge, messages, users
from loginmod.web.django.options import read_options
from loginmod.web.filter import chain, challenges
from loginmod.web.filter.signing_out import sign_out
from loginmod.web.filter.site import site_of
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.messages import Response

_ATTRIBUTE = "_loginmod_exchange"


class Exchange:
    def __init__(self, request: Any) -> None:
        self._request, self._options = request, read_options()
        self.visit = SiteVisit(site_of(self._options.security), messages.read_request(request))
        #: True while the view runs. Django's own logins and logouts then end our session.
        self.is_in_view = False
        #: A plugin's answer to a logout that the view has made, such as a provider's logout.
        self._logout_response: Response | None = None
        setattr(request, _ATTRIBUTE, self)

    def before_view(self) -> Any:
        """Run the filter. Return its own response, or None if the view should run."""
        visit, request = self.visit, self._request
        self._hide_secrets()
        is_admitted = chain.admit(visit)
        earlier = visit.session.identity if visit.session else None
        response = None if is_admitted else self._run_chain()
        self._report_failure()
        if visit.has_signed_out:
            self._log_out_of_django(earlier)
        elif visit.signed_in:
            response = self._load_user() or response
        elif not (visit.is_cross_origin or isinstance(visit.error, DirectoryUnavailableError)):
            # In those two cases the visitor may still have their session.
            bridge.drop_ended_session(request)
        if response:
            return messages.own_response(visit, response)
        visit.holder, self.is_in_view = Holder(visit.session), True
        return None

    def _hide_secrets(self) -> None:
        """Keep the filter's secrets out of Django's error reports."""
        visit, request = self.visit, self._request
        for name in visit.cookies.names():
            request.COOKIES.pop(visit.cookies.full_name(name), None)
        if visit.site.owner(visit.request):
            request.sensitive_post_parameters = "__ALL__"

    def _run_chain(self) -> Response | None:
        visit = self.visit
        if visit.request.method == "POST" and (owner := visit.site.owner(visit.request)):
            visit.request.body = messages.read_body(self._request, owner.max_body)
        return chain.run(visit)

    def _report_failure(self) -> None:
        visit = self.visit
        is_outage = isinstance(visit.error, DirectoryUnavailableError)
        if visit.failed_name is not None and not (visit.signed_in or is_outage):
            given = {"username": visit.failed_name}
            auth.signals.user_login_failed.send(__name__, credentials=given, request=self._request)

    def _log_out_of_django(self, identity: Identity | None) -> None:
        if user := identity and users.existing(identity, self._options):
            self._set_user(user)
        auth.logout(self._request)

    def _load_user(self) -> Response | None:
        """Set `request.user`, or return a refusal if the visitor can have no Django user."""
        visit = self.visit
        try:
            if bridge.load_user(self._request, visit, self._options, self._set_user):
                self._exempt_from_csrf()
                return None
            sign_out(visit)
            raise AccessDeniedError(reason="the visitor has no active Django user")
        except LoginError as error:
            visit.session = None
            visit.log_refusal(error)
            return challenges.added_to(visit, visit.refusal(error))

    def _set_user(self, user: Any) -> None:
        def read() -> Any:
            # The response then depends on the user, so no shared cache may keep it.
            self.visit.is_guarded = True
            return user

        async def auser() -> Any:
            return read()

        self._request.user, self._request.auser = SimpleLazyObject(read), auser

    def _exempt_from_csrf(self) -> None:
        """Skip Django's CSRF check if no browser would send these credentials automatically."""
        visit, request = self.visit, self.visit.request
        if visit.authorized_by == "bearer" or (
            visit.authorized_by == "basic"
            and not (request.header("origin") or request.header("sec-fetch-site"))
        ):
            self._request.csrf_processing_done = True

    def end_session(self) -> None:
        """End our session, because the view has logged somebody in to Django or out of it."""
        if self.is_in_view:
            self._logout_response = sign_out(self.visit)
            if self.visit.holder:
                self.visit.holder.session = None

    def after_view(self, response: Any) -> Any:
        self.is_in_view = False
        bridge.record_owner(self._request, self.visit)
        own = self._logout_response if self._is_logged_out else None
        if response.status_code == 401 and not self._has_user:
            own = own or chain.prompt_for_application(self.visit, list(response.items()))
        elif response.status_code == 302:
            own = own or self._instead_of_redirect(response.get("Location", ""))
        if own:
            return messages.own_response(self.visit, own)
        return messages.completed(self.visit, response)

    @property
    def _has_user(self) -> bool:
        """True if the visitor is signed in to Django itself, as a `createsuperuser` user is."""
        return not self.visit.signed_in and bool(self._request.user.is_authenticated)

    @property
    def _is_logged_out(self) -> bool:
        return self.visit.has_signed_out and auth.SESSION_KEY not in self._request.session

    def _instead_of_redirect(self, location: str) -> Response | None:
        """Replace the redirect of `login_required` or the admin site with the filter's prompt."""
        visit, parts = self.visit, urlsplit(location)
        target = parse_qs(parts.query).get(auth.REDIRECT_FIELD_NAME)
        is_to_login = parts.path == _path_of(functools.partial(resolve_url, settings.LOGIN_URL))
        if not (target and (is_to_login or parts.path == _path_of(lambda: reverse("admin:login")))):
            return None
        if visit.signed_in:
            # The user lacks a permission. The admin site's own login page says so itself.
            return challenges.added_to(visit, visit.message(403)) if is_to_login else None
        if self._has_user:
            return None
        if visit.request.method in ("GET", "HEAD") and visit.request.navigates:
            visit.target = (
                visit.safe_target(target[0]) if target[0].startswith("/") else visit.target
            )
        response = chain.prompt(visit)
        if response is None and not visit.request.navigates:
            response = challenges.added_to(visit, visit.message(401))
        return response


def _path_of(find_url: Any) -> str | None:
    with contextlib.suppress(NoReverseMatch):
        return urlsplit(str(find_url())).path
    return None


def exchange_of(request: Any) -> Exchange | None:
    """Return the exchange of a request that has passed the middleware, and otherwise None."""
    exchange: Exchange | None = getattr(request, _ATTRIBUTE, None)
    return exchange
