"""What the metadata says about the identity provider."""

import math
import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import attrs
import xmlsec
from onelogin.saml2.constants import OneLogin_Saml2_Constants as Constants
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Utils

from loginmod.web.sso.saml.aggregate import Found

REDIRECT, POST = Constants.BINDING_HTTP_REDIRECT, Constants.BINDING_HTTP_POST
_NAMES = Constants.NSMAP | {"shibmd": "urn:mace:shibboleth:metadata:1.0"}


class Endpoint(NamedTuple):
    binding: str
    url: str
    #: Where responses go. It is often the same URL.
    response_url: str


@attrs.frozen(kw_only=True)
class IdentityProvider:
    entity_id: str
    certificates: tuple[str, ...]
    sign_on: Endpoint
    #: By binding, with the redirect binding first.
    logouts: Mapping[str, Endpoint]
    wants_signed_requests: bool
    #: Regular expressions for the domains whose users it may assert.
    scopes: tuple[str, ...]
    valid_until: float

    def logout(self, binding: str = REDIRECT) -> Endpoint | None:
        """Return the logout endpoint for this binding, or else for the other one."""
        return self.logouts.get(binding) or next(iter(self.logouts.values()), None)


def read(found: Found, permit: Callable[[str, object], str]) -> IdentityProvider:
    """Raise `ValueError` if the provider cannot be used. `permit` checks each of its URLs."""
    entity = found.entity
    roles = _all(entity, "md:IDPSSODescriptor")
    role = next((each for each in roles if Constants.NS_SAMLP in _protocols(each)), roles[0])
    keys = _all(role, "md:KeyDescriptor[not(@use='encryption')]//ds:X509Certificate/text()")
    if not keys:
        raise ValueError("the identity provider has no signing certificate")
    # One that is damaged does no harm beside a good one, as during a change of keys.
    certificates = [Utils.format_cert("".join(key.split())) for key in keys]
    if not (usable := tuple(filter(_is_certificate, certificates))):
        raise ValueError("the identity provider's signing certificate is damaged")
    if not (entity_id := entity.get("entityID", "").strip()):
        raise ValueError("the identity provider has no entityID")
    if not (sign_ons := _endpoints(role, "SingleSignOnService", permit)):
        raise ValueError("there is no SingleSignOnService for HTTP-Redirect or HTTP-POST")
    limits = [*found.valid_until, entity.get("validUntil"), role.get("validUntil")]
    scopes = [
        *_all(entity, "md:Extensions/shibmd:Scope"),
        *_all(role, "md:Extensions/shibmd:Scope"),
    ]
    return IdentityProvider(
        entity_id=entity_id,
        certificates=usable,
        sign_on=next(iter(sign_ons.values())),
        logouts=_endpoints(role, "SingleLogoutService", permit),
        wants_signed_requests=_is_true(role.get("WantAuthnRequestsSigned")),
        scopes=tuple(map(_scope, scopes)),
        valid_until=min((_moment(limit) for limit in limits if limit), default=math.inf),
    )


def _is_certificate(pem: str) -> bool:
    # Ask the library that checks the signatures. Others refuse some certificates that it accepts.
    try:
        xmlsec.Key.from_memory(pem, xmlsec.constants.KeyDataFormatCertPem, None)
    except xmlsec.Error:
        return False
    return True


def _all(element: Any, path: str) -> list[Any]:
    return list(element.xpath(path, namespaces=_NAMES))


def _protocols(role: Any) -> list[str]:
    return list(role.get("protocolSupportEnumeration", "").split())


def _endpoints(role: Any, name: str, permit: Callable[[str, object], str]) -> dict[str, Endpoint]:
    found: dict[str, Endpoint] = {}
    for binding in (REDIRECT, POST):
        for service in _all(role, f"md:{name}[@Binding='{binding}']")[:1]:
            try:
                url = permit(name, service.get("Location"))
                answers = permit("ResponseLocation", service.get("ResponseLocation") or url)
            except ValueError:
                # A fault in an endpoint that is not needed does no harm.
                if found:
                    continue
                raise
            found[binding] = Endpoint(binding, url, answers)
    return found


def _is_true(text: str | None) -> bool:
    return (text or "").strip() in ("true", "1")


def _scope(element: Any) -> str:
    text = (element.text or "").strip()
    try:
        return re.compile(text if _is_true(element.get("regexp")) else re.escape(text)).pattern
    except re.error:
        raise ValueError("a Scope is not a regular expression") from None


def _moment(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError("its validUntil is not a date and time") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
