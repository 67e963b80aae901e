"""What a directory's options say about groups: where to look, and what a group's entry grants."""

import functools

from loginmod.contracts.running import explain
from loginmod.directories.ldap import syntax
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import Entry
from loginmod.directories.ldap.search import Query
from loginmod.model.membership import Membership

_WINDOWS_GROUPS = "(&(objectClass=group)(member={dn}))"
#: A global catalog has the members of its own domain's groups, but of other domains' only if they
#: are universal. Using only universal security groups makes every catalog give the same roles.
_UNIVERSAL_GROUPS = "(&(objectClass=group)(groupType=-2147483640)(member={dn}))"


class GroupRules:
    """The parts of a search for groups that are the same for every user. It is made at load."""

    def __init__(self, options: LdapOptions) -> None:
        self.options = options
        by_windows_rules = options.is_windows and not options.member_of_attribute
        windows_filter = _UNIVERSAL_GROUPS if options.forest else _WINDOWS_GROUPS
        #: The filter for the groups of one member, or "" if groups are not searched for.
        self.template = options.group_filter or (windows_filter if by_windows_rules else "")
        wants_all = options.nested_groups and options.primary_group and not options.nested_levels
        #: True if Active Directory's `tokenGroups` gives all the groups at once.
        self.uses_token = (
            by_windows_rules and wants_all and not (options.group_filter or options.forest)
        )
        #: False if the first search gives all the groups.
        self.looks_further = bool(
            options.nested_groups or options.member_of_attribute or options.group_link_attribute
        )
        parents = options.member_of_attribute if options.nested_groups else ""
        wanted = (options.group_name_attribute, parents, options.group_link_attribute)
        attributes = tuple(dict.fromkeys(filter(None, wanted)))
        self.query = Query(options.group_scope, attributes, entries_recur=True)
        self._name_key = options.group_name_attribute.lower()
        # Many users share few groups. The key is the group's DN and its names.
        self._cached = functools.lru_cache(maxsize=4096)(self._memberships_of)

    def memberships_of(self, group: Entry) -> frozenset[Membership]:
        memberships, lacks_name = self._cached(group.dn, *group.values.get(self._name_key, ()))
        if lacks_name:
            explain(f"{group.dn!r} has no {self.options.group_name_attribute} that may be read")
        return memberships

    def _memberships_of(self, dn: str, *values: bytes) -> tuple[frozenset[Membership], bool]:
        """Return the group's memberships, and True if it should have a name but has none."""
        options, attribute = self.options, self._name_key
        group = Entry(dn, {attribute: values})
        if options.windows and not options.windows.contains(group):
            return frozenset(), False
        names = (
            exact_values(group, attribute) if options.all_group_names else [group.name(attribute)]
        )
        key = syntax.dn_key(dn) if options.group_map else None
        if not any(names):
            # `group_map` may still have its DN.
            return options.memberships_of("", key), True
        if options.remove_from_group_names:
            names = [name.replace(options.remove_from_group_names, "") for name in names]
        if options.windows:
            names = [options.windows.qualified(group, name) for name in names]
        return frozenset().union(*(options.memberships_of(name, key) for name in names)), False


def user_attributes(options: LdapOptions) -> list[str]:
    """Return the attributes to fetch from a user's entry in order to find the user's groups."""
    wanted = [options.member_of_attribute] if options.member_of_attribute else []
    wanted += map(syntax.short_name, options.group_attributes)
    if options.primary_group:
        wanted += ["objectSid", "primaryGroupID"] if options.is_windows else ["gidNumber"]
    return wanted


def exact_values(entry: Entry, attribute: str) -> list[str]:
    """Leave out a value with a space at either end, which would pass for another group's name."""
    return [value for value in entry.texts(attribute) if value == value.strip()]
