"""Groups on the web. The tests in Chromium leave screenshots in their folders."""

import pytest
from axe_playwright_python.sync_playwright import Axe
from django.test import override_settings

import loginmod.web
from tests.authenticator import Authenticator
from tests.passwords import LOCAL
from tests.servers.ldap import OpenLDAP, group, person
from tests.support import code, enrol, people
from tests.web import sites
from tests.web.plugins.test_account import act
from tests.web.plugins.test_passkey import Tab
from tests.web.sites import wsgi_only

pytestmark = wsgi_only

PIN = "tests.contracts.test_second_factor:Pin"
APP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}
CONFIGURATION = """
    edition: 2
    directories:
      local: {type: sql, url: "sqlite:///users.db"}
      company: %(company)s
    stacks:
      second-factor:
        - one_of:
            - {module: passkey, options: {origins: "%(origin)s"}}
            - {module: totp, options: {enroll: true}}
    domains:
      portal:
        modules:
          - one_of:
              - {module: password, options: {directory: local}}
              - {module: password, options: {directory: company}}
          - {stack: second-factor, when: {outside: [192.0.2.0/24]}}
          - tests.web.test_groups:Terms
    web:
      chain: [form, {plugin: console, options: {roles: [staff]}}]
      constraints: [{path: /private/*}]
"""


class Terms(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        agree = loginmod.ConfirmationCallback("I accept the terms")
        return bool(self.challenge("Before you start", agree=agree)["agree"])


@pytest.fixture
def company():
    with OpenLDAP([person("john"), group("staff", "john")]) as server:
        yield server


@pytest.mark.parametrize("width", [1100, 360])
def test_a_user_of_ldap_switches_from_a_passkey_to_an_app(
    load, host, company, chromium, tmp_path, width
):
    origin = f"http://localhost:{host.port}"
    security = load(CONFIGURATION % {"company": company.options(), "origin": origin})
    host.app = loginmod.web.WSGIMiddleware(sites.wsgi, security)
    john = security.directory("company").require("john")
    # The passkey is on a device that he has left at home.
    Authenticator(origin).register(security.passkeys(), john)
    secret, _ = security._domain("portal").entries[3].options.enrolments.enrol(john, "test")

    tab, url = Tab(chromium, tmp_path, width), f"{origin}/private/a?b=c"
    tab.give_password(url, "Confirm that it is you")
    assert Axe().run(tab.page).violations_count == 0
    tab.page.get_by_role("button", name="Use another method: Authenticator app").click()
    tab.shows("One more step")
    assert tab.page.get_by_role("button", name="Use another method: Passkey").is_visible()
    tab.page.get_by_label("One-time code").fill(code(secret))
    tab.page.keyboard.press("Enter")
    tab.shows("Before you start")
    assert "another method" not in tab.page.content()
    tab.page.get_by_label("I accept the terms").check()
    tab.page.get_by_role("button", name="Continue").click()
    tab.page.wait_for_url(url)
    [session] = loginmod.AuthenticationManager(security, "portal").sessions()
    assert (session.identity.directory, session.proved_by) == ("company", ("password", "totp"))

    tab.page.set_viewport_size({"width": width, "height": 1100})
    for path in ("/console", "/console/draft"):
        tab.page.goto(origin + path)
        assert tab.page.locator(".flow .flow .flow > li > strong").all_inner_texts() == [
            "passkey",
            "totp",
        ]
        tab.page.screenshot(path=tmp_path / f"{path.rpartition('/')[2]}.png")


@pytest.fixture
def either(site):
    visitor = site("form", "basic", modules=["password", {"one_of": [APP, PIN]}])
    visitor.secret = enrol(visitor.security)
    return visitor


def test_a_script_is_told_the_alternatives_and_chooses_one(either):
    asked = either.post("/login", json={"username": "john", "password": "secret"}).json()
    assert asked["alternatives"] == [PIN]
    assert either.post(asked["action"], json={"choose": "password"}).json()["wrong_answer"]
    asked = either.post(asked["action"], json={"choose": PIN}).json()
    assert (asked["title"], asked["alternatives"]) == ("Your PIN", ["totp"])
    assert either.post(asked["action"], json={"code": "4711"}).json()["user_id"] == "john"


def test_an_old_tab_or_another_site_cannot_switch(either, clock):
    page = either.sign_in()
    assert "Use another method: Pin" in page.text
    assert either.submit(page, choose=PIN, csrf_token="x").status_code == 403
    assert "Your PIN" in either.submit(page, choose=PIN).text
    clock(31)
    again = either.submit(page, choose=PIN)
    assert (again.status_code, "Your PIN" in again.text) == (403, True)


def test_basic_cannot_get_past_the_group(either):
    assert either.who(auth=("john", "secret")) is None


@pytest.mark.usefixtures("django_project")
def test_djangos_backend_gives_its_code_to_the_factor_that_takes_one(manage, host):
    from loginmod.web.django import Backend

    options = {"origins": "https://example.org", "url": "sqlite:///keys.db"}
    security = manage(
        "password", {"one_of": [{"module": "passkey", "options": options}, APP]}
    ).security
    john = security.directory("people").require("john")
    Authenticator("https://example.org").register(security.passkeys(), john)
    with override_settings(LOGINMOD={"security": security, "domain": "main"}):
        user = Backend().authenticate(None, "john", "secret", code=code(enrol(security)))
    assert user.username == "john"
    user.delete()


def test_a_module_whose_service_is_down_gives_a_503(site):
    visitor = site("form", "basic", modules=["password", f"{__name__}:IsDown"])
    page = visitor.sign_in()
    assert (page.status_code, "unavailable right now" in page.text) == (503, True)
    assert visitor.get("/private/a", auth=("john", "secret")).status_code == 503


class IsDown(Terms):
    def login(self):
        raise ConnectionRefusedError


@pytest.mark.parametrize(("name", "may_remove"), [("john", True), ("mary", False)])
def test_the_account_page_keeps_only_the_last_factor_of_a_group(site, name, may_remove):
    visitor = site(
        "form", "account", modules=["password", {"one_of": ["totp", PIN]}], directories=LOCAL
    )
    visitor.security.users().add(name, "secret")
    secret = enrol(visitor.security, name)
    visitor.submit(visitor.sign_in(name), code=code(secret))
    assert ("is removed" in act(visitor, "app-remove").text) == may_remove


@pytest.mark.parametrize("name", ["john", "mary"])
@pytest.mark.parametrize("flag", ["required", "sufficient"])
def test_the_account_page_runs_a_factor_that_cannot_say_who_has_it(site, name, flag):
    never = {"when": {"user": "Nobody"}}
    pin = {"module": "tests.policies.test_credential_change:Pin"}
    modules = [{"module": "password", "flag": flag}, pin | never, APP | never]
    visitor = site("form", "account", modules=modules, directories=people(mary=[]))
    visitor.sign_in(name)
    page = act(visitor, "app-begin")
    assert page.url.path == "/login"
    page = visitor.submit(page, username=name, password="secret")
    if name == "john":
        assert "Your PIN" in page.text
        page = visitor.submit(page, pin="4711")
    assert page.url.path == "/account"
    assert "Scan this" in act(visitor, "app-begin").text
