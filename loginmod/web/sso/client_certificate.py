"""The `client-certificate` plugin."""

import base64
import contextlib
import re
import time
from urllib.parse import unquote

import attrs
from cryptography import x509
from cryptography.x509.oid import NameOID

from loginmod.model.errors import BadCredentialsError
from loginmod.model.text import fold
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.plugins.proxy_header import proxy_header
from loginmod.web.sso.accounts import AccountOptions
from loginmod.web.sso.provider import Provider

_SUBJECT = {
    "cn": NameOID.COMMON_NAME,
    "uid": NameOID.USER_ID,
    "email": NameOID.EMAIL_ADDRESS,
    "serial_number": NameOID.SERIAL_NUMBER,
    "o": NameOID.ORGANIZATION_NAME,
    "ou": NameOID.ORGANIZATIONAL_UNIT_NAME,
}
_UPN = x509.ObjectIdentifier("1.3.6.1.4.1.311.20.2.3")
_FIELDS = (*_SUBJECT, "dn", "dns", "uri", "upn")
_header = attrs.validators.matches_re("[A-Za-z0-9-]*")


class ClientCertificate(Provider):
    """Login with a client certificate that the server, or a trusted proxy, has verified."""

    title = "client-certificate", "a certificate"

    @attrs.frozen(kw_only=True)
    class Options(AccountOptions):
        user_attribute: str = attrs.field(
            default="cn", converter=fold, validator=attrs.validators.in_(_FIELDS)
        )
        #: The header in which a proxy sends the certificate. Off by default, because a proxy that
        #: does not set the header would forward one forged by the visitor.
        header: str = attrs.field(default="", validator=_header)
        verify_header: str = attrs.field(default="X-Client-Verify", validator=_header)
        session: bool = True

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.starts_session, self.needs_proxy = options.session, bool(options.header)

    def retrieve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        text, verdict = self._presented(visit)
        if text in ("", "(null)"):
            return None
        if verdict != "SUCCESS":
            raise BadCredentialsError(reason=f"the certificate is not verified: {verdict[:100]!r}")
        try:
            # Accept PEM (percent-encoded or not) or bare base64. In a chain, the user's certificate
            # comes first.
            body = re.split("-----END|,", unquote(text))[0].rpartition("-----")[2]
            certificate = x509.load_der_x509_certificate(base64.b64decode(body))
            claims = _claims(certificate)
        except (ValueError, x509.DuplicateExtension, x509.InvalidVersion):
            raise BadCredentialsError(reason="the certificate cannot be read") from None
        # Check the expiry here, as a TLS session can be resumed after the certificate has expired.
        if certificate.not_valid_after_utc.timestamp() < time.time():
            raise BadCredentialsError(reason="the certificate has expired")
        return self.options.credentials(self.name, "", claims)

    def _presented(self, visit: SiteVisit) -> tuple[str, str]:
        """Return the certificate, and the result of its verification by the server or proxy."""
        raw, options = visit.request.raw, self.options
        if options.header:
            verdict = (
                proxy_header(visit, options.verify_header) if options.verify_header else "SUCCESS"
            )
            return proxy_header(visit, options.header), verdict
        tls = (raw.get("extensions") or {}).get("tls", {})
        chain = tls.get("client_cert_chain") or ()
        if first := next(iter(chain), None):
            return first, tls.get("client_cert_error") or "SUCCESS"
        return raw.get("SSL_CLIENT_CERT", ""), raw.get("SSL_CLIENT_VERIFY", "")


def _claims(certificate: x509.Certificate) -> dict[str, list[str]]:
    subject = certificate.subject
    found = {
        name: [str(part.value) for part in subject.get_attributes_for_oid(oid)]
        for name, oid in _SUBJECT.items()
    }
    found["dn"] = [subject.rfc4514_string()]
    with contextlib.suppress(x509.ExtensionNotFound):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        found["email"] = names.get_values_for_type(x509.RFC822Name) or found["email"]
        found["dns"] = names.get_values_for_type(x509.DNSName)
        found["uri"] = names.get_values_for_type(x509.UniformResourceIdentifier)
        others = (
            each for each in names.get_values_for_type(x509.OtherName) if each.type_id == _UPN
        )
        found["upn"] = [_utf8_string(each.value) for each in others]
    return {name: values for name, values in found.items() if values}


def _utf8_string(der: bytes) -> str:
    """Decode a DER UTF8String, which is a tag, a length of one or more bytes, and the text."""
    extra_length_bytes = der[1] & 0x7F if der[1] & 0x80 else 0
    return der[2 + extra_length_bytes :].decode()
