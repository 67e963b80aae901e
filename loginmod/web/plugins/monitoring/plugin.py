"""The plugin's options and its two paths."""

import contextlib
import logging
import os
from typing import Any

import attrs

from loginmod.contracts.store import digest
from loginmod.manager.realm import realm_of
from loginmod.model.client import LOOPBACK, Network, within
from loginmod.model.errors import AddressDeniedError
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site import site_of
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, json_response
from loginmod.web.plugins.monitoring.readiness import Readiness

log = logging.getLogger("loginmod")

_METRICS, _READY = "/metrics", "/ready"
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
_FORWARDING_HEADERS = "x-forwarded-for", "forwarded", "x-real-ip"


class Monitoring(BuiltInPlugin):
    paths = (_METRICS, _READY)
    serves_in_outage = True
    is_for_operators = True

    @attrs.frozen(kw_only=True)
    class Options:
        addresses: tuple[Network, ...] = attrs.field(
            default=LOOPBACK, validator=attrs.validators.min_len(1)
        )
        resources: contextlib.ExitStack

        def __attrs_post_init__(self) -> None:
            if os.name != "posix":
                raise ValueError("monitoring needs the file locks of Linux, macOS or another Unix")

    options: Options

    def attach(self, security: Any) -> None:
        # Imported here, so that listing the plugins needs neither the extra nor Unix.
        from loginmod.web.plugins.monitoring.measuring import measure
        from loginmod.web.plugins.monitoring.metrics import Metrics

        realms = [realm_of(security, name) for name in security.domain_names]
        # This tells the site from another that the same process group serves.
        site = digest(os.path.abspath(site_of(security).file), *security.domain_names)[:16]
        self._metrics = Metrics(site)
        self.options.resources.callback(self._metrics.close)
        measure(realms, self._metrics, self.options.resources)
        self._readiness = Readiness(security.store, realms[0].directories)

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if reason := self._why_not(visit):
            visit.log_refusal(AddressDeniedError(reason=reason))
            return Response(403, b"Forbidden\n")
        if visit.site.without_prefix(visit.request.path) == _READY:
            if (only := visit.request.query.get("only")) not in (None, "store"):
                return Response(400, b"The only value of `only` is `store`.\n")
            return self._ready(only_store=bool(only))
        states = self._readiness.states().items()
        up: dict[tuple[str, ...], float] = {
            ("backend_up", *key): float(s == "ok") for key, s in states if s != "untested"
        }
        try:
            return Response(200, self._metrics.text(up), [("Content-Type", _PROMETHEUS_TEXT)])
        except OSError as error:
            log.error("the metrics cannot be read: %s", error)
            return Response(503, b"The metrics are unavailable. The log says why.\n")

    def _why_not(self, visit: SiteVisit) -> str | None:
        header = visit.request.header
        is_known = visit.from_trusted_proxy and header("x-forwarded-for")
        if any(map(header, _FORWARDING_HEADERS)) and not is_known:
            # A proxy on this machine would make everybody's address loopback.
            return "it came through a proxy that is not trusted, or that sends no X-Forwarded-For"
        if not within(visit.client.ip, self.options.addresses):
            return "the address is not among monitoring's `addresses`"
        return None

    def _ready(self, *, only_store: bool) -> Response:
        states = self._readiness.states(only_store=only_store)
        is_ready = "unavailable" not in states.values()
        body = {
            "ready": is_ready,
            "store": states.pop(("store", "store")),
            "directories": {name: state for (_, name), state in states.items()},
        }
        return attrs.evolve(json_response(200, body), status=200 if is_ready else 503)
