"""The options of the `saml` plugin, and reading the metadata that they name."""

import re
import tempfile
import time
from pathlib import Path
from typing import IO

import attrs
from onelogin.saml2.settings import OneLogin_Saml2_Settings as Settings
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Utils

from loginmod.formats.text import read_text
from loginmod.formats.tls import read_certificates
from loginmod.model.errors import ConfigError
from loginmod.model.values import Secret
from loginmod.web.http.urls import Url
from loginmod.web.sso.client import outage
from loginmod.web.sso.redirecting import RedirectOptions
from loginmod.web.sso.saml import identity_provider
from loginmod.web.sso.saml.aggregate import MAX_METADATA, find_provider
from loginmod.web.sso.saml.identity_provider import IdentityProvider


@attrs.frozen(kw_only=True)
class SamlOptions(RedirectOptions):
    metadata_file: Path | None = None
    metadata_url: Url | None = None
    metadata_cert_file: Path | None = None
    idp_entity_id: str | None = None
    entity_id: str | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    require_encryption: bool = False
    name_id_format: str | None = None
    sign_requests: bool | None = None
    authn_context: tuple[str, ...] = ()
    scopes: tuple[str, ...] = ()
    metadata_signers: tuple[str, ...] = attrs.field(init=False, repr=False)
    #: Our certificate and key.
    pair: tuple[str, Secret] | None = attrs.field(init=False, repr=False)

    @metadata_signers.default
    def _signers(self) -> tuple[str, ...]:
        if self.metadata_cert_file is None:
            return ()
        if not (certificates := read_certificates(self.metadata_cert_file)):
            raise ValueError("'metadata_cert_file' holds no certificate in PEM or DER form")
        return tuple(Utils.format_cert(Utils.b64encode(each)) for each in certificates)

    @pair.default
    def _pair(self) -> tuple[str, Secret] | None:
        if not (self.cert_file and self.key_file):
            if self.cert_file or self.key_file or self.require_encryption or self.sign_requests:
                raise ValueError("give both 'cert_file' and 'key_file'")
            return None
        lines = read_text(self.key_file).split("\n")
        key, certificates = "\n".join(map(str.strip, lines)), read_certificates(self.cert_file)
        try:
            certificate = Utils.format_cert(Utils.b64encode(certificates[0]))
            # Match only an unencrypted key, as OpenSSL would stop to prompt for a password.
            key = Utils.format_private_key(re.findall(_KEY, key)[0])
            if Utils.validate_binary_sign(b"a", Utils.sign_binary(b"a", key), certificate):
                return certificate, Secret(key)
        except Exception:  # noqa: S110
            pass
        raise ValueError("'key_file' must be the RSA key of 'cert_file', in PEM with no password")

    def __attrs_post_init__(self) -> None:
        if (self.metadata_file is None) == (self.metadata_url is None):
            raise ValueError("give one of 'metadata_file' and 'metadata_url'")
        if self.metadata_url:
            self.permit("metadata_url", self.metadata_url.text)

    @property
    def signs_requests(self) -> bool:
        return bool(self.pair) and self.sign_requests is not False

    def read_provider(self) -> tuple[IdentityProvider, int]:
        """Return the identity provider, and the size of its metadata in bytes.

        Bad metadata raises `ConfigError` if it is from a file, and is an outage if it is from a
        URL.
        """
        if self.metadata_file:
            try:
                with self.metadata_file.open("rb") as file:
                    return self._parse(file, str(self.metadata_file)), file.tell()
            except OSError as error:
                message = f"cannot read the file: {error.strerror}"
                raise ConfigError(message, str(self.metadata_file)) from None
        url = self.metadata_url.text if self.metadata_url else ""
        with tempfile.SpooledTemporaryFile(1 << 20) as copy:
            self.download(url, copy, MAX_METADATA)
            copy.seek(0)
            try:
                return self._parse(copy, "its answer"), copy.tell()
            except ConfigError as error:
                raise outage(url, str(error)) from None

    def _parse(self, file: IO[bytes], source: str) -> IdentityProvider:
        found = find_provider(file, source, self.idp_entity_id, self.metadata_signers)
        try:
            provider = identity_provider.read(found, self.permit)
        except ValueError as error:
            raise ConfigError(str(error), source) from None
        if provider.valid_until <= time.time():
            raise ConfigError("the metadata has expired: its validUntil has passed", source)
        if provider.wants_signed_requests and not self.pair and self.sign_requests is None:
            raise ConfigError(
                "the identity provider wants signed requests (WantAuthnRequestsSigned); give "
                "'cert_file' and 'key_file', or `sign_requests: false` if it does not insist",
                source,
            )
        return provider

    def settings(self, entity_id: str, callback: str, provider: IdentityProvider) -> Settings:
        """Return the settings with which python3-saml checks a response."""
        certificate, key = self.pair or ("", Secret(""))
        ours = {
            "entityId": entity_id,
            "assertionConsumerService": {"url": callback},
            "x509cert": certificate,
            "privateKey": key.reveal(),
        }
        theirs = {
            "entityId": provider.entity_id,
            "x509certMulti": {"signing": list(provider.certificates)},
        }
        rules = {
            "wantAssertionsEncrypted": self.require_encryption,
            "rejectDeprecatedAlgorithm": True,
            "allowSingleLabelDomains": True,
            "wantAttributeStatement": False,
        }
        given = {"strict": True, "sp": ours, "idp": theirs, "security": rules}
        return Settings(given, sp_validation_only=True)


_KEY = r"(?s)-----BEGIN (?:RSA )?PRIVATE KEY-----[^:]*?-----END (?:RSA )?PRIVATE KEY-----"
