"""The `console` plugin."""

import re
import time
from urllib.parse import urlencode

import attrs

from loginmod import ConfigError, DirectoryUnavailableError, Security
from loginmod.admin import Administration
from loginmod.console.actions import Actions
from loginmod.console.pages import Pages
from loginmod.console.shaping import shape
from loginmod.web import Plugin, Response, Visit, redirect

#: The title of each page, by the end of its path.
_PAGES = {
    "": "Flow",
    "/health": "Health",
    "/draft": "Draft",
    "/refusals": "Refusals",
    "/sessions": "Sessions",
    "/users": "Users",
}
#: The parts of a query that say what a page shows, and so are kept across a login or an action.
_KEPT = ("domain", "directory", "q", "after", "user")


class Console(Plugin):
    """Pages on which an administrator sees, shapes, explains and operates the login flow."""

    max_body = 1 << 20

    @attrs.frozen
    class Options:
        roles: frozenset[str] = attrs.field(validator=attrs.validators.min_len(1))
        path: str = "/console"
        max_age: int = attrs.field(
            default=900, validator=[attrs.validators.gt(0), attrs.validators.le(86400)]
        )
        second_factor: bool = False

        def __attrs_post_init__(self) -> None:
            if not re.fullmatch(r"(/[A-Za-z0-9_-]+)+", self.path):
                raise ValueError("'path' is a path such as /console, with no slash at its end")

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.paths = [options.path + end for end in _PAGES]

    def attach(self, security: Security) -> None:
        self._security, self._admin = security, Administration(security)
        self._admin.record_refusals()

    def serve(self, visit: Visit) -> Response:
        options, request, session = self.options, visit.request, visit.session
        ends = [end for end in _PAGES if request.path.endswith(options.path + end)]
        end = max(ends, key=len)
        url = visit.url(options.path + end)
        kept = {name: request.query[name] for name in _KEPT if request.query.get(name)}
        visit.target = here = _with_query(url, **kept)
        if session and visit.signed_in:
            user = session.identity
            if (
                session.substituted
                or user.role_limit is not None
                or options.roles.isdisjoint(user.roles)
            ):
                return _message(visit, 403, "No access", "Your account may not open this page.")
        response = visit.require_login(options.max_age, second_factor=options.second_factor)
        if response or session is None:
            return response or Response(403)
        if request.method == "POST" and not visit.csrf_passes():
            return _message(
                visit, 403, "That did not work", "This page had expired. Open it again."
            )
        domain = request.query.get("domain") or self._security.domain_names[0]
        if domain not in self._security.domain_names:
            return _message(visit, 404, "Not found", "There is no such domain.")

        values: dict[str, object] = {"done": Actions.DONE.get(request.query.get("done", ""))}
        status = 400
        if request.method == "POST" and end != "/draft":
            try:
                action = Actions(self._security, self._admin, domain, visit, session).run()
            except (ValueError, LookupError, ConfigError) as error:
                values = {"error": f"Nothing was changed: {error}"}
            except DirectoryUnavailableError as error:
                # Its message says if the change was made all the same.
                values, status = {"error": str(error)}, 503
            else:
                return redirect(_with_query(url, **kept, done=action), 303)
        if end == "/draft":
            visit.changed_nothing = True
            values |= shape(self._security, domain, request)
        else:
            try:
                values |= Pages(self._security, self._admin, domain, request.query).of(_PAGES[end])
            except DirectoryUnavailableError:
                if "error" not in values:
                    raise
                # The page cannot be drawn, but the administrator must learn what was done.
                return _message(visit, 503, _PAGES[end], str(values["error"]))
        return visit.page(
            f"console_{_PAGES[end].lower()}.html",
            status if values.get("error") else 200,
            heading=_PAGES[end],
            menu={title: visit.url(options.path + each) for each, title in _PAGES.items()},
            url=url,
            here=here,
            link=_with_query,
            when=_when,
            domain=domain,
            domains=self._security.domain_names,
            modules=self._admin.modules,
            **values,
        )


def _with_query(url: str, /, **given: str) -> str:
    query = urlencode({name: value for name, value in given.items() if value})
    return f"{url}?{query}" if query else url


def _when(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))


def _message(visit: Visit, status: int, heading: str, text: str) -> Response:
    return visit.page("message.html", status, heading=heading, text=text)
