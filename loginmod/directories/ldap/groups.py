"""Finding all of a user's groups."""

from collections.abc import Iterator, Sequence

import attrs

from loginmod.contracts.running import explain
from loginmod.directories.ldap import syntax
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import Entry
from loginmod.directories.ldap.search import MAX_ENTRIES, Query, Searcher
from loginmod.model.errors import LoginError
from loginmod.model.membership import Membership

MAX_DEPTH = 64
_FILTERS_PER_SEARCH = 100
_WINDOWS_GROUPS = "(&(objectClass=group)(member={dn}))"
#: A global catalog has the members of its own domain's groups, but of other domains' only if they
#: are universal. Using only universal security groups makes every catalog give the same roles.
_UNIVERSAL_GROUPS = "(&(objectClass=group)(groupType=-2147483640)(member={dn}))"


def user_attributes(options: LdapOptions) -> list[str]:
    """Return the attributes to fetch from a user's entry in order to find the user's groups."""
    wanted = [options.member_of_attribute] if options.member_of_attribute else []
    wanted += map(syntax.short_name, options.group_attributes)
    if options.primary_group:
        wanted += ["objectSid", "primaryGroupID"] if options.is_windows else ["gidNumber"]
    return wanted


@attrs.define
class Groups:
    """The search for one user's groups."""

    _options: LdapOptions
    searcher: Searcher
    user: Entry
    user_id: str
    #: The outcome of the first search, once `prefetch` has run it.
    _first: list[Entry] | LoginError | None = None

    def prefetch(self) -> None:
        """Run the first search now, and keep its result or error for `memberships`.

        The password is not yet known to be right, so nested groups are not followed.
        """
        try:
            self._first = self._first_search()
        except LoginError as error:
            self._first = error

    def _first_search(self) -> list[Entry]:
        if isinstance(self._first, LoginError):
            raise self._first
        if self._first is not None:
            return self._first
        if self._uses_token:
            token = self.searcher.read(self.user, "tokenGroups")
            return [token] if token else []
        return self._search([*self._primary(), *self._member_filters([self.user])])

    @property
    def _uses_token(self) -> bool:
        options = self._options
        if not options.is_windows or options.group_filter or options.member_of_attribute:
            return False
        wants_all = options.nested_groups and options.primary_group and not options.nested_levels
        return bool(wants_all and not options.forest)

    def memberships(self) -> frozenset[Membership]:
        options = self._options
        memberships = set(options.default_groups)
        groups = self._from_token() if self._uses_token else self._searched()
        for group in groups:
            if options.windows and not options.windows.holds(group):
                continue
            key = syntax.dn_key(group.dn) if options.group_map else None
            for name in self._names(group):
                memberships |= options.memberships_of(name, key)
        for attribute in map(syntax.short_name, options.group_attributes):
            for name in _exact_values(self.user, attribute):
                memberships |= options.memberships_of(name, syntax.dn_key(name))
        return frozenset(memberships)

    def _names(self, group: Entry) -> list[str]:
        """Return the group's names. A group without one gets "", as `group_map` may have its DN."""
        options, attribute = self._options, self._options.group_name_attribute
        names = (
            _exact_values(group, attribute) if options.all_group_names else [group.name(attribute)]
        )
        if not any(names):
            explain(f"{group.dn!r} has no {attribute} that may be read")
            return [""]
        if options.remove_from_group_names:
            names = [name.replace(options.remove_from_group_names, "") for name in names]
        if options.windows:
            names = [options.windows.qualified(group, name) for name in names]
        return names

    def _searched(self) -> list[Entry]:
        options, levels = self._options, self._by_levels()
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
        read = (self.searcher.read(Entry(dn, origin=origin), name) for dn, origin in links.items())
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
                matched = self._search(self._member_filters(level))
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

    def _primary(self) -> Iterator[str]:
        user = self.user
        if not self._options.primary_group:
            return
        if (rid := user.text("primaryGroupID")) and (sids := user.values.get("objectsid")):
            sid = sids[0][:-4] + int(rid).to_bytes(4, "little")
            yield f"(objectSid={syntax.escape_bytes(sid)})"
        elif number := user.text("gidNumber"):
            # FreeIPA gives each user a private group of their name, which must not become a role.
            shared = "(!(objectClass=mepManagedEntry))" if self._options.preset == "freeipa" else ""
            yield f"(&(objectClass=posixGroup){shared}(gidNumber={syntax.escape(number)}))"

    def _member_filters(self, members: Sequence[Entry]) -> list[str]:
        options, user_id = self._options, self.user_id
        windows = options.is_windows and not options.member_of_attribute
        windows_filter = _UNIVERSAL_GROUPS if options.forest else _WINDOWS_GROUPS
        template = options.group_filter or (windows_filter if windows else "")
        # Fill {username} with the user id too: the typed name may be another user's memberUid.
        values = {"user_id": user_id, "username": user_id}
        return [
            syntax.fill_filter(template, dn=entry.dn, **values) for entry in members if template
        ]

    @property
    def _wanted(self) -> tuple[str, ...]:
        options = self._options
        parents = options.member_of_attribute if options.nested_groups else ""
        wanted = (options.group_name_attribute, parents, options.group_link_attribute)
        return tuple(dict.fromkeys(filter(None, wanted)))

    def _search(self, filters: list[str]) -> list[Entry]:
        groups = []
        for start in range(0, len(filters), _FILTERS_PER_SEARCH):
            filter = syntax.any_of(filters[start : start + _FILTERS_PER_SEARCH])
            query = Query("", self._options.group_scope, filter, self._wanted, entries_recur=True)
            groups += self.searcher.find(self._options.group_base, query)
        return groups

    def _named_by(self, members: Sequence[Entry]) -> Iterator[Entry]:
        """Yield the groups that the members' own `memberOf` attributes name."""
        options, attribute = self._options, self._options.group_name_attribute.lower()
        if not options.member_of_attribute:
            return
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
                elif group := self.searcher.read(Entry(dn, origin=origin), *self._wanted):
                    yield group


def _exact_values(entry: Entry, attribute: str) -> list[str]:
    """Leave out a value with a space at either end, which would pass for another group's name."""
    return [value for value in entry.texts(attribute) if value == value.strip()]
