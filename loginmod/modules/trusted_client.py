"""The `trusted-client` module."""

import hmac

import attrs

from loginmod.core.client import LOOPBACK, Network, within
from loginmod.core.credentials import TrustedClientCredentials
from loginmod.core.directory import Directory
from loginmod.core.errors import AddressDeniedError, BadCredentialsError
from loginmod.core.module import LoginModule
from loginmod.core.scope import explain
from loginmod.core.store import digest
from loginmod.core.values import Secret


class TrustedClient(LoginModule):
    """Admits any user for whom a known program vouches."""

    accepts = (TrustedClientCredentials,)

    @attrs.frozen
    class Options:
        directory: Directory
        secret: Secret
        addresses: tuple[Network, ...] = LOOPBACK

        def __attrs_post_init__(self) -> None:
            if not self.secret:
                raise ValueError("'secret' is empty")

    options: Options

    def login(self) -> bool:
        if not isinstance(given := self.credentials, TrustedClientCredentials):
            return False
        # The address comes first, so that nobody elsewhere can try secrets.
        if not within(self.client.ip, self.options.addresses):
            raise AddressDeniedError(reason=f"{self.client.ip} is not a trusted client's address")
        if not hmac.compare_digest(digest(given.secret), digest(self.options.secret.reveal())):
            raise BadCredentialsError(reason="the client's secret is wrong")
        identity = self.options.directory.require(given.username)
        self.shared_state.publish(identity)
        explain(f"a trusted client vouched for {identity.user_id!r}")
        return True
