"""The `trusted-client` module."""

import hashlib
import hmac

import attrs

from loginmod.contracts.credentials import TrustedClientCredentials
from loginmod.contracts.directory import Directory
from loginmod.contracts.module import LoginModule
from loginmod.contracts.running import explain
from loginmod.model.client import LOOPBACK, Network
from loginmod.model.errors import AddressDeniedError, BadCredentialsError
from loginmod.model.values import Secret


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
        # Check the address first, so that secrets cannot be guessed from other addresses.
        if not self.client.is_within(self.options.addresses):
            raise AddressDeniedError(reason=f"{self.client.ip} is not a trusted client's address")
        if not hmac.compare_digest(_hashed(given.secret), _hashed(self.options.secret.reveal())):
            raise BadCredentialsError(reason="the client's secret is wrong")
        identity = self.options.directory.require_exactly(given.username)
        self.shared_state.publish(identity)
        explain(f"a trusted client vouched for {identity.user_id!r}")
        return True


def _hashed(secret: str) -> bytes:
    """Hash a secret to a fixed length, so that comparing it does not reveal its length."""
    return hashlib.sha256(secret.encode(errors="surrogatepass")).digest()
