"""The web filter as Django middleware."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.contrib.auth.signals import user_logged_in, user_logged_out
from django.core.exceptions import ImproperlyConfigured
from django.dispatch import receiver

from loginmod.sessions.current import current
from loginmod.web.django import bridge
from loginmod.web.django.exchange import Exchange, exchange_of
from loginmod.web.django.loop import using_djangos_loop
from loginmod.web.django.options import read_options
from loginmod.web.filter.site import site_of


class Middleware:
    """Runs the web filter inside Django, and sets `request.user` from its session.

    List it after `AuthenticationMiddleware` in `settings.MIDDLEWARE`. It reads `settings.LOGINMOD`.
    """

    sync_capable = True
    """Django can call it from a thread."""
    async_capable = True
    """Django can call it from an event loop."""

    def __init__(self, get_response: Callable[[Any], Any]) -> None:
        # Report a mistake in the settings when the server starts.
        site_of(read_options().security)
        self._get_response = get_response
        if iscoroutinefunction(get_response):
            markcoroutinefunction(self)

    def __call__(self, request: Any) -> Any:
        if not (hasattr(request, "user") and hasattr(request, "session")):
            raise ImproperlyConfigured(
                "loginmod.web.django.Middleware must stand after AuthenticationMiddleware"
            )
        exchange = Exchange(request)
        if iscoroutinefunction(self):
            return self._call_async(exchange, request)
        with using_djangos_loop(request):
            if (response := exchange.before_view()) is not None:
                return response
            token = current.set(exchange.visit.holder)
            try:
                return exchange.after_view(self._get_response(request))
            finally:
                current.reset(token)

    async def _call_async(self, exchange: Exchange, request: Any) -> Any:
        with using_djangos_loop(request):
            if (response := await sync_to_async(exchange.before_view)()) is not None:
                return response
            token = current.set(exchange.visit.holder)
            try:
                return await sync_to_async(exchange.after_view)(await self._get_response(request))
            finally:
                current.reset(token)


@receiver(user_logged_out)  # type: ignore[untyped-decorator]
def _end_session_at_logout(request: Any = None, **_: Any) -> None:
    if exchange := exchange_of(request):
        exchange.end_session()


@receiver(user_logged_in)  # type: ignore[untyped-decorator]
def _end_session_at_login(request: Any = None, **_: Any) -> None:
    if (exchange := exchange_of(request)) and exchange.is_in_view:
        exchange.end_session()
        bridge.drop_our_users_data(request)
