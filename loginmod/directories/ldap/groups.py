"""Finding all of a user's groups."""

from collections.abc import Iterator, Sequence

from loginmod.directories.ldap import syntax
from loginmod.directories.ldap.group_rules import GroupRules, exact_values
from loginmod.directories.ldap.replies import Entry
from loginmod.directories.ldap.search import MAX_ENTRIES, Searcher
from loginmod.model.errors import LoginError
from loginmod.model.membership import Membership

MAX_DEPTH = 64
_FILTERS_PER_SEARCH = 100


class Groups:
    """The search for one user's groups."""

    def __init__(self, rules: GroupRules, searcher: Searcher, user: Entry, user_id: str) -> None:
        self._rules, self._options = rules, rules.options
        self.searcher, self.user, self.user_id = searcher, user, user_id
        #: The outcome of the first search, once `prefetch` has run it.
        self._first: list[Entry] | LoginError | None = None

    def prefetch(self) -> None:
        """Run the first search now, and keep its result or error for `memberships`.

        The password is not yet known to be right, so nested groups are not followed.
        """
        try:
            self._first = self._first_search()
        except LoginError as error:
            self._first = error

    def _first_search(self) -> list[Entry]:
        if self._first is not None:
            if isinstance(self._first, LoginError):
                raise self._first
            return self._first
        if self._rules.uses_token:
            token = self.searcher.read(self.user, "tokenGroups")
            return [token] if token else []
        return self._search(self._primary() + self._member_filter(self.user))

    def memberships(self) -> frozenset[Membership]:
        options, rules = self._options, self._rules
        memberships = set(options.default_groups)
        for group in self._from_token() if rules.uses_token else self._searched():
            memberships |= rules.memberships_of(group)
        for attribute in options.group_attributes:
            for name in exact_values(self.user, syntax.short_name(attribute)):
                memberships |= options.memberships_of(name, syntax.dn_key(name))
        return frozenset(memberships)

    def _searched(self) -> list[Entry]:
        options = self._options
        if not self._rules.looks_further:
            if len(found := self._first_search()) > MAX_ENTRIES:
                raise self._too_many(f"has over {MAX_ENTRIES:,} groups")
            return found
        levels = self._by_levels()
        found = [entry for level in levels for entry in level]
        if not options.group_link_attribute:
            return found
        # As in JBoss, an entry above the first level counts only for the groups that it links to.
        return self._linked(found) + ([] if options.only_linked_groups else levels[0])

    def _linked(self, entries: list[Entry]) -> list[Entry]:
        links = {
            dn: entry.origin
            for entry in entries
            for dn in entry.texts(self._options.group_link_attribute)
            if syntax.parse_dn(dn)
        }
        if len(links) > MAX_ENTRIES:
            raise self._too_many(f"has over {MAX_ENTRIES:,} groups")
        name = self._options.group_name_attribute
        read = (self.searcher.read_group(Entry(dn, origin=at), name) for dn, at in links.items())
        return [group for group in read if group]

    def _from_token(self) -> list[Entry]:
        # Unlike the in-chain matching rule, tokenGroups includes the primary group and its parents.
        found = self._first_search()
        sids = found[0].values.get("tokengroups") if found else None
        if not sids:
            raise self.searcher.servers.outage(
                f"the tokenGroups of {self.user.dn!r} may not be read; add the service "
                "account to the Windows Authorization Access Group"
            )
        return self._search([f"(objectSid={syntax.escape_bytes(sid)})" for sid in sids])

    def _by_levels(self) -> list[list[Entry]]:
        """Return the user's own groups, then the groups of those, and so on."""
        levels: list[list[Entry]] = []
        found: dict[syntax.Dn | str, Entry] = {}
        level, matched = [self.user], self._first_search()
        for depth in range(MAX_DEPTH + 1):
            if depth:
                filters = [text for each in level for text in self._member_filter(each)]
                matched = self._search(filters)
            new = {}
            for group in (*matched, *self._named_by(level)):
                # Only unseen groups go on to the next level, so that a cycle of groups ends.
                if (key := syntax.dn_key(group.dn)) not in found:
                    new[key] = group
            found |= new
            levels.append(list(new.values()))
            if len(found) > MAX_ENTRIES:
                raise self._too_many(f"has over {MAX_ENTRIES:,} groups")
            if not (new and self._options.nested_groups) or depth == self._options.nested_levels:
                return levels
            level = levels[-1]
        raise self._too_many(f"has groups nested over {MAX_DEPTH} deep")

    def _too_many(self, what: str) -> Exception:
        return self.searcher.servers.outage(f"{self.user.dn!r} {what}")

    def _primary(self) -> list[str]:
        """Return a list of the filter for the user's primary group, or an empty list."""
        user, values = self.user, self.user.values
        if not self._options.primary_group:
            return []
        if (sids := values.get("objectsid")) and (rid := user.text("primaryGroupID")):
            sid = sids[0][:-4] + int(rid).to_bytes(4, "little")
            return [f"(objectSid={syntax.escape_bytes(sid)})"]
        if "gidnumber" in values and (number := user.text("gidNumber")):
            # FreeIPA gives each user a private group of their name, which must not become a role.
            shared = "(!(objectClass=mepManagedEntry))" if self._options.preset == "freeipa" else ""
            return [f"(&(objectClass=posixGroup){shared}(gidNumber={syntax.escape(number)}))"]
        return []

    def _member_filter(self, member: Entry) -> list[str]:
        """Return a list of the filter for this member's groups, or an empty list."""
        if not (template := self._rules.template):
            return []
        # Fill {username} with the user id too: the typed name may be another user's memberUid.
        user_id = self.user_id
        return [syntax.fill_filter(template, dn=member.dn, user_id=user_id, username=user_id)]

    def _search(self, filters: list[str]) -> list[Entry]:
        groups, bases, query = [], self._options.group_base, self._rules.query
        while filters:
            some, filters = filters[:_FILTERS_PER_SEARCH], filters[_FILTERS_PER_SEARCH:]
            groups += self.searcher.find(bases, syntax.any_of(some), query)
        return groups

    def _named_by(self, members: Sequence[Entry]) -> Iterator[Entry]:
        """Yield the groups that the members' own `memberOf` attributes name."""
        options, attribute = self._options, self._options.group_name_attribute.lower()
        if not options.member_of_attribute:
            return
        wanted = self._rules.query.attributes
        named = {
            dn: member.origin
            for member in members
            for dn in member.texts(options.member_of_attribute)
        }
        for dn, origin in named.items():
            if syntax.parse_dn(dn) is None:
                # An attribute such as employeeType holds plain names.
                yield Entry(dn, {attribute: [dn.encode()]})
            elif not options.group_base or any(syntax.is_under(dn, b) for b in options.group_base):
                name = syntax.rdn_value(dn, attribute)
                if name and not options.nested_groups:
                    yield Entry(dn, {attribute: [name.encode()]})
                elif group := self.searcher.read_group(Entry(dn, origin=origin), *wanted):
                    yield group
