"""LDAP searches that return a complete result or raise an error, never a partial result."""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import attrs

from loginmod.contracts.running import explain_if_read
from loginmod.directories.ldap.client import Connection, ServerError
from loginmod.directories.ldap.replies import REFERRAL_CODE, Entry, Reply
from loginmod.directories.ldap.servers import Servers
from loginmod.directories.ldap.syntax import Url, dn_key, parse_dn
from loginmod.model.errors import AccessDeniedError, DirectoryUnavailableError

MAX_ENTRIES = 10_000
MAX_REFERRALS = 10
_PAGE = 500
_ANY = "(objectClass=*)"
_FILTER_SHOWN = 300
_NO_SUCH_OBJECT, _INVALID_DN = 32, 34
#: The result codes sizeLimitExceeded and adminLimitExceeded.
_CUT_SHORT = 4, 11
#: The result codes insufficientAccessRights and unwillingToPerform.
_NOT_FOR_THIS_USER = 50, 53


@attrs.frozen
class Query:
    """The part of a search that is the same for every user, so that it can be made at load."""

    scope: str
    attributes: tuple[str, ...]
    #: Stop after this many entries. Callers that only ask whether a match is unique lower it.
    limit: int = MAX_ENTRIES + 1
    #: True if many logins get the same entries, so that their decoding is worth caching.
    entries_recur: bool = False
    #: True if a base that is hidden, forbidden or on an unlisted server simply has no entries.
    may_be_hidden: bool = False


class _Location(NamedTuple):
    #: One of `referral_urls`, or None for the directory's own servers.
    server: Url | None
    base: str


