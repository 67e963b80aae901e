"""The `basic` plugin."""

import re

import attrs

from loginmod.accounts.api_tokens import START
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.model.errors import BadCredentialsError, LoginError
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import Plugin, PluginResult
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response
from loginmod.web.http.patterns import PathPattern, normal_forms
from loginmod.web.plugins import basic_scheme
from loginmod.web.plugins.api_token import ApiTokenPlugin


class Basic(BuiltInPlugin):
    """HTTP Basic authentication (RFC 7617)."""

    gives = (PasswordCredentials,)
    api = True
    starts_session = False
    http_schemes = ("basic",)

    @attrs.frozen
    class Options:
        prompt_paths: tuple[PathPattern, ...] | None = None
        realm: str = basic_scheme.REALM

        def __attrs_post_init__(self) -> None:
            if not re.fullmatch(r"[ !#-\[\]-~]{1,100}", self.realm):
                raise ValueError(
                    "'realm' is plain ASCII, up to 100 characters, with no quote or backslash"
                )

    options: Options

    def retrieve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if visit.request.authorization("basic") is None:
            return None
        if (pair := basic_scheme.name_and_password(visit.request)) is None:
            raise BadCredentialsError(reason="the Basic credentials are malformed")
        # Tried as a password, a token would count as a guess and be sent to the directory.
        for plugin in visit.site.plugins:
            if isinstance(plugin, ApiTokenPlugin) and plugin.token_in_basic(visit.request):
                return None
        if START.search(pair[0]):
            # A refused name is logged.
            raise BadCredentialsError(
                reason="the Basic user name holds an API token; see api-token's option `basic`"
            )
        return PasswordCredentials(*pair)

    def failed(self, visit: Visit, error: LoginError) -> Response | None:
        visit = site_visit(visit)
        # On paths where this plugin does not prompt, the Authorization header may be meant for
        # something else, such as a proxy.
        return self._challenge(visit.refusal(error)) if self._prompts(visit) else None

    def prompt(self, visit: Visit) -> Response | None:
        visit = site_visit(visit)
        return self._challenge(visit.message(401)) if self._prompts(visit) else None

    def challenges(self, visit: SiteVisit, status: int) -> list[str]:
        # Only for a client that has tried Basic. Otherwise a page's script would make the browser
        # show its own password dialogue.
        has_tried = visit.request.authorization("basic") is not None
        return [basic_scheme.challenge(self.options.realm)] if status == 401 and has_tried else []

    def _prompts(self, visit: SiteVisit) -> bool:
        if self.options.prompt_paths is None:
            others = (type(plugin) for plugin in visit.site.plugins if plugin is not self)
            return all(other.prompt in (Plugin.prompt, ApiTokenPlugin.prompt) for other in others)
        found = normal_forms(visit.site.without_prefix(visit.request.path))
        return any(pattern.covers(found) for pattern in self.options.prompt_paths)

    def _challenge(self, page: Response) -> Response:
        return basic_scheme.challenged(page, self.options.realm)
