"""The `basic` plugin."""

import base64
import re

import attrs

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.model.errors import BadCredentialsError, LoginError
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import Answer, Plugin
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, utf8
from loginmod.web.http.patterns import PathPattern, readings


class Basic(BuiltInPlugin):
    """HTTP Basic authentication (RFC 7617)."""

    gives = (PasswordCredentials,)
    api = True
    starts_session = False
    http_scheme = "basic"

    @attrs.frozen
    class Options:
        prompt_paths: tuple[PathPattern, ...] | None = None
        realm: str = "loginmod"

        def __attrs_post_init__(self) -> None:
            if not re.fullmatch(r"[ !#-\[\]-~]{1,100}", self.realm):
                raise ValueError("'realm' is plain ASCII, with no quote or backslash")

    options: Options

    def retrieve(self, visit: Visit) -> Answer:
        visit = site_visit(visit)
        if (encoded := visit.request.authorization("basic")) is None:
            return None
        try:
            text = utf8(base64.b64decode(encoded, validate=True).decode("latin-1"))
            name, password = text.split(":", 1)
        except ValueError:
            raise BadCredentialsError(reason="the Basic credentials are malformed") from None
        return PasswordCredentials(name, password)

    def failed(self, visit: Visit, error: LoginError) -> Response | None:
        visit = site_visit(visit)
        # On paths where this plugin does not prompt, the Authorization header may be meant for
        # something else, such as a proxy.
        return self._challenge(visit.refusal(error)) if self._prompts(visit) else None

    def prompt(self, visit: Visit) -> Response | None:
        visit = site_visit(visit)
        return self._challenge(visit.message(401)) if self._prompts(visit) else None

    def challenge(self, visit: SiteVisit, status: int) -> str | None:
        # Only for a client that has tried Basic. Otherwise a page's script would make the browser
        # show its own password dialogue.
        has_tried = visit.request.authorization("basic") is not None
        return self._header if status == 401 and has_tried else None

    @property
    def _header(self) -> str:
        return f'Basic realm="{self.options.realm}", charset="UTF-8"'

    def _prompts(self, visit: SiteVisit) -> bool:
        if self.options.prompt_paths is None:
            others = (type(plugin) for plugin in visit.site.plugins if plugin is not self)
            return all(other.prompt is Plugin.prompt for other in others)
        found = readings(visit.site.local(visit.request.path))
        return any(pattern.covers(found) for pattern in self.options.prompt_paths)

    def _challenge(self, page: Response) -> Response:
        return page.with_header("WWW-Authenticate", self._header) if page.status == 401 else page
