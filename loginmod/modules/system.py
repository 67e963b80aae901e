"""The `system` module."""

import attrs

from loginmod.contracts.credentials import SystemCredentials
from loginmod.contracts.directory import Directory
from loginmod.contracts.module import LoginModule
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership


class System(LoginModule):
    """Admits a job in this process, as a user of the directory or as itself."""

    accepts = (SystemCredentials,)

    @attrs.frozen
    class Options:
        directory: Directory | None = None
        user_id: str = attrs.field(default="system", validator=attrs.validators.min_len(1))
        groups: frozenset[Membership] = frozenset()

    options: Options

    def login(self) -> bool:
        if not isinstance(given := self.credentials, SystemCredentials):
            return False
        options = self.options
        if given.username is None:
            self.shared_state.publish(Identity(options.user_id, options.groups))
        elif options.directory:
            self.shared_state.publish(options.directory.require(given.username))
        else:
            raise LoginError("to act as a user, the system module needs a directory")
        return True
