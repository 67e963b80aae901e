"""Detecting a WebSocket that another origin's page has opened.

Browsers allow that, and send the user's cookies with it.
"""

from loginmod.web.filter import origins
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.messages import ServerRequest


def is_cross_origin(visit: SiteVisit) -> bool:
    """True for a handshake whose Origin is neither this site's nor in `websocket_origins`."""
    origin = visit.request.header("origin")
    if not (origin and _is_handshake(visit.request)):
        return False
    if any(origin.lower() == url.origin for url in visit.site.options.websocket_origins):
        return False
    # A page cannot add headers to a handshake, so they need not come from a trusted proxy.
    return not origins.is_own(origin, visit.site, visit.request, trust_proxy=True)


def _is_handshake(request: ServerRequest) -> bool:
    # Under forward-auth the proxy drops Upgrade, but passes the Sec-WebSocket headers on.
    return bool(
        request.raw.get("type") == "websocket"
        or request.header("sec-websocket-key")
        or request.header("sec-websocket-version")
        or "websocket" in request.header("upgrade").lower()
    )
