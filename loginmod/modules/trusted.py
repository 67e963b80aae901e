"""The `trusted` module."""

import attrs

from loginmod.contracts.credentials import TrustedCredentials
from loginmod.contracts.directory import Directories, Directory
from loginmod.contracts.module import LoginModule
from loginmod.contracts.running import explain
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity


class Trusted(LoginModule):
    """Admits a user who was authenticated elsewhere, if the directory has the account."""

    accepts = (TrustedCredentials,)

    @attrs.frozen
    class Options:
        directory: Directory | None = None
        directories: Directories | None = None

        def __attrs_post_init__(self) -> None:
            # Allow a site with no directories at all, whose accounts all come from a provider.
            if self.directory is None and self.directories:
                raise ValueError("the option 'directory' is missing")

    options: Options

    def login(self) -> bool:
        if not isinstance(given := self.credentials, TrustedCredentials):
            return False
        if not given.in_directory:
            identity = Identity(given.username, case_sensitive=True)
            explain(f"{identity.user_id!r} needs no account here")
        elif self.options.directory:
            identity = self.options.directory.require_exactly(given.username)
            explain(f"{identity.directory!r} has the account {identity.user_id!r}")
        else:
            raise LoginError("there is no directory in which to find the user")
        identity = identity.adding(memberships=given.memberships, attributes=given.attributes)
        self.shared_state.publish(identity)
        return True
