"""The `custom-membership` module."""

import attrs

from loginmod.contracts.credentials import AnonymousCredentials
from loginmod.contracts.directory import EXPLICIT_ONLY, Directories, Directory
from loginmod.contracts.module import LoginModule, Traits
from loginmod.contracts.running import explain
from loginmod.model.membership import Membership


class CustomMembership(LoginModule):
    """Puts every user who logs in into one group."""

    proves_identity = False
    needs = ("identity",)
    provides = ("roles",)

    @attrs.frozen(kw_only=True)
    class Options:
        membership_type: str = "member"
        group_id: str = "/platform/users"
        # Do not default to the domain's directory, where the same user id may be another person.
        directory: Directory | None = attrs.field(default=None, metadata=EXPLICIT_ONLY)
        directories: Directories
        membership: Membership = attrs.field(init=False)

        @membership.default
        def _membership(self) -> Membership:
            group = self.group_id.strip()
            return Membership(self.membership_type, group if "/" in group else f"/{group}")

    options: Options
    _already_held = False
    _written: tuple[Directory, str] | None = None

    @classmethod
    def declare(cls, options: Options) -> Traits:
        # Skip anonymous visitors, or they would all get the role that guards the private pages.
        return attrs.evolve(super().declare(options), exempts=(AnonymousCredentials,))

    def login(self) -> bool:
        identity, membership = self.verified_identity(), self.options.membership
        self._already_held = membership in identity.memberships
        self.shared_state.identity = identity.adding(memberships=[membership])
        explain(f"already has {membership}" if self._already_held else f"added {membership}")
        return True

    def commit(self) -> bool:
        if not self.login_passed:
            return False
        identity, options = self.verified_identity(), self.options
        directory = options.directory or options.directories.get(identity.directory or "")
        if self._already_held and options.directory is None:
            explain("nothing to write")
        elif directory and directory.add_membership(identity.user_id, options.membership):
            self._written = directory, identity.user_id
            explain(f"wrote {options.membership} to {directory.name!r}")
        elif not self._already_held:
            explain("not written: it holds for this login only")
        return True

    def abort(self) -> bool:
        if self._written:
            directory, user_id = self._written
            directory.remove_membership(user_id, self.options.membership)
            self._written = None
            explain(f"removed {self.options.membership} from {directory.name!r}")
        return self.login_passed
