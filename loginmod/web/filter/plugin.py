"""The base class of web plugins."""

from collections.abc import Collection
from typing import Any, ClassVar

from loginmod.contracts.credentials import Credentials
from loginmod.model.errors import LoginError
from loginmod.sessions.session import Session
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response

#: What `retrieve` and `serve` return. Credentials are checked by the stack, a response is sent
#: unchanged, and None means that the plugin found nothing in the request.
PluginResult = Credentials | Response | None


class Plugin:
    """The base class of web plugins, which read credentials from requests and prompt for them.

    One instance is shared by all threads. To refuse a request, raise `LoginError` from
    `retrieve` or `serve`.
    """

    gives: ClassVar[tuple[type[Credentials], ...]] = ()
    """The types of credentials that the plugin returns.

    `loginmod check` uses this. A plugin that returns `RememberMeCredentials` also gets a `logout`
    call, with no session, when the visitor abandons a question to start again.
    """

    api: ClassVar[bool] = False
    """True if the plugin's clients are programs rather than people. The `api` check uses this."""

    needs_public_url: ClassVar[bool] = False
    """True if the plugin cannot work without `web.public_url`."""

    max_body: ClassVar[int] = 1 << 16
    """The size limit, in bytes, for a body posted to one of the plugin's `paths`."""

    serves_in_outage: ClassVar[bool] = False
    """True to have `serve` called even if the session could not be read. See `visit.error`."""

    starts_session = True
    """False if each request carries its own credentials, so that no session is stored."""

    paths: Collection[str] = ()
    """The paths that the plugin handles itself, in `serve`."""

    button: tuple[str, str] | None = None
    """The label and path of a button to show on the login form, or None for no button."""

    def __init__(self, options: Any) -> None:
        self.options = options
        """The options that the plugin was configured with."""

    def attach(self, security: Any) -> None:
        """Called once with the `Security`, when the whole configuration has loaded."""

    def retrieve(self, visit: Visit) -> PluginResult:
        """Look for credentials in a request from a visitor who is not signed in (the first pass).

        This is called for any URL. Return credentials for the stack to check, a response to
        send, or None to try the next plugin.
        """
        return None

    def serve(self, visit: Visit) -> PluginResult:
        """Handle a request for one of the plugin's `paths`.

        Return credentials for the stack to check, a response to send, or None to require a
        login through any plugin.
        """
        return None

    def failed(self, visit: Visit, error: LoginError) -> Response | None:
        """Handle a login that this plugin refused, or whose credentials the stack refused.

        Return a response to send. After `retrieve`, None goes on to the next plugin; after
        `serve`, None sends the standard error page.
        """
        return None

    def prompt(self, visit: Visit) -> Response | None:
        """Ask the visitor to sign in, when a login is needed (the second pass).

        Return a response to send, or None to leave the prompt to the next plugin.
        """
        return None

    def logged_in(self, visit: Visit, session: Session) -> None:
        """Called when a session has started, whichever plugin started it."""

    def logout(self, visit: Visit, session: Session | None) -> Response | None:
        """Called when the visitor has logged out.

        If any plugins return a response, the first of those responses is sent.
        """
        return None
