"""The `cas` plugin."""

import re
import time
from collections.abc import Mapping
from typing import Any, Literal

import attrs

from loginmod.formats.deflate import unpacked
from loginmod.formats.xml import Element, parse_xml
from loginmod.model.errors import BadCredentialsError, ConfigError
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, redirect
from loginmod.web.http.urls import Url, with_query
from loginmod.web.sso.client import outage
from loginmod.web.sso.front_channel import FrontChannelMessage
from loginmod.web.sso.redirecting import (
    LoginFlow,
    RedirectingProvider,
    RedirectOptions,
    VerifiedLogin,
)

# The specification says that a service ticket starts with "ST-", and asks clients to accept tickets
# of up to 256 characters.
_TICKET = re.compile(r"ST-[!-~]{1,2048}")
_JQUERY = re.compile(r"jQuery[0-9_]{1,100}")


class Cas(RedirectingProvider):
    """The CAS protocol, versions 2 and 3."""

    title = "cas", "CAS"

    @attrs.frozen(kw_only=True)
    class Options(RedirectOptions):
        server_url: Url
        version: Literal[2, 3] = 3
        renew: bool = False

        def __attrs_post_init__(self) -> None:
            self.permit("server_url", self.server_url.text)

    options: Options

    def login_message(self, visit: SiteVisit, flow: LoginFlow) -> FrontChannelMessage:
        return FrontChannelMessage(
            with_query(self.options.server_url / "login", **self._parameters(visit, flow))
        )

    def verify(self, visit: SiteVisit, flow: LoginFlow) -> VerifiedLogin:
        if not _TICKET.fullmatch(ticket := visit.request.query.get("ticket", "")):
            raise BadCredentialsError(
                reason=f"the answer of {self.name} has no service ticket, "
                "which is ST- and up to 2,048 characters"
            )
        success = self._validate(ticket=ticket, **self._parameters(visit, flow))
        if success.all("proxies"):
            raise BadCredentialsError(reason="the ticket was issued to a proxy")
        # With `renew`, the server accepts only a ticket for which the user has just signed in.
        proved_at = time.time() if self._renews(flow) else None
        return VerifiedLogin(
            success.text_at("user"), _attributes(success), [ticket], proved_at=proved_at
        )

    def logout_message(
        self, visit: SiteVisit, notes: Mapping[str, Any], back: str
    ) -> FrontChannelMessage:
        parameter = "service" if self.options.version == 3 else "url"
        return FrontChannelMessage(
            with_query(self.options.server_url / "logout", **{parameter: back})
        )

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        query, message = visit.request.query, visit.request.form.get("logoutRequest")
        # In front-channel logout the browser brings the request. CAS 4 named it SAMLRequest.
        message = message or query.get("logoutRequest") or query.get("SAMLRequest")
        if message is None:
            return super().serve(visit)
        # CAS logout requests are not signed. Knowing the ticket is the only proof of the sender.
        try:
            xml = message.strip() if "<" in message else unpacked(message, self.max_body)
            ticket = parse_xml(xml, "logoutRequest").text_at("SessionIndex")
        except (ConfigError, ValueError) as error:
            visit.log_refusal(BadCredentialsError(reason=f"a CAS logout request is bad: {error}"))
            return Response(400)
        self.records(visit).end_sessions(ticket)
        return self._after_logout(query)

    def _after_logout(self, query: Mapping[str, str]) -> Response:
        if "RelayState" in query:
            # CAS 4 sends the browser from one service to the next.
            url = self.options.server_url / "logout"
            return redirect(with_query(url, _eventId="next", RelayState=query["RelayState"]))
        if "callback" not in query:
            return Response(200)
        # Apereo's page loads the answer as a script. Any other name would let an attacker call
        # functions in this site's own pages.
        script = f"{query['callback']}(true);" if _JQUERY.fullmatch(query["callback"]) else ""
        headers = [("Content-Type", "text/javascript"), ("X-Content-Type-Options", "nosniff")]
        return Response(200, script.encode(), headers)

    def probe(self, site: Site) -> None:
        # A working CAS server refuses this made-up ticket.
        try:
            self._validate(ticket="ST-probe", service=self.options.server_url.text)
        except BadCredentialsError:
            return
        raise outage(self.options.server_url.text, "it accepts a ticket that it never issued")

    def _renews(self, flow: LoginFlow) -> bool:
        return self.options.renew or flow.max_age is not None

    def _parameters(self, visit: SiteVisit, flow: LoginFlow) -> dict[str, str | None]:
        """Return the parameters that are sent both at login and at ticket validation.

        Validation needs `renew` too, or a visitor could remove it from the login URL.
        """
        service = with_query(self.address(visit), state=flow.state)
        return {"service": service, "renew": "true" if self._renews(flow) else None}

    def _validate(self, **parameters: str | None) -> Element:
        path = "p3/serviceValidate" if self.options.version == 3 else "serviceValidate"
        url = self.options.server_url / path
        reply = self.options.call(with_query(url, **parameters))
        # Some servers, such as Keycloak, give a refusal the status 400.
        root = (reply if 400 <= reply.status < 500 else reply.ok()).xml()
        match [root.name, *(child.name for child in root.children)]:
            case ["serviceResponse", "authenticationSuccess"] if reply.status == 200:
                return root.children[0]
            case ["serviceResponse", "authenticationFailure"]:
                # Report only the code, because the error's text quotes the ticket.
                code = root.children[0].attributes.get("code", "")[:40]
                if code == "INTERNAL_ERROR":
                    raise outage(url, code)
                raise BadCredentialsError(reason=f"{self.name} refused the ticket: {code}")
        raise outage(url, f"its answer, of status {reply.status}, is not a CAS response")


def _attributes(success: Element) -> dict[str, list[str]]:
    pairs = [(item.name, item.text) for each in success.all("attributes") for item in each.children]
    # Some servers send <attribute name="..." value="..."> instead, and some send both forms.
    named = (item.attributes for item in success.all("attribute"))
    pairs += [(item.get("name", ""), item.get("value", "")) for item in named]
    found: dict[str, list[str]] = {}
    for name, value in dict.fromkeys(pairs):
        if name and value:
            found.setdefault(name, []).append(value)
    return found
