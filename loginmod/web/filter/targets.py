"""Where a visitor who must sign in is sent back to."""

import re
import string
from urllib.parse import quote

from loginmod.web.filter import origins
from loginmod.web.filter.site import Site
from loginmod.web.http.messages import ServerRequest
from loginmod.web.http.urls import local_target

_ABSOLUTE = re.compile(r"(?P<origin>https?://[^/]+)(?P<path>/.*)")


def allowed(site: Site, target: str | None) -> str | None:
    """Return `target` if it is a local path or on one of `hosts`, and else None."""
    parts = _ABSOLUTE.fullmatch(target or "")
    if parts and parts["origin"] in site.origins and (path := local_target(parts["path"])):
        return parts["origin"] + path
    return local_target(target)


def wanted_page(site: Site, request: ServerRequest, prefix: str) -> str:
    """Return the page that a request to the application is for. Pass the result to `allowed`."""
    origin = ""
    if site.origins and request.is_forward_auth:
        origin = origins.of_listed_host(site, request) or ""
    is_part_of_a_page = request.header("hx-request")
    if is_part_of_a_page or request.visitors_method not in (None, "GET", "HEAD"):
        # The browser would come back with a GET, so send it to the page that made the request.
        return origin + (_referring_path(site, request) or ("/" if origin else ""))
    sent = request.sent_path + (f"?{request.query_string}" if request.query_string else "")
    sent = "/" + quote(sent, string.punctuation, "latin-1", "replace").lstrip("/")
    has_prefix = f"{sent.partition('?')[0]}/".startswith(f"{prefix}/")
    return origin + (sent if has_prefix else prefix + sent)


def _referring_path(site: Site, request: ServerRequest) -> str | None:
    parts = _ABSOLUTE.fullmatch(request.header("hx-current-url") or request.header("referer"))
    # A forged header can only choose among local paths, so any proxy may be trusted here.
    if parts and origins.is_own(parts["origin"], site, request, trust_proxy=True):
        return parts["path"]
    return None
