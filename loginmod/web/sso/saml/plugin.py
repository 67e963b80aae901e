"""The `saml` plugin."""

import contextlib
import json
import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import urlsplit

from onelogin.saml2.constants import OneLogin_Saml2_Constants as Constants
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Utils
from onelogin.saml2.xml_utils import OneLogin_Saml2_XML as Xml

from loginmod.model.errors import BadCredentialsError, LoginError
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, redirect
from loginmod.web.sso.front_channel import FrontChannelMessage
from loginmod.web.sso.redirecting import FLOW_SECONDS, LoginFlow, RedirectingProvider, VerifiedLogin
from loginmod.web.sso.saml import bindings, messages, scopes
from loginmod.web.sso.saml.assertion import Assertion, name_id_in, text_of
from loginmod.web.sso.saml.identity_provider import POST, REDIRECT, IdentityProvider
from loginmod.web.sso.saml.metadata import SamlOptions
from loginmod.web.sso.saml.source import MetadataSource

# The library calls utcnow(), which under `-W error` would fail every login.
warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"onelogin\.")

T = TypeVar("T")

#: Entra sends this attribute instead of the groups if a user has over 150.
_OVERAGE = "http://schemas.microsoft.com/claims/groups.link"


class Saml(RedirectingProvider):
    """A SAML 2 service provider, for the web browser and single logout profiles."""

    title = "saml", "SAML"
    posts_back = True
    max_body = 1 << 20
    Options = SamlOptions
    options: SamlOptions

    def __init__(self, options: SamlOptions) -> None:
        super().__init__(options)
        self.paths += [self.path("metadata"), self.path("logout")]
        self._metadata = MetadataSource(options)

    def login_message(self, visit: SiteVisit, flow: LoginFlow) -> FrontChannelMessage:
        options, endpoint = self.options, self._metadata.get().sign_on
        request = messages.authn_request(
            self._entity_id(visit),
            _request_id(flow),
            self.address(visit),
            options.name_id_format,
            options.authn_context,
        )
        if flow.max_age is not None:
            request.set("ForceAuthn", "true")
        pair = options.pair if options.signs_requests else None
        return bindings.send(request, endpoint.binding, endpoint.url, flow.state, pair)

    def state_of(self, visit: SiteVisit) -> str:
        return visit.request.form.get("RelayState", "")

    def verify(self, visit: SiteVisit, flow: LoginFlow) -> VerifiedLogin:
        with _refusing("the SAML response"):
            assertion = self._with_new_keys(lambda idp: self._assertion(visit, flow, idp))
            us, callback = self._entity_id(visit), self.address(visit)
            ends = assertion.expiry_for(us, _request_id(flow), callback) + FLOW_SECONDS
            self.records(visit).mark_used("the assertion", assertion.get_assertion_id(), ends)
            return self._verified_login(assertion)

    def logout_message(
        self, visit: SiteVisit, notes: Mapping[str, Any], back: str
    ) -> FrontChannelMessage | None:
        if (endpoint := self._metadata.get().logout()) is None:
            return None
        if not (name_id := notes.get("name_id")):
            raise LoginError(
                "the session has expired, or had no NameID to send in a logout request"
            )
        # Earlier releases kept only the first index.
        indexes = notes.get("indexes") or list(filter(None, [notes["index"]]))
        request = messages.logout_request(self._entity_id(visit), name_id, indexes)
        return bindings.send(request, endpoint.binding, endpoint.url, "logout", self.options.pair)

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if (leaf := self.leaf(visit)) == "metadata":
            return self._our_metadata(visit)
        if leaf != "logout":
            return super().serve(visit)
        given = {**visit.request.query, **visit.request.form}
        if "SAMLRequest" in given:
            with _refusing("the logout request"):
                return self._serve_logout_request(visit)
        if "SAMLResponse" in given and (failure := _logout_failure(given["SAMLResponse"])):
            return self.logout_failed(visit, failure)
        return _signed_out(visit)

    def probe(self, site: Site) -> None:
        # Any HTTP response counts as success, since this call carries no SAML request.
        self.options.call(self._metadata.get().sign_on.url)

    def _entity_id(self, visit: SiteVisit) -> str:
        return self.options.entity_id or self.address(visit, "metadata")

    def _our_metadata(self, visit: SiteVisit) -> Response:
        options = self.options
        body = messages.metadata(
            self._entity_id(visit),
            self.address(visit, ""),
            Utils.format_cert(options.pair[0], heads=False) if options.pair else None,
            options.name_id_format,
            signs=options.signs_requests,
        )
        return Response(200, body, [("Content-Type", "application/samlmetadata+xml")])

    def _with_new_keys(self, verify: Callable[[IdentityProvider], T]) -> T:
        known = self._metadata.get()
        try:
            return verify(known)
        except Exception:
            if (latest := self._metadata.get(fresh=True)).certificates == known.certificates:
                raise
            return verify(latest)

    def _assertion(
        self, visit: SiteVisit, flow: LoginFlow, provider: IdentityProvider
    ) -> Assertion:
        callback = self.address(visit)
        settings = self.options.settings(self._entity_id(visit), callback, provider)
        assertion = Assertion(settings, visit.request.form.get("SAMLResponse", ""))
        parts = urlsplit(callback)
        https = "on" if parts.scheme == "https" else "off"
        here = {"https": https, "http_host": parts.netloc, "script_name": parts.path}
        assertion.is_valid(here, _request_id(flow), raise_exceptions=True)
        return assertion

    def _verified_login(self, assertion: Assertion) -> VerifiedLogin:
        options, name, indexes = self.options, assertion.name_id, assertion.session_indexes
        if name.get("Format") == Constants.NAMEID_TRANSIENT and not options.user_attribute:
            raise ValueError("the NameID is transient, so set 'user_attribute'")
        if options.authn_context and not set(options.authn_context) & set(assertion.contexts):
            raise ValueError(f"the user signed in by {assertion.contexts}, not by 'authn_context'")
        claims = self._claims(assertion)
        groups = options.groups_attribute
        # An administrator may give the groups any name. App roles are never left out.
        wants_groups = groups and not groups.lower().endswith(("role", "roles"))
        if wants_groups and _OVERAGE in claims and groups not in claims:
            raise options.too_many_groups(self.name)
        for user in claims.get(options.user_attribute, [name.get("Value", "")]):
            if options.scopes and "@" in user and not scopes.is_within(user, self._scopes()):
                raise ValueError(f"the user {user!r} is outside 'scopes'")
        return VerifiedLogin(
            name.get("Value", ""),
            claims,
            handles={_handle(name["Value"], each) for each in (None, *indexes)} if name else (),
            notes={"name_id": name, "index": next(iter(indexes), None), "indexes": indexes},
            confirm_at=assertion.get_session_not_on_or_after(),
            proved_at=assertion.proved_at,
        )

    def _scopes(self) -> tuple[str, ...]:
        return tuple(map(re.escape, self.options.scopes)) or self._metadata.get().scopes

    def _claims(self, assertion: Assertion) -> dict[str, list[str]]:
        """Return the attributes, by friendly name and by name."""
        by_name: dict[str, list[str]] = {}
        by_friendly_name: dict[str, list[str]] = {}
        permitted = self._scopes()
        for name, friendly_name, values in assertion.attributes():
            if permitted and scopes.is_scoped(name, friendly_name):
                values = scopes.kept(friendly_name or name, values, permitted)
            # Keycloak repeats an attribute for each value.
            by_name.setdefault(name, []).extend(values)
            if friendly_name:
                by_friendly_name.setdefault(friendly_name, []).extend(values)
        return by_friendly_name | by_name

    def _serve_logout_request(self, visit: SiteVisit) -> Response:
        request, options = visit.request, self.options
        root, relay_state = self._with_new_keys(
            lambda provider: bindings.signed_request(request, provider.certificates)
        )
        provider = self._metadata.get()
        ends = _check_logout_request(root, provider.entity_id, self.address(visit, "logout"))
        name = name_id_in(root, options.pair[1].reveal() if options.pair else None)
        if not name:
            raise ValueError("it has no NameID")
        indexes = [text_of(each) for each in Xml.query(root, "samlp:SessionIndex")]
        handles = [_handle(name["Value"], index) for index in indexes] or [
            _handle(name["Value"], None)
        ]
        self.records(visit).handle_logout("the logout request", root.get("ID"), ends, handles)
        if (endpoint := provider.logout(POST if request.method == "POST" else REDIRECT)) is None:
            return _signed_out(visit)
        answer = messages.logout_response(self._entity_id(visit), root.get("ID"))
        message = bindings.send(
            answer, endpoint.binding, endpoint.response_url, relay_state, options.pair
        )
        return message.response(visit, self.label)


