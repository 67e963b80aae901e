"""Django: an authentication backend, and middleware that runs the whole web filter."""

from loginmod.web.django.backend import Backend
from loginmod.web.django.forms import AuthenticationForm
from loginmod.web.django.middleware import Middleware
from loginmod.web.django.users import populate_user

__all__ = ["AuthenticationForm", "Backend", "Middleware", "populate_user"]
