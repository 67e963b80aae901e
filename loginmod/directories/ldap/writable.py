"""Choosing the servers to send a password change to. Some that serve logins are read-only."""

import re
from collections.abc import Callable

import attrs

from loginmod.directories.ldap.discovery import is_srv_url
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import REFERRAL_CODE, Entry, Reply
from loginmod.directories.ldap.search import Searcher
from loginmod.directories.ldap.servers import Servers
from loginmod.directories.ldap.syntax import Url
from loginmod.directories.ldap.windows import domain_of
from loginmod.model.errors import DirectoryUnavailableError

_UNWILLING = 53
_IS_A_CATALOG = "00002035"
#: What OpenLDAP, 389 and a global catalog say when they refuse a write and name no other server.
_READ_ONLY = re.compile(rf"(?i)shadow context|operation restricted|read.only|^{_IS_A_CATALOG}")
_CONTROLLER_PORTS = {3268: 389, 3269: 636}


def is_read_only(reply: Reply) -> bool:
    """True if the server has written nothing, and another may take the change."""
    is_unwilling = reply.code == _UNWILLING and bool(_READ_ONLY.search(reply.message))
    return is_unwilling or reply.code == REFERRAL_CODE


def _controller_at(url: Url) -> Url:
    """A global catalog takes no writes, but its host is a domain controller too."""
    return url._replace(port=_CONTROLLER_PORTS.get(url.port, url.port))


@attrs.frozen
class WritableServers:
    _options: LdapOptions
    _searcher: Searcher
    _servers_at: Callable[[str], Servers]

    def at(self, url: Url) -> Servers:
        return self._servers_at(str(url))

    def candidates(self, entry: Entry) -> list[Url]:
        """Return the servers that may hold a writable copy of the entry, the likeliest first."""
        urls = self._searcher.servers_of(entry.origin).urls()
        if self._options.is_windows:
            urls = list(map(_controller_at, self._of_domain(domain_of(entry), urls)))
        return list(dict.fromkeys(urls))

    def _of_domain(self, domain: str, urls: list[Url]) -> list[Url]:
        """In a forest, choose among `urls` and `referral_urls` by the hosts' names."""
        if not ((windows := self._options.windows) and windows.is_forest):
            return urls
        named = [u for u in (*urls, *self._searcher.others) if windows.of_host(u.host) == domain]
        return named + [url for url in urls if windows.of_host(url.host) is None]

    def instead_of(self, url: Url, reply: Reply) -> list[Url]:
        """Return the servers that a read-only server's answer points to, if they may be used."""
        if reply.message.startswith(_IS_A_CATALOG):
            return [_controller_at(url)]
        locations = (
            location for urls in reply.referrals for location in self._searcher.listed(urls)
        )
        return [location.server for location in locations if location.server]

    def why_none_for(self, user_id: str) -> str | None:
        """Return why no configured server can change this user's password, or None."""
        options = self._options
        if options.windows and options.forest:
            return self._why_none_in(options.windows.split(user_id)[0])
        return None

    def serves_expired(self, dn: str) -> bool:
        """True if Active Directory can be sent the change of a user who can no longer bind."""
        return bool(self._options.bind_dn) and not self._why_none_in(domain_of(Entry(dn)))

    def _why_none_in(self, domain: str) -> str | None:
        options = self._options
        if not (options.windows and options.forest and domain):
            return None
        if any(map(is_srv_url, options.urls)):
            # Only the change itself will show which hosts DNS names.
            return None
        if self._of_domain(domain, list(map(Url.parse, options.urls))):
            return None
        return f"a global catalog is read-only; list a controller of {domain} in referral_urls"

    def outage(self, detail: str) -> DirectoryUnavailableError:
        return self._searcher.servers.outage(detail)
