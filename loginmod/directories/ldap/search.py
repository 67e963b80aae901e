"""LDAP searches that return a complete result or raise an error, never a partial result."""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import attrs

from loginmod.contracts.running import explain
from loginmod.directories.ldap.client import Connection, ServerError
from loginmod.directories.ldap.replies import Entry, Reply
from loginmod.directories.ldap.servers import Servers
from loginmod.directories.ldap.syntax import Url, dn_key
from loginmod.model.errors import AccessDeniedError

MAX_ENTRIES = 10_000
MAX_REFERRALS = 10
_PAGE = 500
_FILTER_SHOWN = 300
_SIZE_LIMIT, _REFERRAL, _ADMIN_LIMIT, _NO_SUCH_OBJECT, _INVALID_DN = 4, 10, 11, 32, 34
#: The result codes insufficientAccessRights and unwillingToPerform.
_NOT_FOR_THIS_USER = 50, 53


class Query(NamedTuple):
    base: str
    scope: str
    filter: str
    attributes: tuple[str, ...]
    #: Stop after this many entries. For callers that only need to know if a match is unique.
    enough: int = 0
    #: True if many logins get the same entries, so that their decoding is worth caching.
    entries_recur: bool = False


@attrs.frozen
class Searcher:
    servers: Servers
    #: The other servers that a referral may lead to, by host.
    others: Mapping[str, Servers]
    #: A user's own connection, to use in place of the service account's.
    own: Connection | None = None

    def find(self, bases: Iterable[str], query: Query) -> list[Entry]:
        """Return the matching entries under any of the bases, without duplicates."""
        found = []
        for base in bases:
            found += self._follow(Query(base, *query[1:]))
        if len(found) < 2:
            return found
        return list({dn_key(entry.dn): entry for entry in found}.values())

    def read(self, entry: Entry, *attributes: str, filter: str = "") -> Entry | None:
        """Fetch the given attributes of one entry. Return None if the entry is not found."""
        query = Query(entry.dn, "base", filter or "(objectClass=*)", attributes)
        return next(iter(self._follow(query, entry.origin)), None)

    def holding(self, origin: Url | None) -> Servers:
        return self.others[origin.host] if origin else self.servers

    def _follow(self, query: Query, origin: Url | None = None) -> list[Entry]:
        entries: list[Entry] = []
        todo = [(origin, query)]
        for origin, query in todo:
            if len(todo) > 1 + MAX_REFERRALS:
                raise self.servers.outage(f"a search led to over {MAX_REFERRALS} referrals")
            if self.own and origin is None:
                reply = self._fetch(self.own, query)
            else:
                work = functools.partial(self._fetch, query=query)
                reply = self.holding(origin).run("service", work)
            for entry in reply.entries:
                entry.origin = origin
            entries += reply.entries
            if reply.code == 0 and not reply.references:
                continue
            listed = self._listed(reply.references)
            if reply.code == _REFERRAL and not listed:
                raise self.servers.outage(
                    f"base DN {query.base!r} is held by another server, "
                    f"{' or '.join(reply.references)}; correct it, or list that in referral_urls"
                )
            for url in listed:
                # RFC 4511 4.5.3: a reference from a one-level search stands for one entry.
                one_entry = query.scope == "one" and reply.code != _REFERRAL
                scope = "base" if one_entry else query.scope
                step = url, query._replace(base=url.base or query.base, scope=scope)
                if step not in todo:
                    todo.append(step)
        return entries

    def _listed(self, references: list[str]) -> list[Url]:
        urls = []
        for reference in references:
            with contextlib.suppress(ValueError):
                urls.append(Url.parse(reference))
        return [url for url in urls if url.host in self.others]

    def _fetch(self, connection: Connection, query: Query) -> Reply:
        limit = query.enough or MAX_ENTRIES + 1
        reply = connection.search(*query[:4], limit, None, query.entries_recur)
        # Paging needs an extra control and state on the server, so use it only after a size or
        # administrative limit has cut the result short.
        if reply.code in (_SIZE_LIMIT, _ADMIN_LIMIT) and len(reply.entries) < limit:
            reply = _in_pages(connection, query, limit, min(len(reply.entries) or _PAGE, _PAGE))
        count, shown = len(reply.entries), query.filter[:_FILTER_SHOWN]
        explain(f"{connection.name} searched {query.base!r} for {shown}: {count} matched")
        if count > MAX_ENTRIES:
            raise self.servers.outage(f"over {MAX_ENTRIES:,} entries match {shown}")
        if reply.code != 0:
            self._check_code(connection, query, reply, limit)
        for entry in reply.entries:
            for name in list(entry.values):
                if ";range=" in name:
                    self._read_ranges(connection, entry, name)
        return reply

    def _check_code(self, connection: Connection, query: Query, reply: Reply, limit: int) -> None:
        """Raise unless a search that did not end in success still gave all that was asked for."""
        shown = query.filter[:_FILTER_SHOWN]
        if reply.code in (_SIZE_LIMIT, _ADMIN_LIMIT):
            if len(reply.entries) < limit:
                raise self.servers.outage(
                    f"{connection.url} cut the answer to {shown} short: {reply}; raise its "
                    "size limit for the service account (OpenLDAP: size.prtotal=unlimited)"
                )
        elif reply.code in (_NO_SUCH_OBJECT, _INVALID_DN):
            if query.scope != "base":
                raise ServerError(f"base DN {query.base!r} is missing or hidden: {reply}")
        elif reply.code in _NOT_FOR_THIS_USER and connection is self.own:
            # The server is fine, and must not be set aside because of one user.
            raise AccessDeniedError(reason=f"the user may not search {query.base!r}: {reply}")
        elif reply.code != _REFERRAL:
            raise ServerError(f"query {shown} under {query.base!r} failed: {reply}")

    def _read_ranges(self, connection: Connection, entry: Entry, name: str) -> None:
        """Fetch the rest of a long attribute.

        Active Directory sends such an attribute in parts, with names like `memberOf;range=0-1499`.
        """
        attribute, values = name.partition(";")[0], list(entry.values.pop(name))
        while not name.endswith("*"):
            wanted = (f"{attribute};range={len(values)}-*",)
            reply = connection.search(entry.dn, "base", "(objectClass=*)", wanted, 0)
            parts = [part for found in reply.entries for part in found.values.items() if part[1]]
            if reply.code != 0 or not parts:
                raise ServerError(f"query for the rest of {attribute} failed: {reply}")
            name, more = parts[0]
            values += more
            if len(values) > MAX_ENTRIES:
                raise self.servers.outage(f"{entry.dn!r} has over {MAX_ENTRIES:,} {attribute}")
        entry.values[attribute] = values


def _in_pages(connection: Connection, query: Query, limit: int, size: int) -> Reply:
    whole = Reply()
    for _ in range(limit):
        page = connection.search(*query[:4], 0, (size, whole.cookie))
        whole = attrs.evolve(
            page,
            entries=whole.entries + page.entries,
            references=whole.references + page.references,
        )
        if page.code != 0 or not page.cookie or len(whole.entries) >= limit:
            return whole
    raise ServerError("query failed: the pages do not end")
