"""The `anonymous` plugin."""

import attrs

from loginmod.contracts.credentials import AnonymousCredentials
from loginmod.web.filter.plugin import Plugin, PluginResult
from loginmod.web.filter.visit import Visit


class Anonymous(Plugin):
    """Gives the shared anonymous session to a visitor whom no other plugin signs in."""

    gives = (AnonymousCredentials,)
    starts_session = False

    @attrs.frozen
    class Options:
        pass

    def retrieve(self, visit: Visit) -> PluginResult:
        return AnonymousCredentials()
