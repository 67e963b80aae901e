"""Passkeys over the web, and in Chromium. Screenshots are left in the test's folder."""

import html
import re

import pytest
from django.contrib import auth
from django.test import override_settings

import loginmod.web
from loginmod.web.filter.pages import POLICY
from loginmod.web.plugins import passkey as plugin
from tests.authenticator import Authenticator, factor, passwordless
from tests.support import ROOT
from tests.web import django_site
from tests.web.sites import wsgi_only

URL = "sqlite:///keys.db"


@pytest.fixture
def origin(host):
    return f"http://localhost:{host.port}"


@pytest.fixture
def serve(site, origin):
    def serve(*chain, origins=origin, **web):
        modules = [
            "password",
            passwordless(origins, url=URL),
            factor(origins, url=URL, enroll=True),
        ]
        visitor = site(*chain or ["form", "passkey", "basic"], modules=modules, **web)
        visitor.passkeys = visitor.security.passkeys()
        visitor.john = visitor.security.directory("people").lookup("john")
        return visitor

    return serve


def options_in(page):
    return html.unescape(re.search(r'data-passkey="([^"]*)"', page.text)[1])


def test_basic_is_refused_and_json_can_do_both(serve, origin):
    visitor, device = serve(), Authenticator(origin)
    device.register(visitor.passkeys, visitor.john)
    assert visitor.get("/private/a", auth=("john", "secret")).status_code == 401

    asked = visitor.post("/login", json={"username": "john", "password": "secret"}).json()
    field = asked["fields"]["passkey"]
    assert field["kind"] == "passkey"
    visitor.post(asked["action"], json={"passkey": device.answer(field["options"])})
    assert visitor.who() == "john"

    other = visitor.another()
    field = other.post("/login/passkey", json={}).json()["fields"]["passkey"]
    given = {"passkey": device.answer(field["options"])}
    foreign = {"Origin": "https://example.com"}
    assert other.post("/login/passkey", json=given, headers=foreign).status_code == 403
    assert other.post("/login/passkey", json=given).json()["user_id"] == "john"
    assert visitor.another().post("/login/passkey", json=given).status_code == 401


@wsgi_only
def test_the_page_needs_its_csrf_token_and_ignores_the_host_header(serve, origin, logged):
    visitor, device = serve("passkey"), Authenticator(origin)
    device.register(visitor.passkeys, visitor.john)
    spoofed = visitor.another().get("/login/passkey", headers={"Host": "example.com"})
    assert '"rpId": "localhost"' in options_in(spoofed)
    page = visitor.open("/private/a")
    response = device.answer(options_in(page))
    assert visitor.submit(page, passkey=response, csrf_token="x").status_code == 403
    assert visitor.submit(page, passkey=response).json()["path"] == "/private/a"
    assert response not in logged()


@wsgi_only
def test_only_a_page_with_a_passkey_field_may_run_a_script(serve):
    def policy(visitor, path):
        return visitor.get(path).headers["content-security-policy"]

    assert policy(visitor := serve(), "/login") == POLICY
    assert policy(visitor, "/login/passkey") == f"{POLICY}; script-src 'self'"
    own = "default-src 'self'"
    assert policy(serve(content_security_policy=own), "/login/passkey") == own


@wsgi_only
def test_an_address_gets_a_limited_number_of_challenges(serve, monkeypatch, clock):
    monkeypatch.setattr(plugin, "MAX_CHALLENGES", 2)
    visitor = serve()
    assert [visitor.get("/login/passkey").status_code for _ in "123"] == [200, 200, 429]
    clock(301)
    assert visitor.get("/login/passkey").status_code == 200


