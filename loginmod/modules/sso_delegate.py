"""The `sso-delegate` module."""

from loginmod.contracts.module import DelegatingModule


class SsoDelegate(DelegatingModule):
    """Delegates to another module, so that one setting turns single sign-on on or off."""

    default_delegate = "trusted"
