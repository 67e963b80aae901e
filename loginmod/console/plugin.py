"""The `console` plugin: where its pages are, and who may open them."""

import re

import attrs

from loginmod import Security, StoreUnavailableError
from loginmod.admin.help_desk import HelpDesk
from loginmod.console.handler import PAGES, RequestHandler
from loginmod.web import Plugin, Response, Visit, redirect


class Console(Plugin):
    """Pages on which an administrator helps users, and sees and shapes the login flow."""

    max_body = 1 << 20
    serves_in_outage = True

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
        self.paths = [options.path + end for end in (*PAGES, "/")]

    def attach(self, security: Security) -> None:
        self._security, self._admin = security, HelpDesk(security)
        self._admin.record_refusals()

    def serve(self, visit: Visit) -> Response:
        if isinstance(visit.error, StoreUnavailableError):
            return _without_store(visit, is_certain=True)
        if visit.error:
            return visit.refusal(visit.error)
        try:
            return self._serve(visit)
        except StoreUnavailableError:
            return _without_store(visit, is_certain=not visit.signed_in)

    def _serve(self, visit: Visit) -> Response:
        options, session = self.options, visit.session
        path = visit.request.path.removesuffix("/")
        end = max((end for end in PAGES if path.endswith(options.path + end)), key=len)
        handler = RequestHandler(self._security, self._admin, visit, options.path, end)
        visit.target = handler.here
        if session is None or not visit.signed_in:
            # Without the store, the login page could only say that sign-in is unavailable.
            self._security.store.read("health", "console")
        elif (
            session.substituted
            or session.identity.role_limit is not None
            or options.roles.isdisjoint(session.identity.roles)
        ):
            text = "Your account may not open this page."
            return visit.page("message.html", 403, heading="No access", text=text)
        elif saved := handler.saved_draft():
            # This comes before any step-up, which would lose the form. It changes no setting.
            return redirect(saved, 303)
        response = visit.require_login(options.max_age, second_factor=options.second_factor)
        if response or session is None:
            return response or Response(403)
        return handler.response(session)


def _without_store(visit: Visit, *, is_certain: bool) -> Response:
    """Anybody may see this page, so it does not say why the store fails."""
    change = ""
    if visit.request.method == "POST":
        change = "Nothing was changed." if is_certain else "The change may not have been made."
    return visit.page("console_no_store.html", 503, heading="The store is down", change=change)
