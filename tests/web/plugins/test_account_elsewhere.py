"""The account page and step-up behind other entry points, and beside other plugins."""

import html
import re

import pytest

import loginmod.web
from loginmod.sessions.session import stored
from loginmod.web.server import Server
from tests.authenticator import Authenticator, passwordless
from tests.passwords import LOCAL, twice
from tests.support import code, enrol
from tests.web import django_site, sites
from tests.web.sites import wsgi_only

CONSTRAINTS = [
    {"path": "/private/*"},
    {"path": "/recent/*", "max_age": 120},
    {"path": "/strong/*", "second_factor": True},
]
TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}, "when": {"user": "Nobody"}}


class Ticket(loginmod.web.Plugin):
    """Sends the visitor to a provider that at once sends them back with a ticket."""

    gives = (loginmod.TrustedCredentials,)

    def retrieve(self, visit):
        return loginmod.TrustedCredentials("john") if "ticket" in visit.request.query else None

    def prompt(self, visit):
        return loginmod.web.redirect(f"{visit.request.path}?ticket=1")


def act(visitor, action, at="/account", **fields):
    token = sites.form_of(visitor.get(at.replace("account", "logout")))[1]["csrf_token"]
    data = {"csrf_token": token, "action": action} | fields
    return visitor.post(at, data=data, follow_redirects=True)


def sign_in_with(visitor, device, at="/login/passkey?next=/account"):
    page = visitor.open(at)
    options = html.unescape(re.search(r'data-passkey="([^"]*)"', page.text)[1])
    return visitor.submit(page, passkey=device.answer(options))


def with_a_passkey(site, *modules, chain=("form",)):
    visitor = site(
        *chain, "passkey", "account", modules=[*modules, passwordless()], directories=LOCAL
    )
    visitor.security.users().add("john", "secret")
    device = Authenticator()
    device.register(visitor.security.passkeys(), visitor.security.directory("local").lookup("john"))
    return visitor, device, visitor.security.passkeys().list()[0].id


@wsgi_only
def test_a_password_alone_does_not_replace_a_passwordless_passkey(site):
    visitor, device, id = with_a_passkey(site, "password")
    visitor.sign_in()
    for action in ("passkey-begin", "passkey-remove"):
        assert "Confirm that it is you" in act(visitor, action, id=id).text
    sign_in_with(visitor, device)
    assert "The passkey is removed" in act(visitor, "passkey-remove", id=id).text


@wsgi_only
def test_the_only_way_in_cannot_be_removed(site, clock):
    visitor, device, id = with_a_passkey(site, "api-token", chain=())
    sign_in_with(visitor, device, at="/account")
    clock(301)
    sign_in_with(visitor, device, at=act(visitor, "sessions-end").url)
    assert "cannot be removed" in act(visitor, "passkey-remove", id=id).text


@wsgi_only
def test_a_factor_of_ones_own_guards_the_page(site):
    pin = {"module": "tests.modules.test_factors_together:Pin", "when": {"user": "Nobody"}}
    (visitor := site("form", "account", modules=["password", pin])).sign_in()
    question = visitor.submit(act(visitor, "sessions-end"), username="john", password="secret")
    visitor.submit(question, pin="1")
    assert "have ended" in act(visitor, "sessions-end").text


@wsgi_only
def test_a_session_that_its_provider_no_longer_confirms_gets_no_page(site):
    (visitor := site("form", "account")).sign_in()
    [session] = visitor.manager.sessions()
    stored(session).storage.update(
        session, lambda data: {"notes": data["notes"] | {"confirm_at": 1}}
    )
    assert visitor.open("/account").url.path == "/login"


@wsgi_only
@pytest.mark.parametrize("others", [[], ["form"]])
def test_a_plugin_that_cannot_step_up_causes_no_loop(site, others):
    modules = ["trusted", "password"]
    visitor = site(f"{__name__}:Ticket", *others, modules=modules, constraints=CONSTRAINTS)
    page = visitor.open("/recent/a")
    assert ("Confirm that it is you" if others else "sign in again") in page.text


@wsgi_only
def test_a_step_up_that_was_given_up_does_not_spoil_the_next_login(site):
    visitor = site(modules=["password", TOTP], constraints=CONSTRAINTS)
    visitor.open("/strong/a")
    assert visitor.sign_in(at="/private/a").status_code == 200


@wsgi_only
def test_an_anonymous_visitor_is_sent_to_sign_in(site):
    modules = ["password", "anonymous"]
    visitor = site("form", "account", "anonymous", modules=modules, constraints=CONSTRAINTS)
    for path in ("/account", "/recent/a"):
        assert visitor.another().sign_in(at=path).url.path == path


@pytest.fixture
def security(stack):
    def security(**web):
        web = {"chain": ["form", "account"], "constraints": CONSTRAINTS} | web
        security = stack("password", TOTP, directories=LOCAL, web=web)
        security.users().add("john", "secret")
        return security

    return security


def change_password(john, secret, at):
    assert john.sign_in(at=at).url.path == at
    asked = act(john, "password", at)
    question = john.submit(asked, username="john", password="secret")
    assert john.submit(question, code=code(secret)).url.path == at
    assert "is changed" in act(john, "password", at, current_password="secret", **twice()).text


@pytest.mark.usefixtures("django_project")
def test_under_djangos_middleware(security, host, visitor):
    from django.contrib import auth

    security = security()
    with django_site.configured(security):
        host.app = django_site.handler(host.kind)
        change_password(john := visitor(host.url), enrol(security), "/account")
        assert john.get("/mine").status_code == 200
    auth.get_user_model().objects.all().delete()


@wsgi_only
def test_under_forward_auth_with_a_prefix(security, host, visitor):
    security = security(public_url=f"{host.url}/loginmod")
    host.app, john = Server(security), visitor(host.url)

    def ask():
        return john.get("/auth/redirect", headers={"X-Forwarded-Uri": "/strong/a"})

    assert "prove=factor" in john.open(ask().headers["location"]).url.query.decode()
    change_password(john, enrol(security), "/loginmod/account")
    assert ask().status_code == 200


@wsgi_only
def test_under_a_mount(security, host, visitor):
    guarded = loginmod.web.WSGIMiddleware(sites.wsgi, security := security())

    def mounted(environ, start_response):
        path = environ["PATH_INFO"].removeprefix("/app")
        return guarded(environ | {"SCRIPT_NAME": "/app", "PATH_INFO": path}, start_response)

    host.app = mounted
    change_password(visitor(host.url), enrol(security), "/app/account")


@wsgi_only
def test_no_token_is_offered_if_the_directory_cannot_look_users_up(site):
    tokens = {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}}
    directories = {"own": {"type": "tests.web.plugins.test_remember_me:CannotLookUp"}}
    visitor = site("form", "account", modules=["password", tokens], directories=directories)
    assert "token-create" not in visitor.sign_in(at="/account").text
    assert act(visitor, "token-create", name="script").status_code == 400
