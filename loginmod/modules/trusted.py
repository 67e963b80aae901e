"""The `trusted` module."""

import attrs

from loginmod.core.credentials import TrustedCredentials
from loginmod.core.directory import Directory
from loginmod.core.module import LoginModule
from loginmod.core.scope import explain


class Trusted(LoginModule):
    """Admits a user who was authenticated elsewhere, if the directory has the account."""

    accepts = (TrustedCredentials,)

    @attrs.frozen
    class Options:
        directory: Directory

    options: Options

    def login(self) -> bool:
        if not isinstance(self.credentials, TrustedCredentials):
            return False
        identity = self.options.directory.require(self.credentials.username)
        self.shared_state.publish(identity)
        explain(f"{identity.directory!r} has the account {identity.user_id!r}")
        return True
