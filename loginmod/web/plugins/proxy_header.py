"""The `proxy-header` plugin."""

import attrs

from loginmod.contracts.credentials import TrustedCredentials
from loginmod.model.errors import AddressDeniedError
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import utf8


class ProxyHeader(BuiltInPlugin):
    """Takes the user's name from a trusted proxy that has authenticated them."""

    gives = (TrustedCredentials,)
    # The header is valid for one request only: the next request may name another user, or none.
    starts_session = False
    needs_proxy = True

    @attrs.frozen
    class Options:
        header: str = attrs.field(
            default="X-Remote-User", validator=attrs.validators.matches_re("[A-Za-z0-9-]+")
        )

    options: Options

    def retrieve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        name = proxy_header(visit, self.options.header)
        return TrustedCredentials(utf8(name)) if name else None


def proxy_header(visit: SiteVisit, header: str) -> str:
    """Return a header's value. Raise if it was sent by a peer that is not a trusted proxy."""
    value = visit.request.header(header.lower()).strip(" \t")
    if value and not visit.from_trusted_proxy:
        raise AddressDeniedError(reason=f"{header} was sent by a peer that is not a trusted proxy")
    return value
