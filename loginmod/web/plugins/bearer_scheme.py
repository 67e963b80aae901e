"""What the plugins that read `Authorization: Bearer` share: the errors of RFC 6750."""

from loginmod.model.errors import LoginError
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response

CHALLENGE = 'Bearer realm="loginmod"'


class BearerScheme(BuiltInPlugin):
    """A plugin takes only the tokens that are meant for it, and leaves others to the next."""

    api = True
    starts_session = False
    http_schemes: tuple[str, ...] = ("bearer",)

    def failed(self, visit: Visit, error: LoginError) -> Response:
        # Answer even on a public path, so that a script is not silently served as a guest.
        page = visit.refusal(error)
        for challenge in self.challenges(site_visit(visit), page.status):
            page = page.with_header("WWW-Authenticate", challenge)
        return page

    def challenges(self, visit: SiteVisit, status: int) -> list[str]:
        if visit.request.authorization("bearer") is None:
            return [CHALLENGE] if status == 401 else []
        error = {401: "invalid_token", 403: "insufficient_scope"}.get(status)
        return [f'{CHALLENGE}, error="{error}"'] if error else []
