"""Showing the ways to sign in, and the operations that need one, in FastAPI's OpenAPI document."""

import copy
import re
import sys
from typing import Any

from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import SESSION_COOKIE, SiteVisit
from loginmod.web.http.messages import ServerRequest

#: The scheme with which `require()` marks an operation. `describe` adds the site's other schemes.
SESSION_SCHEME = "loginmodSession"

_METHODS = ("get", "head", "post", "put", "patch", "delete", "options", "trace")


def describe(app: Any, site: Site) -> None:
    """If `app` is a FastAPI application, make its `openapi()` describe the site's login."""
    fastapi = sys.modules.get("fastapi")
    if fastapi and isinstance(app, fastapi.FastAPI) and not isinstance(app.openapi, _Describer):
        app.openapi = _Describer(app.openapi, site)


class _Describer:
    def __init__(self, original: Any, site: Site) -> None:
        self._original, self._site = original, site

    def __call__(self) -> dict[str, Any]:
        # FastAPI keeps the document, so change a copy.
        document: dict[str, Any] = copy.deepcopy(self._original())
        schemes = self._schemes()
        known = document.setdefault("components", {}).setdefault("securitySchemes", {})
        known.pop(SESSION_SCHEME, None)
        known.update(schemes)
        for path, operations in document.get("paths", {}).items():
            for method in operations.keys() & _METHODS:
                listed = operations[method].get("security", [])
                others = [each for each in listed if SESSION_SCHEME not in each]
                if others != listed or self._is_constrained(method, path):
                    operations[method]["security"] = others + [{name: []} for name in schemes]
        return document

    def _schemes(self) -> dict[str, dict[str, str]]:
        schemes = {}
        for plugin in self._site.plugins:
            if plugin.starts_session:
                cookies = SiteVisit(self._site, _request("get", "/")).cookies
                name = cookies.full_name(SESSION_COOKIE)
                schemes[SESSION_SCHEME] = {"type": "apiKey", "in": "cookie", "name": name}
            elif isinstance(plugin, BuiltInPlugin):
                for scheme in plugin.http_schemes:
                    schemes[f"loginmod{scheme.title()}"] = {"type": "http", "scheme": scheme}
        return schemes

    def _is_constrained(self, method: str, path: str) -> bool:
        request = _request(method, re.sub(r"\{[^}]*\}", "x", path))
        rules = self._site.realm.permissions
        return any(each.denial_status(None, rules) for each in self._site.constraints(request))


def _request(method: str, path: str) -> ServerRequest:
    return ServerRequest(method.upper(), path, lambda _: "", {}, "", path, "", "http", None)
