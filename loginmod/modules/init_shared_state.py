"""The `init-shared-state` module."""

import attrs

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.module import LoginModule
from loginmod.contracts.running import explain
from loginmod.model.shared_state import NAME_KEY, PASSWORD_KEY


class InitSharedState(LoginModule):
    """Puts the unchecked name and password where later modules can read them."""

    proves_identity = False
    accepts = (PasswordCredentials,)
    provides = ("shared-password",)

    @attrs.frozen
    class Options:
        pass

    def login(self) -> bool:
        given = self.password_credentials()
        self.shared_state[NAME_KEY] = given.username
        self.shared_state[PASSWORD_KEY] = given.password
        explain("shared the name and password, unchecked")
        return True
