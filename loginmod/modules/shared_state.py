"""The `shared-state` module."""

import attrs

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.directory import Directory
from loginmod.contracts.module import LoginModule
from loginmod.contracts.running import explain
from loginmod.model.errors import LoginError
from loginmod.model.shared_state import NAME_KEY, PASSWORD_KEY


class SharedStatePassword(LoginModule):
    """Verifies the name and password that an earlier module shared."""

    accepts = (PasswordCredentials,)
    # A custom module may make a name and password out of other credentials.
    always_runs = True
    needs = ("shared-password",)

    @attrs.frozen
    class Options:
        directory: Directory

    options: Options

    def login(self) -> bool:
        state, directory = self.shared_state, self.options.directory
        if NAME_KEY in state and PASSWORD_KEY in state:
            identity = directory.authenticate(state[NAME_KEY], state[PASSWORD_KEY])
            state.publish(identity)
            explain(f"{directory.name!r} verified {identity.user_id!r}")
            return True
        if isinstance(self.credentials, PasswordCredentials | None):
            raise LoginError(
                "the shared state holds no name and password; "
                "put init-shared-state before shared-state"
            )
        explain("this login has no password")
        return False
