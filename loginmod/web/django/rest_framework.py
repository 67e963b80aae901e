"""An authentication class for Django REST framework."""

from typing import Any

from rest_framework.authentication import SessionAuthentication

from loginmod.web.django.exchange import exchange_of
from loginmod.web.filter import challenges

__all__ = ["Authentication"]


class Authentication(SessionAuthentication):  # type: ignore[misc]
    """Gives Django REST framework the user whom `Middleware` has signed in.

    A request that needs a user and has none gets the status 401, not 403.
    """

    def authenticate_header(self, request: Any) -> str | None:
        """Return the site's challenges, for the WWW-Authenticate header."""
        if (exchange := exchange_of(request)) is None:
            return None
        headers = challenges.missing(exchange.visit, 401, [])
        return ", ".join(value for name, value in headers if name == "WWW-Authenticate")
