"""The `api-token` plugin."""

import functools

import attrs

from loginmod.accounts.api_tokens import PREFIX, START
from loginmod.contracts.credentials import ApiTokenCredentials
from loginmod.engine.domain import Domain
from loginmod.manager.api_tokens import table_of
from loginmod.model.errors import BadCredentialsError
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, ServerRequest
from loginmod.web.plugins import basic_scheme
from loginmod.web.plugins.bearer_scheme import BearerScheme


class ApiTokenPlugin(BearerScheme):
    """Reads a personal API token from the Authorization header."""

    gives = (ApiTokenCredentials,)

    @attrs.frozen
    class Options:
        basic: bool = False

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if options.basic:
            self.http_schemes = "bearer", "basic"

    def retrieve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        text = self.token_in_basic(visit.request) or visit.request.authorization("bearer") or ""
        if not text.startswith(PREFIX):
            return None
        visit.token_is_valid = functools.partial(_is_live, visit.site.realm.domain, text)
        return ApiTokenCredentials(text)

    def token_in_basic(self, request: ServerRequest) -> str | None:
        """Return a token that was sent as the password or, as in https://TOKEN@host, the name."""
        pair = basic_scheme.name_and_password(request) if self.options.basic else None
        # The prefix alone is not enough, since a password may start with it.
        return next(filter(START.match, map(str.strip, reversed(pair or ()))), None)

    def prompt(self, visit: Visit) -> Response | None:
        visit = site_visit(visit)
        # Other requests are not redirected to a form, and get their 401 with `challenges`.
        if self.options.basic and visit.request.navigates and not _is_browser(visit.request):
            return basic_scheme.challenged(visit.message(401), _realm(visit))
        return None

    def challenges(self, visit: SiteVisit, status: int) -> list[str]:
        request, bearer = visit.request, super().challenges(visit, status)
        if not (self.options.basic and status == 401) or request.authorization("bearer"):
            return bearer
        # git sends its token only when asked for Basic. A browser would show a password dialogue.
        asks = request.authorization("basic") or not _is_browser(request)
        return [basic_scheme.challenge(_realm(visit)), *bearer] if asks else bearer


def _is_browser(request: ServerRequest) -> bool:
    says_so = request.header("user-agent").startswith("Mozilla/")
    return says_so or request.header("accept").lstrip().startswith("text/html")


def _realm(visit: SiteVisit) -> str:
    """Return the realm of the `basic` plugin, if the site has that too."""
    built_in = (each for each in visit.site.plugins if isinstance(each, BuiltInPlugin))
    realms = (each.options.realm for each in built_in if each.http_schemes == ("basic",))
    return next(realms, basic_scheme.REALM)


def _is_live(domain: Domain, text: str) -> bool:
    try:
        if table := table_of(domain):
            table.find(domain.name, text)
    except BadCredentialsError:
        return False
    return True
