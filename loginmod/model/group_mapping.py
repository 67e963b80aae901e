"""Mapping another system's group names to memberships."""

import functools
from collections.abc import Hashable, Mapping

import attrs

from loginmod.model.membership import Membership
from loginmod.model.text import fold


# With slots, attrs would add a `__getattr__` for the cached property, which slows every attribute.
@attrs.frozen(kw_only=True, slots=False)
class GroupMapping:
    """The options shared by everything that gets group names from another system."""

    group_prefix: str = attrs.field(default="")
    group_map: Mapping[str, frozenset[Membership]] = attrs.field(factory=dict)
    only_mapped_groups: bool = False

    @group_prefix.validator
    def _is_a_path(self, _: object, prefix: str) -> None:
        if prefix and not prefix.startswith("/"):
            raise ValueError("'group_prefix' is a path, such as /company")

    @group_map.validator
    def _is_whole(self, _: object, table: Mapping[str, frozenset[Membership]]) -> None:
        # Inside { }, YAML splits an unquoted DN at its commas, into keys that have no value.
        if any("=" in name and "," not in name and not given for name, given in table.items()):
            raise ValueError("'group_map' has parts of a DN as keys; put quotes around each DN")

    def group_key(self, name: str) -> Hashable:
        """Return a normalised name, so that different spellings of one group compare equal."""
        return fold(name)

    @functools.cached_property
    def _table(self) -> dict[Hashable, frozenset[Membership]]:
        table: dict[Hashable, frozenset[Membership]] = {}
        for name, memberships in self.group_map.items():
            key = self.group_key(name)
            table[key] = table.get(key, frozenset()) | memberships
        return table

    def memberships_of(self, name: str, key: Hashable = None) -> frozenset[Membership]:
        """Return the memberships for one group. `group_map` may list it by `name` or by `key`."""
        if self.group_map:
            found = [self._table[alias] for alias in (fold(name), key) if alias in self._table]
            if found:
                return frozenset().union(*found)
        if self.only_mapped_groups or not name.strip():
            return frozenset()
        return _named(name.strip(), self.group_prefix)


@functools.lru_cache(maxsize=4096)
def _named(name: str, prefix: str) -> frozenset[Membership]:
    return frozenset([Membership.named(name, under=prefix)])
