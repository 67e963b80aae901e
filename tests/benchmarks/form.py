"""A whole form login, from the POST to the redirect, with a cheap hash and everything in SQLite."""

import io
import itertools
from urllib.parse import urlencode

import yaml
from django.contrib.auth.hashers import make_password
from django.contrib.auth.models import User
from django.contrib.auth.views import LoginView
from django.core.handlers.wsgi import WSGIHandler
from django.db import transaction
from django.test import override_settings
from django.urls import path
from werkzeug.test import Client, create_environ

import loginmod
import loginmod.web
from loginmod.web.filter.csrf import token_of
from tests.benchmarks.measure import compare, faster, one_cpu
from tests.benchmarks.sessions import GROUPS

USERS = 200
urlpatterns = [path("login", LoginView.as_view())]
DJANGO = {
    "ROOT_URLCONF": __name__,
    "ALLOWED_HOSTS": ["localhost"],
    "MIDDLEWARE": [
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "axes.middleware.AxesMiddleware",
    ],
    "AUTHENTICATION_BACKENDS": [
        "axes.backends.AxesStandaloneBackend",
        "django.contrib.auth.backends.ModelBackend",
    ],
}


def poster(app, cookie, csrf_field, session_cookie):
    """Each call is a browser that has the login page, and no session yet."""
    environ = create_environ(
        "/login",
        method="POST",
        content_type="application/x-www-form-urlencoded",
        headers={"Cookie": cookie, "User-Agent": "Mozilla/5.0"},
        environ_base={"REMOTE_ADDR": "192.0.2.7"},
    )
    # The same fields again would be a second click, which runs no login.
    numbers = itertools.count()

    def call(n):
        fields = {"username": f"visitor{n}", "password": "secret", "number": next(numbers)}
        form = urlencode(fields | csrf_field).encode()
        body = {"wsgi.input": io.BytesIO(form), "CONTENT_LENGTH": str(len(form))}
        answer = []
        response = app(environ | body, lambda *started: answer.extend(started))
        getattr(response, "close", bool)()
        status, headers = answer
        assert status.startswith("30"), answer
        assert f"{session_cookie}=" in str(headers), answer

    return call


def with_loginmod(security):
    app = loginmod.web.WSGIMiddleware(None, security)
    browser = Client(app)
    browser.get("/login")
    seed = browser.get_cookie("loginmod_csrf").value
    field = {"csrf_token": token_of(seed)}
    return poster(app, f"loginmod_csrf={seed}", field, "loginmod_session")


def with_django():
    # Django accepts the cookie's own value as the form's token.
    secret = "x" * 32
    field = {"csrfmiddlewaretoken": secret}
    return poster(WSGIHandler(), f"csrftoken={secret}", field, "sessionid")


def load(folder, store):
    """Return a configuration whose users are visitor0 and up, each with three groups."""
    config = {
        "directories": {
            "local": {"type": "sql", "url": "sqlite:///visitors.db", "upgrade_hashes": False}
        },
        "store": store,
        "domains": {"main": {"modules": ["password"]}},
        "web": {"chain": ["form"], "constraints": [{"path": "/private/*", "roles": "users"}]},
    }
    (folder / "form.yaml").write_text(yaml.safe_dump(config))
    security = loginmod.load(folder / "form.yaml")
    users = security.directory("local").users
    known = {user.user_id for user in security.users()}
    for name in sorted({f"visitor{n}" for n in range(USERS)} - known):
        users.add(name, None, list(map(loginmod.Membership.parse, GROUPS)))
        users.replace_hash(name, "", make_password("secret"))
    return security


def run(folder):
    with transaction.atomic():
        for n in range(USERS):
            User.objects.create(username=f"visitor{n}", password=make_password("secret"))
    store = {"url": "sqlite:///form.db"}
    with one_cpu(), load(folder, store) as security, override_settings(**DJANGO):
        mine, theirs = compare(with_loginmod(security), with_django(), calls=USERS)
    yield faster("Form login, salted MD5", mine, "Django with django-axes", theirs, at_least=2)