class Tab:
    """A page in Chromium with a virtual authenticator."""

    def __init__(self, chromium, folder, width=1100, **more):
        self.context = chromium.new_context(viewport={"width": width, "height": 640}, **more)
        self.page, self.folder, self.width = self.context.new_page(), folder, width
        self.violations = []
        self.page.on("console", self._note)
        self.devtools = self.context.new_cdp_session(self.page)
        self.devtools.send("WebAuthn.enable")
        options = {"protocol": "ctap2", "transport": "internal", "hasResidentKey": True}
        options |= {"hasUserVerification": True, "isUserVerified": True}
        self.device = self.devtools.send("WebAuthn.addVirtualAuthenticator", {"options": options})

    def _note(self, message):
        if "Content Security Policy" in message.text:
            self.violations.append(message.text)

    def send(self, command, **more):
        return self.devtools.send(f"WebAuthn.{command}", self.device | more)

    def shows(self, heading):
        self.page.get_by_role("heading", name=heading, exact=True).wait_for()
        self.page.wait_for_load_state()
        assert self.page.evaluate("document.documentElement.scrollWidth") <= self.width
        assert self.violations == []
        self.page.screenshot(path=self.folder / f"{len(list(self.folder.glob('*.png')))}.png")

    def begin(self, url):
        self.context.clear_cookies()
        self.page.goto(url)

    def give_password(self, url, heading):
        self.begin(url)
        self.page.get_by_label("User name").fill("john")
        self.page.get_by_label("Password").fill("secret")
        self.page.keyboard.press("Enter")
        self.shows(heading)

    def enrol(self, url):
        self.give_password(url, "Set up a passkey")
        self.page.keyboard.press("Enter")
        self.page.wait_for_url(url)

    def press_the_button(self, url):
        self.begin(url)
        self.shows("Sign in")
        self.page.get_by_role("link", name="Continue with a passkey").click()

    def alert(self, text):
        self.page.get_by_role("alert").filter(has_text=text).wait_for()


@pytest.mark.parametrize(("host", "width"), [("wsgi", 1100), ("asgi", 360)], indirect=["host"])
def test_chromium_enrols_and_uses_a_passkey_both_ways(serve, origin, chromium, tmp_path, width):
    visitor, url = serve(title="Example"), f"{origin}/private/a?b=c"
    tab = Tab(chromium, tmp_path, width)
    tab.enrol(url)
    tab.give_password(url, "Confirm that it is you")
    tab.page.keyboard.press("Enter")
    tab.page.wait_for_url(url)
    before = visitor.passkeys.list()[0].sign_count
    tab.press_the_button(url)
    tab.page.wait_for_url(url)
    assert '"user": "john"' in tab.page.content()
    assert visitor.passkeys.list()[0].sign_count == before + 1

    tab.send("setUserVerified", isUserVerified=False)
    tab.press_the_button(url)
    tab.shows("Sign in with a passkey")
    tab.page.get_by_role("button", name="Continue").click()
    tab.alert("No passkey was given")
    tab.shows("Sign in with a passkey")


@wsgi_only
def test_chromium_is_refused_a_replay_an_old_counter_and_a_wrong_origin(
    serve, origin, chromium, tmp_path, logged
):
    visitor, tab, url = serve(), Tab(chromium, tmp_path), f"{origin}/private/a"
    tab.enrol(url)
    [clone] = tab.send("getCredentials")["credentials"]
    with tab.page.expect_request(lambda request: request.method == "POST") as posted:
        tab.press_the_button(url)
    tab.page.wait_for_url(url)
    replay = {"passkey": posted.value.post_data_json["passkey"]}
    assert visitor.post("/login/passkey", json=replay).status_code == 401
    assert "challenge is unknown, expired or used" in logged()

    tab.send("clearCredentials")
    tab.send("addCredential", credential=clone)
    tab.press_the_button(url)
    tab.alert("Sign-in failed")
    tab.shows("Sign in with a passkey")
    assert "was not greater than current count" in logged()

    serve(origins="http://localhost:1")
    tab.give_password(url, "Confirm that it is you")
    tab.page.keyboard.press("Enter")
    tab.page.locator("#error").wait_for()
    tab.shows("Confirm that it is you")
    assert "Unexpected client data origin" in logged()


