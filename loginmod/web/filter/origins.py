"""Which origins are the site's own."""

from urllib.parse import urlsplit

from loginmod.web.filter.site import Site
from loginmod.web.http.hosts import Host
from loginmod.web.http.messages import ServerRequest
from loginmod.web.http.urls import Url


def is_own(origin: str, site: Site, request: ServerRequest, *, trust_proxy: bool) -> bool:
    """True if `origin` is that of `public_url`, or the one that the request was sent to."""
    public_url = site.options.public_url
    if public_url and origin.lower() == public_url.origin:
        return True
    return origin.lower() == _of_request(site, request, trust_proxy)


def of_listed_host(site: Site, request: ServerRequest) -> str | None:
    """Return the origin of the host that a proxy is asking about, or None if it is not listed."""
    asked = Host.from_header(request.header("x-forwarded-host")) if request.hosts else None
    if asked is None:
        return None
    # A proxy may not know the port that browsers use, so the port only chooses among equal names.
    named = [origin for origin, host in site.origins.items() if host.name == asked.name]
    exact = asked.origin("https" if site.https else "http")
    return exact if exact in named else next(iter(named), None)


def _of_request(site: Site, request: ServerRequest, trust_proxy: bool) -> str | None:
    """Return the origin that the browser connected to. None if it is the host of `public_url`."""
    if site.options.hosts and request.is_forward_auth:
        return of_listed_host(site, request)

    def forwarded(part: str) -> str:
        value = request.header(f"x-forwarded-{part}") if trust_proxy else ""
        return value.partition(",")[0].strip().lower()

    is_secure = site.https or (forwarded("proto") or request.scheme) in ("https", "wss")
    host, public_url = forwarded("host") or request.header("host"), site.options.public_url
    try:
        parts = urlsplit(f"//{host}")
        if parts.port is None and forwarded("port"):
            host += f":{forwarded('port')}"
        # A proxy often leaves the port out of Host, which would admit a page on the default port.
        if public_url and parts.hostname == urlsplit(public_url.text).hostname:
            return None
        return Url.parse(f"{'https' if is_secure else 'http'}://{host}").origin
    except ValueError:
        return None
