"""The `api-token` plugin."""

import functools

import attrs

from loginmod.accounts.api_tokens import FORMAT, PREFIX
from loginmod.contracts.credentials import ApiTokenCredentials
from loginmod.engine.domain import Domain
from loginmod.manager.api_tokens import table_of
from loginmod.model.errors import BadCredentialsError, LoginError
from loginmod.web.filter.plugin import Answer
from loginmod.web.filter.site_visit import site_visit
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

    def retrieve(self, visit: Visit) -> Answer:
        visit = site_visit(visit)
        text = self.token_in_basic(visit.request) or visit.request.authorization("bearer") or ""
        if not text.startswith(PREFIX):
            return None
        visit.token_holds = functools.partial(_is_live, visit.site.realm.domain, text)
        return ApiTokenCredentials(text)

    def token_in_basic(self, request: ServerRequest) -> str | None:
        """Return a token that was sent as the password or, as in https://TOKEN@host, the name."""
        pair = basic_scheme.name_and_password(request) if self.options.basic else None
        # The whole form must match, since a password may start like a token.
        return next(filter(FORMAT.fullmatch, map(str.strip, reversed(pair or ()))), None)

    def prompt(self, visit: Visit) -> Response | None:
        visit = site_visit(visit)
        if self.options.basic and _waits_to_be_asked(visit.request):
            return basic_scheme.challenged(visit.message(401))
        return None

    def failed(self, visit: Visit, error: LoginError) -> Response:
        if self.token_in_basic(site_visit(visit).request):
            # This makes git forget the token, and ask for another.
            return basic_scheme.challenged(visit.refusal(error))
        return super().failed(visit, error)


def _waits_to_be_asked(request: ServerRequest) -> bool:
    """True for a program such as git, which sends its token only after a challenge for Basic.

    A browser would answer that challenge with its own password dialogue.
    """
    says_browser = request.header("user-agent").startswith("Mozilla/")
    is_browser = says_browser or request.header("accept").lstrip().startswith("text/html")
    return not is_browser and request.authorization("bearer") is None


def _is_live(domain: Domain, text: str) -> bool:
    try:
        if table := table_of(domain):
            table.find(domain.name, text)
    except BadCredentialsError:
        return False
    return True
