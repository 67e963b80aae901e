"""The `add-groups` module."""

import attrs

from loginmod.contracts.credentials import AnonymousCredentials, SystemCredentials
from loginmod.contracts.directory import EXPLICIT_ONLY, Directory
from loginmod.contracts.module import LoginModule, Traits
from loginmod.contracts.running import explain
from loginmod.model.membership import Membership


class AddGroups(LoginModule):
    """Adds groups to the verified user, for this login only. It never checks a password."""

    proves_identity = False
    needs = ("identity",)
    provides = ("roles",)

    @attrs.frozen
    class Options:
        groups: frozenset[Membership] = frozenset()
        directory: Directory | None = attrs.field(default=None, metadata=EXPLICIT_ONLY)
        lower_case: bool = False

        def __attrs_post_init__(self) -> None:
            if not self.groups and self.directory is None:
                raise ValueError("give 'groups' or 'directory'")

    options: Options

    @classmethod
    def declare(cls, options: Options) -> Traits:
        return attrs.evolve(super().declare(options), exempts=(AnonymousCredentials,))

    def login(self) -> bool:
        if isinstance(self.credentials, SystemCredentials) and self.credentials.username is None:
            explain("the system's own identity has no account")
            return False
        identity, options = self.verified_identity(), self.options
        groups = options.groups
        if options.directory:
            # A provider's subjects that differ in letter case are different people.
            lowers = options.lower_case and not identity.case_sensitive
            user = attrs.evolve(identity, user_id=identity.user_id.lower()) if lowers else identity
            groups |= options.directory.groups_of(user)
        self.shared_state.identity = identity.adding(memberships=groups)
        explain(f"added {len(groups)} group(s)")
        return True
