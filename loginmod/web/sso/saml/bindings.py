"""How a SAML message travels through the browser: in a redirect's query, or in a posted form."""

import base64
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote_plus, urlencode

from lxml import etree
from onelogin.saml2.constants import OneLogin_Saml2_Constants as Constants
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Utils
from onelogin.saml2.xml_utils import OneLogin_Saml2_XML as Xml

from loginmod.formats.deflate import unpacked
from loginmod.model.values import Secret
from loginmod.web.http.messages import ServerRequest
from loginmod.web.sso.front_channel import FrontChannelMessage
from loginmod.web.sso.saml import signatures
from loginmod.web.sso.saml.identity_provider import POST

MAX_MESSAGE = 1 << 20


def send(
    message: Any, binding: str, url: str, relay_state: str | None, pair: tuple[str, Secret] | None
) -> FrontChannelMessage:
    """Address a message, and sign it if `pair` has our certificate and key."""
    message.set("Destination", url)
    name = "SAMLResponse" if message.tag.endswith("Response") else "SAMLRequest"
    state = {"RelayState": relay_state} if relay_state else {}
    xml = etree.tostring(message)
    if binding == POST:
        signed = Utils.add_sign(xml, pair[1].reveal(), pair[0]) if pair else xml
        return FrontChannelMessage(url, {name: base64.b64encode(signed).decode(), **state})
    query = urlencode({name: Utils.deflate_and_base64_encode(xml), **state})
    if pair:
        query += "&" + urlencode({"SigAlg": Constants.RSA_SHA256})
        signature = base64.b64encode(Utils.sign_binary(query, pair[1].reveal()))
        query += "&" + urlencode({"Signature": signature})
    return FrontChannelMessage(f"{url}{'&' if '?' in url else '?'}{query}")


def parsed(text: str) -> Any:
    """Return the root of a message. Nothing in it has been verified."""
    return Xml.to_etree(unpacked(text, MAX_MESSAGE))


def signed_request(request: ServerRequest, certificates: Sequence[str]) -> tuple[Any, str | None]:
    """Return a request's root and RelayState. Raise unless one of the certificates signed it."""
    if "SAMLRequest" in request.form:
        return _posted(request.form["SAMLRequest"], certificates), request.form.get("RelayState")
    # The signature covers the query exactly as it was sent. Take the signed text and the decoded
    # values from the same parts, so that they cannot differ.
    parts = dict(part.partition("=")[::2] for part in request.query_string.split("&"))
    names = [name for name in ("SAMLRequest", "RelayState", "SigAlg") if name in parts]
    signed = "&".join(f"{name}={parts[name]}" for name in names)
    values = {name: unquote_plus(value) for name, value in parts.items()}
    if "Signature" not in values or values.get("SigAlg") not in signatures.ALGORITHMS:
        raise ValueError("it is not signed by RSA with SHA-256 or stronger")
    signature, algorithm = base64.b64decode(values["Signature"]), values["SigAlg"]
    if not any(
        Utils.validate_binary_sign(signed, signature, each, algorithm) for each in certificates
    ):
        raise ValueError("it is not signed by the identity provider")
    return parsed(values["SAMLRequest"]), values.get("RelayState")


def _posted(text: str, certificates: Sequence[str]) -> Any:
    root = parsed(text)
    signature = signatures.one(root, "//ds:Signature")
    # With a second element of the same id, the signature could cover that one instead.
    ids = root.xpath("//@*[local-name()='ID' or local-name()='Id' or local-name()='id']")
    if signature.getparent() is not root or ids.count(root.get("ID")) != 1:
        raise ValueError("its signature covers only a part of it")
    signatures.check_form(root, signature)
    signatures.check_harmless(root)
    if not Utils.validate_sign(root, xpath="/*/ds:Signature", multicerts=list(certificates)):
        raise ValueError("it is not signed by the identity provider")
    return root
