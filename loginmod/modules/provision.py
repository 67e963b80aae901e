"""The `provision` module."""

import attrs

from loginmod.accounts.provisioning import Provisioner
from loginmod.contracts.credentials import AnonymousCredentials, SystemCredentials
from loginmod.contracts.directory import Directory
from loginmod.contracts.module import LoginModule, Traits
from loginmod.contracts.revoker import Revoker
from loginmod.contracts.running import explain
from loginmod.directories.sql.directory import SqlDirectory


class Provision(LoginModule):
    """Gives a user whom another system verified a local account, or moves them there.

    The account is written by the policy `Provisioning`, after the last chance to refuse the login.
    """

    proves_identity = False
    needs = ("identity",)
    provides = ("roles",)

    @attrs.frozen
    class Options:
        directory: Directory
        revoker: Revoker
        password: bool = False
        provisioner: Provisioner = attrs.field(init=False)

        @provisioner.default
        def _provisioner(self) -> Provisioner:
            if not (isinstance(self.directory, SqlDirectory) and self.directory.manageable):
                raise ValueError(
                    "'directory' must be a writable SQL directory in loginmod's own schema, "
                    f"and {self.directory.name} is not"
                )
            if self.directory.options.require_groups:
                raise ValueError("'directory' must not have require_groups: a new account has none")
            self.directory.is_provisioned = True
            return Provisioner(self.directory, self.password, self.revoker)

    options: Options

    @classmethod
    def declare(cls, options: Options) -> Traits:
        return attrs.evolve(super().declare(options), exempts=(AnonymousCredentials,))

    def login(self) -> bool:
        user, name = self.verified_identity(), self.options.directory.name
        if isinstance(self.credentials, SystemCredentials) and self.credentials.username is None:
            explain("the system's own identity has no account")
            return False
        if user.directory == name:
            explain(f"{user.user_id!r} is a user of {name!r}")
        else:
            self.shared_state.identity = self.options.provisioner.apply(self._loginmod_state)
        return True
