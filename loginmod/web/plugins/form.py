"""The `form` plugin."""

from typing import Any

import attrs

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.model.errors import LoginError
from loginmod.model.text import MAX_NAME, plain_code
from loginmod.web.filter import csrf, json_api, step_up, texts
from loginmod.web.filter.plugin import Plugin, PluginResult
from loginmod.web.filter.questions import EXPIRED
from loginmod.web.filter.site_visit import REMEMBER_COOKIE, SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, redirect
from loginmod.web.http.urls import LocalPath
from loginmod.web.plugins.remember_me import RememberMe

#: The longest target URL to save in a cookie. A longer one, sent in both the redirect and the
#: cookie, would overflow a proxy's buffer.
_MAX_REMEMBERED = 1000


class Form(Plugin):
    """A page that asks for a name and password."""

    gives = (PasswordCredentials,)

    @attrs.frozen
    class Options:
        login_path: LocalPath = LocalPath("/login")
        username_field: str = "username"
        password_field: str = "password"
        remember_field: str = "rememberme"

        def __attrs_post_init__(self) -> None:
            names = self.username_field, self.password_field, self.remember_field
            if len({*names, csrf.FIELD, "next", "code", ""}) != 7:
                raise ValueError(
                    "each field needs its own name, other than next, code and csrf_token"
                )

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.paths, self.form_path = [options.login_path], options.login_path

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if visit.request.method != "POST":
            step_up.drop_if_signed_out(visit)
            # Show the form even to a signed-in visitor. A redirect would loop if the application
            # sent them here.
            return self._page(visit) if visit.signed_in else None
        if response := json_api.refuse_bad_post(visit):
            return response
        if not visit.may_post():
            return self._page(visit, 403, error=texts.STALE_FORM)
        form, options = visit.request.form, self.options
        ticked = form.get(options.remember_field, "").lower() in ("true", "on", "yes", "1")
        visit.remember = ticked and _can_remember(visit)
        name, password = form.get(options.username_field, ""), form.get(options.password_field, "")
        code = form.get("code")
        return PasswordCredentials(name, password, code and plain_code(code))

    def failed(self, visit: Visit, error: LoginError) -> Response:
        visit = site_visit(visit)
        return visit.refusal(error, "login.html", **self._values(visit))

    def prompt(self, visit: Visit) -> Response | None:
        visit = site_visit(visit)
        if visit.site.owner(visit.request) is self:
            return self._page(visit)
        if not visit.request.navigates:
            return None
        # The query string carries each tab's own target. This cookie is the fallback for a
        # visitor who returns to the login page without the query string.
        if len(visit.target) <= _MAX_REMEMBERED:
            visit.context.put("next", {"url": visit.target})
        return redirect(visit.url_with_target(self.options.login_path))

    def _page(self, visit: SiteVisit, status: int = 200, **values: object) -> Response:
        if EXPIRED in visit.request.query:
            values.setdefault("error", texts.LOGIN_EXPIRED)
        return visit.page("login.html", status, **self._values(visit), **values)

    def _values(self, visit: SiteVisit) -> dict[str, Any]:
        buttons = (plugin.button for plugin in visit.site.plugins if plugin.button)
        username = visit.request.form.get(self.options.username_field, "")[:MAX_NAME]
        again = step_up.is_pending(visit)
        if again and visit.session and visit.request.method != "POST":
            username = visit.session.real_identity.user_id
            # The new login ends the browser's remember-me token, so offer another.
            visit.remember = visit.cookies.get(REMEMBER_COOKIE) is not None
        return {
            "again": again,
            "form": self.options,
            "action": visit.url(self.options.login_path),
            "username": username,
            "can_remember": _can_remember(visit),
            "buttons": [
                (visit.language.translate(label), visit.url_with_target(path))
                for label, path in buttons
            ],
        }


def _can_remember(visit: SiteVisit) -> bool:
    has_plugin = any(isinstance(plugin, RememberMe) for plugin in visit.site.plugins)
    return has_plugin and visit.site.realm.domain.remembers_for is not None


def form_url(visit: SiteVisit) -> str | None:
    """Return the URL of the login page, or None if the site has no `form` plugin."""
    return visit.url_with_target(path) if (path := visit.site.form_path) else None
