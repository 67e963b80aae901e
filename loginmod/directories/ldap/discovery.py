"""Finding a directory's servers in DNS SRV records (RFC 2782)."""

import logging
import re
import time
from typing import Any

from loginmod.directories.ldap.syntax import Url
from loginmod.model.process import Lock

log = logging.getLogger("loginmod")

MAX_SERVERS = 20
#: An answer is kept for its time to live, but within these bounds, in seconds.
MIN_KEPT, MAX_KEPT = 30, 3600

_SRV_URL = re.compile(
    r"(?ia)(ldaps?)\+srv://((?:[\w-]{1,63}\.)*[a-z0-9-]{1,63})\.?(?::(\d{1,5}))?/?"
)


class DiscoveryError(Exception):
    """DNS gave no servers."""


def is_srv_url(text: str) -> bool:
    return bool(_SRV_URL.fullmatch(text.strip()))


def parse_server(text: str, timeout: float) -> "Url | SrvName":
    """Parse an item of `urls`. This contacts no server."""
    match = _SRV_URL.fullmatch(text.strip())
    if match is None:
        return Url.parse(text)
    return SrvName(match[1].lower(), match[2].lower(), int(match[3] or 0), timeout)


class SrvName:
    """The servers behind a URL such as `ldaps+srv://example.org`."""

    def __init__(self, scheme: str, name: str, port: int, timeout: float) -> None:
        self._name = name if name.startswith("_") else f"_ldap._tcp.{name}"
        # What follows the last label that starts with "_", such as _tcp or _sites.
        self._domain = re.sub(r"^.*(?<![^.])_[^.]*\.", "", self._name)
        # Few sites publish records for LDAPS, so _ldap's hosts are used with its usual port.
        needs_tls_port = scheme == "ldaps" and not self._name.startswith("_ldaps.")
        is_catalog = self._name.startswith("_gc.") or ".gc._msdcs." in self._name
        tls_port = 3269 if is_catalog else 636
        self._scheme, self._port = scheme, port or (tls_port if needs_tls_port else 0)
        self._timeout, self._lock = timeout, Lock()
        self._urls: list[Url] = []
        self._good_until = 0.0

    def urls(self) -> list[Url]:
        """Return the servers in order of preference. While DNS fails, the last ones are used."""
        if time.monotonic() < self._good_until:
            return self._urls
        if not self._urls:
            self._refresh()
        elif self._lock.acquire(blocking=False):
            # Only one login waits for DNS. The others use the servers that are known.
            try:
                self._refresh()
            except DiscoveryError as error:
                log.warning("%s; the known servers are used", error)
                self._good_until = time.monotonic() + MIN_KEPT
            finally:
                self._lock.release()
        return self._urls

    def _refresh(self) -> None:
        import dns.exception
        import dns.resolver

        try:
            answer: Any = dns.resolver.resolve(f"{self._name}.", "SRV", lifetime=self._timeout)
        except dns.exception.DNSException as error:
            message = f"name look-up of {self._name} failed: {type(error).__name__}"
            raise DiscoveryError(message) from None
        urls = []
        for record in answer.rrset.processing_order():
            host = record.target.to_text(omit_final_dot=True).lower()
            # DNS can be forged, and anybody can get a certificate for a host of their own.
            if f".{host}".endswith(f".{self._domain}"):
                urls.append(Url(self._scheme, host, self._port or record.port))
        if not urls:
            raise DiscoveryError(f"name look-up of {self._name} gave no host in {self._domain}")
        self._urls = urls[:MAX_SERVERS]
        self._good_until = time.monotonic() + min(max(answer.rrset.ttl, MIN_KEPT), MAX_KEPT)
