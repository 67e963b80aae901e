"""What the filter adds to a signed-in request. Each view reads the user's name."""

import flask
import flask_login
import yaml
from django.contrib import auth
from django.contrib.auth.middleware import AuthenticationMiddleware
from django.contrib.sessions.middleware import SessionMiddleware
from django.core.handlers.wsgi import WSGIRequest
from django.http import HttpResponse
from django.test import Client
from werkzeug.test import create_environ

import loginmod
import loginmod.web
from tests.benchmarks.measure import compare, costs, one_cpu
from tests.benchmarks.sessions import GROUPS
from tests.support import people, typed

OTHER_COOKIES = "_ga=GA1.2.1234567890.1700000000; theme=dark; "


def caller(app, cookie):
    headers = {"Cookie": OTHER_COOKIES + cookie, "User-Agent": "Mozilla/5.0"}
    environ = create_environ("/private/page", headers=headers)

    def call(n):
        body = app(dict(environ), lambda *answer: None)
        assert b"".join(body) == b"john"
        getattr(body, "close", bool)()

    return call


def flask_app(view):
    app = flask.Flask(__name__)
    app.add_url_rule("/private/page", view_func=view)
    return app


def with_flask_login():
    app = flask_app(flask_login.login_required(lambda: flask_login.current_user.id))
    app.secret_key = "benchmark"
    john = type("User", (flask_login.UserMixin,), {"id": "john"})()
    flask_login.LoginManager(app).user_loader({"john": john}.get)
    app.add_url_rule("/login", "login", lambda: str(flask_login.login_user(john)))
    client = app.test_client()
    client.get("/login", headers={"User-Agent": "Mozilla/5.0"}, environ_base={"REMOTE_ADDR": None})
    return caller(app, f"session={client.get_cookie('session').value}")


def django_app(view):
    return lambda environ, start_response: view(WSGIRequest(environ))


def django_view(name):
    return django_app(lambda request: HttpResponse(name()))


def with_django_sessions():
    client = Client()
    client.force_login(auth.get_user_model().objects.get_or_create(username="john")[0])
    view = AuthenticationMiddleware(lambda request: HttpResponse(request.user.username))
    return caller(django_app(SessionMiddleware(view)), f"sessionid={client.session.session_key}")


def with_loginmod(app, security):
    session = loginmod.AuthenticationManager(security, "main").login(typed())
    return caller(loginmod.web.WSGIMiddleware(app, security), f"loginmod_session={session.id}")


def load(folder, store):
    config = {
        "directories": people(john=GROUPS),
        "store": store,
        "domains": {"main": {"modules": ["password"]}},
        "web": {"constraints": [{"path": "/private/*", "roles": "users"}]},
    }
    (folder / "web.yaml").write_text(yaml.safe_dump(config))
    return loginmod.load(folder / "web.yaml")


def added(what, security, app, peer_name, peer):
    """`app` makes an application of a function that gives the name."""
    ours = with_loginmod(app(lambda: loginmod.web.current_identity().user_id), security)
    bare, ours, peer = compare(caller(app(lambda: "john"), ""), ours, peer, calls=100, rounds=121)
    return costs(f"Added to a request, {what}", ours - bare, peer_name, peer - bare, at_most=0.25)


def run(folder):
    with one_cpu():
        with load(folder, {}) as security:
            yield added("memory", security, flask_app, "Flask-Login", with_flask_login())
        with load(folder, {"url": "sqlite:///web.db"}) as security:
            yield added("SQLite", security, django_view, "Django sessions", with_django_sessions())
