"""The `josso` plugin."""

import re
from collections.abc import Mapping
from typing import Any
from xml.sax.saxutils import escape

import attrs

from loginmod.contracts.store import digest
from loginmod.formats.xml import Element
from loginmod.model.errors import BadCredentialsError
from loginmod.sessions.session import Session
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.urls import LocalPath, Url, with_query
from loginmod.web.sso.client import outage
from loginmod.web.sso.front_channel import FrontChannelMessage
from loginmod.web.sso.redirecting import (
    LoginFlow,
    RedirectingProvider,
    RedirectOptions,
    VerifiedLogin,
    in_seconds,
)

_ENVELOPE = (
    '<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>'
    '<{0}Request xmlns="urn:org:josso:gateway:ws:1.2:protocol">{1}</{0}Request>'
    "</s:Body></s:Envelope>"
)
#: The SOAP faults that mean the visitor is refused. Any other fault is a failure of the gateway.
_REFUSALS = "AssertionNotValidError", "InvalidSessionError", "NoSuchUserError", "NoSuchSessionError"


class Josso(RedirectingProvider):
    """Login through a JOSSO gateway, using its SOAP services."""

    title = "josso", "JOSSO"

    @attrs.frozen(kw_only=True)
    class Options(RedirectOptions):
        server_url: Url
        requester: str = "loginmod"
        login_path: LocalPath = LocalPath("/josso/signon/login.do")
        logout_path: LocalPath = LocalPath("/josso/signon/logout.do")
        identity_provider_path: LocalPath = LocalPath("/josso/services/SSOIdentityProviderSoap")
        identity_manager_path: LocalPath = LocalPath("/josso/services/SSOIdentityManagerSoap")
        session_manager_path: LocalPath = LocalPath("/josso/services/SSOSessionManagerSoap")
        recheck: float = attrs.field(default=60, validator=attrs.validators.ge(0))

        def __attrs_post_init__(self) -> None:
            self.permit("server_url", self.server_url.text)

    options: Options

    def login_message(self, visit: SiteVisit, flow: LoginFlow) -> FrontChannelMessage:
        back = with_query(self.address(visit), state=flow.state)
        return FrontChannelMessage(
            with_query(self.options.server_url / self.options.login_path, josso_back_to=back)
        )

    def verify(self, visit: SiteVisit, flow: LoginFlow) -> VerifiedLogin:
        assertion, options = visit.request.query.get("josso_assertion_id", ""), self.options
        if not re.fullmatch(r"[!-~]{1,1024}", assertion):
            raise BadCredentialsError(
                reason=f"the answer of {self.name} has no assertion id of up to 1,024 characters"
            )
        token = self._resolve(assertion).text_at("ssoSessionId")
        found = self._call(options.identity_manager_path, "FindUserInSession", ssoSessionId=token)
        claims: dict[str, list[str]] = {}
        for item in (each.attributes for each in found.all("SSOUser", "properties")):
            claims.setdefault(item.get("name", ""), []).append(item.get("value", ""))
        claims.pop("", None)
        return VerifiedLogin(
            found.text_at("SSOUser", "name"),
            claims,
            notes={"token_hash": digest(token)},
            token=token,
            confirm_at=in_seconds(options.recheck),
        )

    def logout_message(
        self, visit: SiteVisit, notes: Mapping[str, Any], back: str
    ) -> FrontChannelMessage:
        url = self.options.server_url / self.options.logout_path
        return FrontChannelMessage(
            with_query(url, josso_back_to=back, josso_partnerapp_id=self.options.requester)
        )

    def still_valid(self, visit: SiteVisit, session: Session) -> float | None:
        """Re-check the session with the gateway, which also keeps the gateway's session alive."""
        if digest(token := self.token(visit)) != self.notes(session)["token_hash"]:
            return None
        try:
            self._call(self.options.session_manager_path, "AccessSession", ssoSessionId=token)
        except BadCredentialsError:
            return None
        return in_seconds(self.options.recheck)

    def probe(self, site: Site) -> None:
        try:
            self._resolve("probe")
        except BadCredentialsError:
            return
        raise outage(self.options.server_url.text, "it accepts an assertion that it never issued")

    def _resolve(self, assertion: str) -> Element:
        path = self.options.identity_provider_path
        return self._call(path, "ResolveAuthenticationAssertion", assertionId=assertion)

    def _call(self, path: str, operation: str, **values: str) -> Element:
        values, url = {"requester": self.options.requester} | values, self.options.server_url / path
        children = "".join(f"<{name}>{escape(text)}</{name}>" for name, text in values.items())
        body = _ENVELOPE.format(operation, children).encode()
        reply = self.options.call(
            url, body, Content_Type="text/xml; charset=utf-8", SOAPAction='""'
        )
        envelope = reply.xml()
        for fault in envelope.all("Body", "Fault"):
            words = " ".join(f"{part.name} {part.text}" for part in fault.walk())
            # Report only the fault's name, because its text may quote the assertion.
            name = next((refusal for refusal in _REFUSALS if refusal in words), None)
            if name:
                raise BadCredentialsError(reason=f"{self.name} answered {operation} with {name}")
            raise outage(url, f"it answered {operation} with a fault of its own")
        if reply.status != 200 or len(found := envelope.all("Body", f"{operation}Response")) != 1:
            raise outage(url, f"its answer, of status {reply.status}, has no {operation}Response")
        return found[0]
