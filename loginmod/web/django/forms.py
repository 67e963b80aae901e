"""A login form for the backend, with a field for a one-time code."""

from typing import Any

from django import forms
from django.contrib.auth import authenticate
from django.contrib.auth import forms as auth_forms
from django.utils.functional import lazy
from django.views.decorators.debug import sensitive_variables

from loginmod.model.callbacks import CodeCallback
from loginmod.web.django.texts import translated


class AuthenticationForm(auth_forms.AuthenticationForm):  # type: ignore[misc]
    """Django's login form, with an optional field `code` for a second factor."""

    code = forms.CharField(
        label=lazy(translated, str)(CodeCallback().prompt),
        required=False,
        max_length=100,
        widget=forms.PasswordInput(attrs={"autocomplete": "one-time-code"}),
    )

    @sensitive_variables()  # type: ignore[untyped-decorator]
    def clean(self) -> Any:
        """Check the name, the password and the code in one login."""
        given = self.cleaned_data
        if given.get("username") is None or not given.get("password"):
            return given
        # Django hides an argument from its signals only if its name has a word such as "secret".
        self.user_cache = authenticate(
            self.request,
            username=given["username"],
            password=given["password"],
            secret_code=given.get("code") or None,
        )
        if self.user_cache is None:
            raise self.get_invalid_login_error()
        self.confirm_login_allowed(self.user_cache)
        return given