@attrs.frozen
class Searcher:
    servers: Servers
    #: The other servers that a referral may lead to.
    others: Mapping[Url, Servers]
    #: A user's own connection, to use in place of the service account's.
    own: Connection | None = None

    def find(self, bases: Iterable[str], filter: str, query: Query) -> list[Entry]:
        """Return the matching entries under any of the bases, without duplicates."""
        found = []
        for base in bases:
            reply = self._ask(None, base, filter, query)
            is_whole = reply.code == 0 and not reply.referrals
            found += reply.entries if is_whole else self._follow(reply, None, base, filter, query)
        if len(found) < 2:
            return found
        return list({_key(entry.dn): entry for entry in found}.values())

    def read(
        self, entry: Entry, *attributes: str, filter: str = "", may_be_hidden: bool = False
    ) -> Entry | None:
        """Fetch the given attributes of one entry. Return None if the entry is not found."""
        filter, query = filter or _ANY, Query("base", attributes, may_be_hidden=may_be_hidden)
        reply = self._ask(entry.origin, entry.dn, filter, query)
        return next(iter(self._follow(reply, entry.origin, entry.dn, filter, query)), None)

    def read_group(self, group: Entry, *attributes: str) -> Entry | None:
        """Like `read`. A group on an unlisted server has only the name that is in its DN."""
        query = Query("base", attributes)
        reply = self._ask(group.origin, group.dn, _ANY, query)
        if reply.code == REFERRAL_CODE and not any(map(self.listed, reply.referrals)):
            explain_if_read(lambda: f"{group.dn!r} is on a server that is not in referral_urls")
            first, *_ = parse_dn(group.dn) or [()]
            return Entry(group.dn, {name: [value.encode()] for name, value in first})
        return next(iter(self._follow(reply, group.origin, group.dn, _ANY, query)), None)

    def find_locally(self, server: Url | None, base: str, filter: str, query: Query) -> list[Entry]:
        """Search on one server, and follow no referral."""
        return self._ask(server, base, filter, query).entries

    def servers_of(self, origin: Url | None) -> Servers:
        return self.others[origin] if origin else self.servers

    def _ask(self, origin: Url | None, base: str, filter: str, query: Query) -> Reply:
        """Search on one server: the one that a referral has led to or, given None, our own."""
        if self.own and origin is None:
            return self._fetch(self.own, base, filter, query)
        return self.servers_of(origin).run(
            "service", lambda to: self._fetch(to, base, filter, query)
        )

    def _follow(
        self, first: Reply, origin: Url | None, base: str, filter: str, query: Query
    ) -> list[Entry]:
        """Return the entries of a search's first reply, and of the referrals that it leads to."""
        entries: list[Entry] = []
        todo = [([_Location(origin, base)], query)]
        for number, (locations, query) in enumerate(todo):
            if len(todo) > 1 + MAX_REFERRALS:
                raise self.servers.outage(f"a search led to over {MAX_REFERRALS} referrals")
            # The first search of the list has been made already.
            (origin, base), reply = (
                (locations[0], first) if number == 0 else self._ask_any(locations, filter, query)
            )
            entries += (attrs.evolve(e, origin=origin) if origin else e for e in reply.entries)
            listed = [found for urls in reply.referrals if (found := self.listed(urls, base))]
            if reply.code == REFERRAL_CODE and not listed and not query.may_be_hidden:
                urls = " or ".join(url for urls in reply.referrals for url in urls)
                raise self.servers.outage(
                    f"base DN {base!r} is held by another server, {urls}; "
                    "correct it, or list that in referral_urls"
                )
            # RFC 4511 4.5.3: a reference from a one-level search stands for one entry.
            one_entry = query.scope == "one" and reply.code != REFERRAL_CODE
            next_query = attrs.evolve(query, scope="base") if one_entry else query
            for alternatives in listed:
                if (alternatives, next_query) not in todo:
                    todo.append((alternatives, next_query))
        return entries

    def _ask_any(
        self, locations: list[_Location], filter: str, query: Query
    ) -> tuple[_Location, Reply]:
        """Search at the first of a referral's alternatives that answers."""
        *earlier, last = sorted(
            locations, key=lambda location: self.servers_of(location.server).are_aside
        )
        for location in earlier:
            with contextlib.suppress(DirectoryUnavailableError):
                return location, self._ask(location.server, location.base, filter, query)
        return last, self._ask(last.server, last.base, filter, query)

    def listed(self, referral: list[str], base: str = "") -> list[_Location]:
        """Return where a referral may be followed. `base` is for its URLs that have no DN."""
        locations = []
        for text in referral:
            with contextlib.suppress(ValueError):
                url = Url.parse(text)
                # A referral often says ldap:// for a server that is listed with ldaps://.
                on_host = [server for server in self.others if server.host == url.host]
                on_port = [server for server in on_host if server.port == url.port]
                locations += [_Location(server, url.base or base) for server in on_port or on_host]
        return list(dict.fromkeys(locations))

    def _fetch(self, connection: Connection, base: str, filter: str, query: Query) -> Reply:
        reply = connection.search(
            base, query.scope, filter, query.attributes, query.limit, None, query.entries_recur
        )
        # Paging needs an extra control and state on the server, so use it only after a size or
        # administrative limit has cut the result short.
        if reply.code in _CUT_SHORT and len(reply.entries) < query.limit:
            size = min(len(reply.entries) or _PAGE, _PAGE)
            reply = _in_pages(connection, base, filter, query, size)
        count, server, shown = len(reply.entries), connection.name, filter[:_FILTER_SHOWN]
        explain_if_read(lambda: f"{server} searched {base!r} for {shown}: {count} matched")
        if count > MAX_ENTRIES:
            raise self.servers.outage(f"over {MAX_ENTRIES:,} entries match {shown}")
        if reply.code != 0:
            self._check_code(connection, base, shown, query, reply)
        for entry in reply.entries:
            if entry.is_partial:
                whole = [self._whole(connection, each) for each in reply.entries]
                return attrs.evolve(reply, entries=whole)
        return reply

    def _check_code(
        self, connection: Connection, base: str, shown: str, query: Query, reply: Reply
    ) -> None:
        """Raise unless a search that did not end in success still gave all that was asked for."""
        if reply.code in _CUT_SHORT:
            if len(reply.entries) < query.limit:
                raise self.servers.outage(
                    f"{connection.url} cut the answer to {shown} short: {reply}; raise its "
                    "size limit for the service account (OpenLDAP: size.prtotal=unlimited)"
                )
        elif query.may_be_hidden and reply.code in (_NO_SUCH_OBJECT, *_NOT_FOR_THIS_USER):
            return
        elif reply.code in (_NO_SUCH_OBJECT, _INVALID_DN):
            if query.scope != "base":
                raise ServerError(f"base DN {base!r} is missing or hidden: {reply}")
        elif reply.code in _NOT_FOR_THIS_USER and connection is self.own:
            # The server is fine, and must not be set aside because of one user.
            raise AccessDeniedError(reason=f"the user may not search {base!r}: {reply}")
        elif reply.code != REFERRAL_CODE:
            raise ServerError(f"query {shown} under {base!r} failed: {reply}")

    def _whole(self, connection: Connection, entry: Entry) -> Entry:
        """Return the entry with the rest of its long attributes.

        Active Directory sends such an attribute in parts, with names like `memberOf;range=0-1499`.
        """
        values = dict(entry.values)
        for name in entry.values:
            if ";range=" in name:
                del values[name]
                values[name.partition(";")[0]] = self._all_values(connection, entry, name)
        return Entry(entry.dn, values)

    def _all_values(self, connection: Connection, entry: Entry, name: str) -> list[bytes]:
        attribute, values = name.partition(";")[0], list(entry.values[name])
        while not name.endswith("*"):
            wanted = (f"{attribute};range={len(values)}-*",)
            reply = connection.search(entry.dn, "base", _ANY, wanted, 0)
            parts = [part for found in reply.entries for part in found.values.items() if part[1]]
            if reply.code != 0 or not parts:
                raise ServerError(f"query for the rest of {attribute} failed: {reply}")
            name, more = parts[0]
            values += more
            if len(values) > MAX_ENTRIES:
                raise self.servers.outage(f"{entry.dn!r} has over {MAX_ENTRIES:,} {attribute}")
        return values


@functools.lru_cache(maxsize=4096)
def _key(dn: str) -> str:
    """Return `dn_key` as text, which unlike a tuple is hashed only once."""
    return repr(dn_key(dn))


def _in_pages(connection: Connection, base: str, filter: str, query: Query, size: int) -> Reply:
    whole = Reply()
    for _ in range(query.limit):
        page = connection.search(
            base, query.scope, filter, query.attributes, 0, (size, whole.cookie)
        )
        whole = attrs.evolve(
            page,
            entries=whole.entries + page.entries,
            referrals=whole.referrals + page.referrals,
        )
        if page.code != 0 or not page.cookie or len(whole.entries) >= query.limit:
            return whole
    raise ServerError("query failed: the pages do not end")
