"""Loading certificate files into a TLS context that verifies the server."""

import logging
import re
import socket
import ssl
from pathlib import Path

from loginmod.formats.rotation import latest
from loginmod.formats.text import MAX_FILE, decode, read_bytes
from loginmod.model.errors import ConfigError
from loginmod.model.text import printable
from loginmod.model.values import Secret

log = logging.getLogger("loginmod")

_PEM = re.compile(r"(?s)-----BEGIN CERTIFICATE-----(.*?)-----END CERTIFICATE-----")


class ClientTls:
    """The TLS settings for one kind of server. New connections follow changes to the files."""

    def __init__(
        self,
        ca_file: Path | None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
        key_password: Secret | None = None,
    ) -> None:
        """Raise `ValueError` or `ConfigError` if the files cannot be used."""
        self._files, self._key_password = (ca_file, cert_file, key_file), key_password
        self._made_from = self._sources()
        self._context = _client_context(*self._files, key_password)
        self._complained_of: object = None

    def _sources(self) -> object:
        # gevent replaces the class, and its sockets do not work with a context of the original.
        return ssl.SSLContext, *(file and _content(file) for file in self._files)

    def context(self) -> ssl.SSLContext:
        """Return the context for a new connection."""
        if (sources := self._sources()) == self._made_from:
            return self._context
        try:
            context = _client_context(*self._files, latest(self._key_password))
        except (ValueError, ConfigError) as error:
            # A certificate and its key are not replaced at the same instant.
            if sources != self._complained_of:
                self._complained_of = sources
                log.warning("new TLS files are not used yet: %s", printable(str(error)))
            if not isinstance(self._context, ssl.SSLContext):
                raise ssl.SSLError(str(error)) from None
            return self._context
        self._context, self._made_from = context, sources
        return context


def _content(file: Path) -> bytes | None:
    try:
        return read_bytes(file, MAX_FILE)
    except ConfigError:
        return None


def _client_context(
    ca_file: Path | None, cert_file: Path | None, key_file: Path | None, key_password: Secret | None
) -> ssl.SSLContext:
    """Return a context that trusts only `ca_file`, or the system's CAs if `ca_file` is None."""
    # Avoid create_default_context(): its rules for company CAs differ between Python versions.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if ca_file is None:
        context.load_default_certs()
    else:
        try:
            context.load_verify_locations(cadata=b"".join(read_certificates(ca_file)))
        except (ssl.SSLError, ValueError):
            raise ValueError("'ca_file' holds no certificate in PEM or DER form") from None
    if key_file and not cert_file:
        raise ValueError("'key_file' needs 'cert_file'")
    if cert_file:
        try:
            # Always pass a password, or OpenSSL would prompt for one at the terminal.
            password = key_password.reveal() if key_password else ""
            context.load_cert_chain(cert_file, key_file, password)
        except OSError as error:
            raise ValueError(f"'cert_file' or its key cannot be used: {error}") from None
    return context


def read_certificates(path: Path) -> list[bytes]:
    """Return each certificate as DER. Windows exports DER, or PEM in various text encodings."""
    data = read_bytes(path, MAX_FILE)
    if data.startswith(b"\x30\x82"):
        return [data]
    text = decode(data, str(path), "latin-1")
    return [ssl.PEM_cert_to_DER_cert(match[0]) for match in _PEM.finditer(text)]


def describe_failure(error: OSError) -> str:
    """Return a message that tells an operator which step of connecting to a server failed."""
    if isinstance(error, socket.gaierror):
        return f"name look-up failed: {error}"
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"the certificate is not trusted: {error.verify_message}; "
            "check ca_file, and that the URL has a name that is in the certificate"
        )
    step = "TLS" if isinstance(error, ssl.SSLError) else "TCP connection"
    return f"{step} failed: {error}"