def _check_logout_request(root: Any, issuer: str, destination: str) -> float:
    """Return the time until which the request must be remembered as used."""
    is_valid = not isinstance(Xml.validate_xml(root, "saml-schema-protocol-2.0.xsd"), str)
    if root.tag != f"{{{Constants.NS_SAMLP}}}LogoutRequest" or not is_valid:
        raise ValueError("it is not a LogoutRequest")
    if [text_of(each) for each in Xml.query(root, "saml:Issuer")] != [issuer]:
        raise ValueError("its Issuer is missing, or is not the identity provider")
    ends = Utils.parse_SAML_to_time(root.get("IssueInstant")) + FLOW_SECONDS
    limit = root.get("NotOnOrAfter")
    is_late = ends < time.time() or (limit and Utils.parse_SAML_to_time(limit) <= time.time())
    if is_late or root.get("Destination") != destination:
        raise ValueError("it is too old, or is not addressed to us")
    return float(ends)


def _logout_failure(text: str) -> str | None:
    """Return what went wrong, given the answer to our own logout request.

    The answer is not verified. Our session has already ended, and a forged answer can only show
    a warning.
    """
    try:
        root = bindings.parsed(text)
    except Exception:
        return "its answer is not a SAML message"
    codes = Xml.query(root, "samlp:Status//samlp:StatusCode/@Value")
    if codes[:1] == [Constants.STATUS_SUCCESS] and Constants.STATUS_PARTIAL_LOGOUT not in codes:
        return None
    words = [code.rpartition(":")[2] for code in codes]
    words += map(text_of, Xml.query(root, "samlp:Status/samlp:StatusMessage"))
    return f"it answered {', '.join(words)[:300]}"


def _signed_out(visit: SiteVisit) -> Response:
    return redirect(visit.url(visit.site.after_logout), 303)


def _request_id(flow: LoginFlow) -> str:
    return f"_{flow.value('request')}"


def _handle(name_id: str, session_index: str | None) -> str:
    return json.dumps([name_id, session_index])


@contextlib.contextmanager
def _refusing(what: str) -> Iterator[None]:
    """Turn other errors into a refusal: python3-saml, lxml and xmlsec raise many kinds."""
    try:
        yield
    except LoginError:
        raise
    except Exception as error:
        raise BadCredentialsError(reason=f"{what} is not valid: {str(error)[:300]}") from None
