"""The `anonymous` module."""

import attrs

from loginmod.contracts.credentials import AnonymousCredentials
from loginmod.contracts.module import LoginModule
from loginmod.model.identity import Identity
from loginmod.model.membership import GUESTS, Membership


class Anonymous(LoginModule):
    """Gives visitors who have not signed in one shared identity."""

    accepts = (AnonymousCredentials,)

    @attrs.frozen
    class Options:
        user_id: str = attrs.field(default="anonymous", validator=attrs.validators.min_len(1))
        groups: frozenset[Membership] = frozenset([GUESTS])

    options: Options

    def login(self) -> bool:
        self.shared_state.publish(Identity(self.options.user_id, self.options.groups))
        return True
