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
#: What OpenLDAP, 389 and a global catalog say when they refuse a write and name no other server.
_READ_ONLY = re.compile(r"(?i)shadow context|operation restricted|read.only|^00002035")
#: A global catalog takes no writes, but its host is a domain controller too.
_CONTROLLER_PORTS = {3268: 389, 3269: 636}


def is_read_only(reply: Reply) -> bool:
    """True if the server has written nothing, and another may take the change."""
    is_unwilling = reply.code == _UNWILLING and bool(_READ_ONLY.search(reply.message))
    return is_unwilling or reply.code == REFERRAL_CODE


@attrs.frozen
class WritableServers:
    _options: LdapOptions
    _searcher: Searcher
    _servers_at: Callable[[str], Servers]

    def at(self, url: Url) -> Servers:
        return self._servers_at(str(url))

    def candidates(self, entry: Entry) -> list[Url]:
        """Return the servers that may hold a writable copy of the entry, the likeliest first."""
        holder, options = self._searcher.holding(entry.origin), self._options
        urls = holder.urls()
        if options.windows and options.forest:
            hosts = [*urls, *self._searcher.others]
            urls = [url for url in hosts if options.windows.may_control(url.host, domain_of(entry))]
        controllers = (url._replace(port=_CONTROLLER_PORTS.get(url.port, url.port)) for url in urls)
        return list(dict.fromkeys(controllers))

    def referred_to(self, reply: Reply) -> list[Url]:
        """Return the servers of a referral that are in `referral_urls`."""
        places = (place for urls in reply.referrals for place in self._searcher.listed(urls))
        return [place.server for place in places if place.server]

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
        hosts = (Url.parse(url).host for url in (*options.urls, *options.referral_urls))
        if any(options.windows.may_control(host, domain) for host in hosts):
            return None
        return f"a global catalog is read-only; list a controller of {domain} in referral_urls"

    def outage(self, detail: str) -> DirectoryUnavailableError:
        return self._searcher.servers.outage(detail)