class AddPasskey(loginmod.web.Plugin):
    """An account page, made of the documented interface and markup."""

    paths = ("/add",)
    passkeys = None

    def serve(self, visit):
        user = visit.session.identity
        if visit.request.method == "POST" and visit.csrf_passes():
            self.passkeys.finish_registration(user, visit.request.form["passkey"])
        heading = f"You have {len(self.passkeys.list(user))}"
        return visit.page("add.html", heading=heading, field=self.passkeys.begin_registration(user))


@wsgi_only
def test_chromium_registers_on_a_page_of_ones_own(serve, origin, chromium, tmp_path, monkeypatch):
    markup = re.search(r"(?s)```html\n(.*?)```", (ROOT / "docs/passkeys.md").read_text())[1]
    (tmp_path / "pages").mkdir()
    template = '{% extends "base.html" %}{% block content %}' + markup + "{% endblock %}"
    (tmp_path / "pages/add.html").write_text(template)
    visitor = serve("form", "passkey", f"{__name__}:AddPasskey", templates="pages")
    monkeypatch.setattr(AddPasskey, "passkeys", visitor.passkeys)
    tab = Tab(chromium, tmp_path)
    tab.enrol(url := f"{origin}/private/a")
    tab.page.goto(f"{origin}/add")
    tab.page.get_by_role("button", name="Add a passkey").click()
    tab.alert("already has a passkey")
    tab.send("clearCredentials")
    tab.page.get_by_role("button", name="Add a passkey").click()
    tab.shows("You have 2")
    tab.press_the_button(url)
    tab.page.wait_for_url(url)
    assert visitor.passkeys.list()[1].last_used_at


@pytest.mark.usefixtures("django_project")
def test_djangos_middleware_does_both_and_its_backend_refuses(serve, host, origin):
    visitor, device = serve(), Authenticator(origin)
    device.register(visitor.passkeys, visitor.john)
    try:
        with django_site.configured(visitor.security):
            host.app = django_site.handler(host.kind)
            question = visitor.sign_in(at="/mine")
            script = visitor.get(re.search(r'<script[^>]* src="([^"]*)"', question.text)[1])
            assert script.headers["content-type"].startswith("text/javascript")
            other = visitor.another()
            for client, page in (
                (visitor, question),
                (other, other.get("/login/passkey?next=/mine")),
            ):
                arrived = client.submit(page, passkey=device.answer(options_in(page)))
                assert (arrived.status_code, arrived.url.path) == (200, "/mine")
            backend = {"AUTHENTICATION_BACKENDS": ["loginmod.web.django.Backend"]}
            with override_settings(**backend):
                assert auth.authenticate(None, username="john", password="secret") is None
    finally:
        auth.get_user_model().objects.all().delete()
        auth.models.Group.objects.all().delete()


@wsgi_only
@pytest.mark.parametrize("alone", [True, False])
def test_either_use_of_a_passkey_is_a_step_up(site, origin, alone):
    on_demand = factor(origin, url=URL) | {"when": {"user": "Nobody"}}
    visitor = site(
        "form",
        "passkey",
        modules=["password", passwordless(origin, url=URL), on_demand],
        constraints=[{"path": "/payroll", "second_factor": True, "max_age": 60}],
    )
    device, security = Authenticator(origin), visitor.security
    device.register(security.passkeys(), security.directory("people").lookup("john"))
    assert visitor.sign_in().json()["user"] == "john"
    page = visitor.open("/payroll")
    if alone:
        link = re.search(r'href="([^"]*)">Continue with a passkey', page.text)[1]
        page = visitor.open(html.unescape(link))
    else:
        page = visitor.submit(page, username="john", password="secret")
    arrived = visitor.submit(page, passkey=device.answer(options_in(page)))
    assert arrived.json()["path"] == "/payroll"
