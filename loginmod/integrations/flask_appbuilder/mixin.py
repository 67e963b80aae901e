"""The mixin, which puts loginmod behind the ways in which the product signs users in."""

import contextlib
import hashlib
import logging
from typing import Any

import flask
import flask_login

import loginmod
from loginmod.integrations.common import http_status
from loginmod.integrations.flask_appbuilder.settings import Settings
from loginmod.integrations.flask_appbuilder.users import Users
from loginmod.web import Visit, WSGIMiddleware

log = logging.getLogger("loginmod.logins")

#: The key, in the product's session and among its tokens' claims, of the binding at their login.
_BINDING = "loginmod"
#: The key, in the product's session, of a hash of the loginmod session on which it depends.
_SESSION = "loginmod_session"


class SecurityManagerMixin:
    """Makes a Flask-AppBuilder security manager sign users in through loginmod.

    The product is the application that is built on Flask-AppBuilder, such as Superset or Airflow.
    In your subclass, list this mixin before the product's security manager. Configure it with the
    Flask setting `LOGINMOD`.
    """

    register_superset_registeruser_view = False
    """Superset offers no sign-up page. Users come from the stack."""

    @property
    def _product(self) -> Any:
        """This object, with the methods that it has from the product's class."""
        return self

    def __init__(self, appbuilder: Any) -> None:
        app = flask.current_app._get_current_object()  # type: ignore[attr-defined] # noqa: SLF001 (documented by Flask)
        settings = Settings.read(app.config)
        # With AUTH_LDAP the product insists on this setting, which nothing reads any more.
        app.config.setdefault("AUTH_LDAP_SERVER", "")
        # With AUTH_USER_REGISTRATION, every page of Superset fails without this one.
        app.config.setdefault("RECAPTCHA_PUBLIC_KEY", "")
        super().__init__(appbuilder)  # type: ignore[call-arg]
        # Airflow makes several security managers for one application.
        if "loginmod" not in app.extensions:
            security, domain = settings.load()
            app.extensions["loginmod"] = loginmod.AuthenticationManager(security, domain)
            app.wsgi_app = WSGIMiddleware(app.wsgi_app, security)
            app.before_request(lambda: appbuilder.sm._at_login_page())  # noqa: SLF001 (this class)
            flask_login.user_logged_in.connect(self._after_login, app, weak=False)
            flask_login.user_logged_out.connect(self._after_logout, app, weak=False)
        self._manager: loginmod.AuthenticationManager = app.extensions["loginmod"]
        self._users = Users(self, self._manager, settings.adopt_users)
        self._product.lm.user_loader(self._user_of_session)
        app.extensions["flask-jwt-extended"].additional_claims_loader(self._claims)

    def registeruserdbview(self) -> None:
        """Offer no sign-up page, which `AUTH_DB` would add for `AUTH_USER_REGISTRATION`."""

    def auth_user_ldap(self, username: str, password: str, **_: Any) -> Any:
        """Check a password without starting a session. Return the product's user, or None."""
        # Airflow's HTTP Basic tries both methods, which must count as one guess.
        if flask.has_request_context() and flask.g.get("_loginmod_refused") == username:
            return None
        try:
            credentials = loginmod.PasswordCredentials(username, password)
            return self._users.for_login(self._manager.login(credentials, _client(), session=False))
        except loginmod.LoginError as error:
            if flask.has_request_context():
                flask.g.setdefault("_loginmod_refused", username)
                _explain(error)
            elif isinstance(error, loginmod.DirectoryUnavailableError):
                # The caller would report None as a wrong password.
                raise
            return None

    auth_user_db = auth_user_ldap
    """The same as `auth_user_ldap`. The passwords in the product's own table are not used."""

    def is_api_login_allowed(self, client: str) -> bool:
        """Record the client's address for the lockout, then let Airflow decide.

        For `/auth/token`, Airflow passes the address to no other method.
        """
        with contextlib.suppress(ValueError):
            flask.g.setdefault("_loginmod_client", loginmod.Client(client or None, api=True))
        return bool(super().is_api_login_allowed(client))  # type: ignore[misc]

    def load_user_jwt(self, header: Any, claims: Any) -> Any:
        """Return a token's user, or None if they have been revoked since its login."""
        user = self._product.load_user(claims["sub"])
        if not self._is_still_valid(user, claims.get(_BINDING)):
            return None
        return super().load_user_jwt(header, claims)  # type: ignore[misc]

    def validate_api_key(self, key: str) -> Any:
        """Return an API key's user, or None if they have been revoked since their latest login."""
        earlier = flask.g.get("user")
        user = super().validate_api_key(key)  # type: ignore[misc]
        if self._is_still_valid(user, user and self._users.binding_of(user)):
            return user
        flask.g.user, _ = earlier, flask.g.pop("_api_key_user", None)
        return None

    def _at_login_page(self) -> Any:
        """Send a browser to loginmod's login, and sign it in to the product when it returns."""
        request, product = flask.request, self._product
        if request.script_root + request.path != product.appbuilder.get_url_for_login:
            return None
        if request.method == "POST":
            # The product's own form would start a session to which no time limit of ours applies.
            flask.abort(405, ["GET"], "Sign in with a browser, or through the API.")
        if request.method != "GET" or not (visit := _visit()) or not visit.request.navigates:
            return None
        if not flask_login.current_user.is_authenticated:
            if not (visit.session and visit.signed_in):
                # The filter turns this into its prompt, or its page for an outage.
                return flask.Response(status=401)
            try:
                flask_login.login_user(self._users.for_login(visit.session))
            except loginmod.LoginError as error:
                self._manager.logout(visit.session)
                return _page(visit, error)
            flask.session[_SESSION] = _hash(visit.session)
        # For a user who is signed in, this view only redirects. Airflow's also sets its token.
        flask.g.user = flask_login.current_user
        return product.auth_view.login()

    def _after_login(self, app: Any, user: Any) -> None:
        # Airflow does this against session fixation, in the methods that this mixin replaces.
        if rotate := getattr(self, "_rotate_session_id", None):
            rotate()
        flask.session.pop(_SESSION, None)
        # Superset's guests are in no table.
        is_stored = isinstance(user, self._product.user_model)
        flask.session[_BINDING] = self._users.binding_of(user) if is_stored else None

    def _after_logout(self, app: Any, user: Any) -> None:
        if (visit := _visit()) is None:
            return
        try:
            if isinstance(visit.error, loginmod.DirectoryUnavailableError):
                raise visit.error
            if visit.session:
                self._manager.logout(visit.session)
        except loginmod.LoginError:
            flask.abort(flask.Response("Sign-out failed, so you may still be signed in.", 503))

    def _user_of_session(self, user_id: str) -> Any:
        # There is no hash if the product itself signed the user in, as for a Superset screenshot.
        expected = flask.session.get(_SESSION)
        if expected and expected != _hash(loginmod.current_session()):
            return None
        user = self._product.load_user(user_id)
        return user if self._is_still_valid(user, flask.session.get(_BINDING)) else None

    def _claims(self, user_id: str) -> dict[str, str | None]:
        user = self._product.load_user(user_id)
        return {_BINDING: user and self._users.binding_of(user)}

    def _is_still_valid(self, user: Any, binding: str | None) -> bool:
        # SQLite gives a deleted user's id to the next one.
        if not user or binding != self._users.binding_of(user):
            return False
        if not binding:
            # The product itself has admitted somebody who has never come through loginmod.
            return True
        try:
            return self._manager.is_current(binding)
        except loginmod.LoginError as error:
            log.warning("%r is not signed in for now: %r", user.username, error.reason)
            return False


def _visit() -> Visit | None:
    """Return the visit, or None outside a request and in one that the product has simulated."""
    return flask.request.environ.get("loginmod.visit") if flask.has_request_context() else None


def _client() -> loginmod.Client:
    if (visit := _visit()) is None:
        return flask.g.get("_loginmod_client") or loginmod.Client(api=True)
    return loginmod.Client(visit.client.ip, True, visit.client.user_agent)


def _hash(session: loginmod.Session | None) -> str | None:
    if session is None or (user := session.identity).role_limit is not None:
        return None
    parts = session.id, user.user_id, user.directory, user.stable_id
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _page(visit: Visit, error: loginmod.LoginError) -> flask.Response:
    page = visit.refusal(error)
    # The filter would take a 401 for a request to show its prompt.
    return flask.Response(page.body, http_status(error, 403)[0], page.headers)


def _explain(error: loginmod.LoginError) -> None:
    """Replace the product's message for a wrong password, if the refusal had another cause."""
    if (message := loginmod.advice_on(error)) == loginmod.LoginError.public_message:
        return
    status, headers = http_status(error, 401)

    @flask.after_this_request
    def replace(_: object) -> Any:
        return flask.make_response({"message": str(message)}, status, headers)
