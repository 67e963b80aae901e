"""The public view of one request as it passes through the filter."""

import abc

from loginmod.model.client import Client
from loginmod.model.errors import LoginError
from loginmod.sessions.session import Session
from loginmod.web.http.cookies import Context
from loginmod.web.http.messages import Headers, Request, Response


class Visit:
    """One request, as plugins and templates see it. The filter creates a visit for each request."""

    request: Request
    """The HTTP request."""

    session: Session | None = None
    """The visitor's session, which may be the anonymous session, or None if there is none."""

    error: LoginError | None = None
    """The most recent login error in this request, or None."""

    remember = False
    """Set this to True before returning credentials, to ask for a remember-me token."""

    changed_nothing = False
    """Set this to True if a posted form changed nothing and only shows a page, like a preview.

    Reloading that page then sends the form to the plugin again. By default the filter treats a
    reload as a repeated submission, and does not call the plugin.
    """

    headers: Headers
    """Headers to add to the response, whether the filter or the application produces it."""

    target: str
    """The URL that the visitor is sent to after signing in. A plugin may set it."""

    @property
    def signed_in(self) -> bool:
        """True if there is a session, other than the anonymous one."""
        return self.session is not None and not self.session.anonymous

    @property
    @abc.abstractmethod
    def context(self) -> Context:
        """State that survives a redirect, kept in the visitor's cookies."""

    @property
    @abc.abstractmethod
    def from_trusted_proxy(self) -> bool:
        """True if the request came directly from one of `trusted_proxies`.

        For a peer with no IP address, such as a Unix socket, `trust_unix_socket` decides.
        """

    @property
    @abc.abstractmethod
    def client(self) -> Client:
        """The visitor's user agent and address, as forwarded by any trusted proxies."""

    @property
    @abc.abstractmethod
    def csrf_token(self) -> str:
        """The value for the field `csrf_token` of a form that is posted to a plugin."""

    @abc.abstractmethod
    def csrf_passes(self) -> bool:
        """Return True if the posted form passes the CSRF check, so came from this site's pages."""

    @abc.abstractmethod
    def require_login(self, max_age: int, *, second_factor: bool = False) -> Response | None:
        """Require a login within the last `max_age` seconds, for one of a plugin's own pages.

        Return None if the visitor has such a login, with a second factor if `second_factor` is
        true. Otherwise return a response for the plugin to send. It leads to the login and then
        to `target`, so set `target` first. A visitor who uses HTTP Basic or a token has no
        session, and is refused.
        """

    @abc.abstractmethod
    def url(self, path: str) -> str:
        """Return `path` with the application's prefix added, as a browser must request it."""

    @abc.abstractmethod
    def url_with_target(self, path: str) -> str:
        """Return `url(path)` with `target` added as the query parameter `next`."""

    @abc.abstractmethod
    def page(self, template: str, status: int = 200, **values: object) -> Response:
        """Return a response made from one of the site's templates, with `values` as variables."""

    @abc.abstractmethod
    def refusal(
        self, error: LoginError, template: str = "message.html", **values: object
    ) -> Response:
        """Render the error page for a refused login. It never shows the error's reason.

        The status is 503 for an outage, 429 for a lockout with a known waiting time, and
        otherwise 401.
        """
