"""The `role-mapping` module."""

from collections.abc import Mapping
from pathlib import Path

import attrs

from loginmod.contracts.module import LoginModule
from loginmod.contracts.running import explain
from loginmod.formats.properties import read_lists


class RoleMapping(LoginModule):
    """Turns a directory's role names into the application's."""

    proves_identity = False
    needs = ("identity",)
    provides = ("roles",)

    @attrs.frozen
    class Options:
        mapping: Mapping[str, tuple[str, ...]] = attrs.Factory(dict)
        file: Path | None = None
        replace: bool = False
        java_exact: bool = False
        table: Mapping[str, frozenset[str]] = attrs.field(init=False)

        @table.default
        def _table(self) -> dict[str, frozenset[str]]:
            if not self.mapping and self.file is None:
                raise ValueError("give 'mapping' or 'file'")
            pairs = [(role, _names(given)) for role, given in self.mapping.items()]
            if self.file is not None:
                pairs += read_lists(self.file, java_exact=self.java_exact)
            table: dict[str, frozenset[str]] = {}
            for role, names in pairs:
                table[role] = table.get(role, frozenset()).union(names)
            return table

    options: Options

    def login(self) -> bool:
        identity, table = self.verified_identity(), self.options.table
        mapped = identity.roles & table.keys()
        kept = identity.roles - mapped if self.options.replace else identity.roles
        roles = kept.union(*(table[role] for role in mapped))
        if self.options.java_exact and self.options.replace:
            # JBoss may remove any role that the file maps, even one that the file has just given.
            roles -= table.keys()
        self.shared_state.identity = attrs.evolve(identity, roles=roles)
        explain(f"roles are now: {', '.join(sorted(roles)) or 'none'}")
        return True


def _names(given: tuple[str, ...]) -> list[str]:
    # YAML reads `a, b` without brackets as one string, so split on commas to get the roles.
    return [name.strip() for name in ",".join(given).split(",") if name.strip()]
