"""Extra hooks that the filter and `loginmod check` use on built-in plugins."""

from collections.abc import Callable, Mapping

from loginmod.sessions.session import Session
from loginmod.web.filter.plugin import Plugin
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import SiteVisit


class BuiltInPlugin(Plugin):
    #: True if the plugin reads a header that only a trusted proxy may send.
    needs_proxy = False
    #: True if anybody can get an account at the plugin's provider, and sign in with it.
    admits_the_public = False
    #: True if its pages start no login, and must not queue behind logins that are stuck.
    is_for_operators = False
    #: The schemes that the plugin reads from the Authorization header.
    http_schemes: tuple[str, ...] = ()

    def confirm(self, visit: SiteVisit, session: Session) -> float | None:
        """Re-check a session with the provider that began it.

        Return the time of the next check, or None if this plugin does not confirm the session.
        """
        return None

    def started(self, session: Session | None) -> bool:
        """True if the session began at this plugin's provider."""
        return False

    def challenges(self, visit: SiteVisit, status: int) -> list[str]:
        """Return the WWW-Authenticate values for a script's 401 or 403."""
        return []

    def probes(self, site: Site) -> Mapping[str, Callable[[], object]]:
        """Return, by name, a harmless test call to each server that the plugin relies on.

        `loginmod check --connect` makes these calls.
        """
        return {}
