"""Known secrets go in at the web entry points, and must come out nowhere, nor in the console."""

import pytest

from loginmod.accounts.secret_keys import new_key
from tests.passwords import CHANGING, LOCAL, NEW, OTHER, twice
from tests.support import code
from tests.test_secrets import ANSWER, HELD, RIGHT, SQLITE, WRONG
from tests.web import test_console
from tests.web.plugins.test_account import act, shown
from tests.web.sites import bearer, wsgi_only

CONSOLE = {"plugin": "console", "options": {"roles": ["admins"]}}
CHAIN = "form", "remember-me", "basic", "api-token", "account", "password-link", CONSOLE
LOG = {"listener": "session-log", "options": {"url": "sqlite:///log.db"}}
ROOTS = "the administrator's own words"


@pytest.fixture
def entry_points(site, host, watch):
    """A site with every entry point that needs no provider. `.leaks()` reads the console first."""

    def entry_points(*modules):
        totp = {"allow_unenrolled": True, "keys": [watch.plant(new_key())]}
        modules = [
            CHANGING,
            "remember-me",
            "api-token",
            {"module": "totp", "options": totp},
            *modules,
        ]
        more = {"store": SQLITE, "public_url": host.url, "domain": {"listeners": [LOG]}}
        john = watch.plant_cookies(site(*CHAIN, modules=modules, directories=LOCAL, **more))
        watch.follow(john.security)
        watch.plant(RIGHT, WRONG, NEW, OTHER, ROOTS)
        john.security.users().add("john", RIGHT, ["staff"])
        john.security.users().add("root", ROOTS, ["admins"])
        john.root = watch.plant_cookies(john.another())
        john.root.sign_in("root", ROOTS)

        def leaks():
            watch.read_console(john.root, "john")
            return watch.leaks()

        john.leaks = leaks
        return john

    return entry_points


def page(watch, response, status):
    """A response that must not repeat any secret, not even to the one who sent it."""
    assert response.status_code == status
    watch.saw("pages", response.text, response.url, response.headers.get("location"))
    return response


def test_passwords_and_cookies(entry_points, watch):
    john = entry_points()
    page(watch, john.get("/private", auth=("john", RIGHT)), 200)
    page(watch, john.get("/private", auth=("john", WRONG)), 401)
    page(watch, john.sign_in("john", WRONG), 401)
    page(watch, john.post("/login", json={"username": "john", "password": WRONG}), 401)
    page(watch, john.post("/login", json={"username": "john", "password": [RIGHT]}), 400)
    page(watch, john.sign_in("john", RIGHT, csrf_token="stale"), 403)
    page(watch, john.sign_in("john", RIGHT, rememberme="on"), 200)
    john.restart()
    assert john.who() == "john"
    assert john.leaks() == {}
    assert "wrong password for &#39;john&#39;" in watch.text("console")


@pytest.mark.parametrize("entry_point", ["form", "json"])
def test_a_paused_login(entry_points, watch, entry_point):
    john = entry_points({"module": "tests.test_secrets:Holds", "when": {"user": "user:john"}})
    watch.plant(ANSWER)
    # The question shows it.
    watch.plant(HELD, but=["pages"])

    def send(**fields):
        if entry_point == "form":
            return john.submit(john.get("/login/code" if "word" in fields else "/login"), **fields)
        return john.post("/login/code" if "word" in fields else "/login", json=fields)

    asks = 200 if entry_point == "form" else 401
    page(watch, john.get("/private", auth=("john", RIGHT)), 401)
    page(watch, send(username="john", password=RIGHT), asks)
    page(watch, send(word=WRONG), 401)
    page(watch, send(word=ANSWER), asks)
    page(watch, send(word=f"{WRONG} crash"), 401)
    # The crash has ended that login.
    page(watch, send(username="john", password=RIGHT), asks)
    watch.read_console(john.root)
    page(watch, send(word=ANSWER), asks)
    page(watch, send(word=ANSWER), 200)
    assert john.who() == "john"
    assert john.leaks() == {}


def test_the_account_page(entry_points, watch):
    (john := entry_points()).sign_in("john", RIGHT)
    for fields, status in [
        (twice() | {"current_password": WRONG}, 400),
        (twice() | {"current_password": RIGHT, "repeat_password": OTHER}, 400),
        (twice() | {"current_password": RIGHT}, 200),
    ]:
        page(watch, act(john, "password", **fields), status)

    token = shown(act(john, "token-create", name="mine"))
    (listed,) = john.security.tokens().list()
    watch.plant(token.rpartition(listed.id)[2])
    script = john.another()
    page(watch, script.get("/private", headers=bearer(token)), 200)
    page(watch, script.get("/private", headers=bearer(token[:-1])), 401)
    page(watch, john.get("/account"), 200)
    page(watch, act(john, "token-revoke", id=listed.id), 200)
    page(watch, script.get("/private", headers=bearer(token)), 401)

    spaced = shown(act(john, "app-begin"))
    secret = watch.plant(spaced.replace(" ", ""), spaced)
    assert act(john, "app-confirm", code=watch.plant("13572468")).status_code == 400
    codes = shown(act(john, "app-confirm", code=code(secret))).split()
    watch.plant(*codes, *(each.replace("-", "") for each in codes))
    asked = john.sign_in("john", NEW)
    page(watch, john.submit(asked, code=codes[0][:-1]), 401)
    page(watch, john.submit(asked, code=codes[0]), 200)
    assert "Recovery codes left: 9" in page(watch, john.get("/account"), 200).text
    assert john.leaks() == {}


def test_a_link_and_a_password_that_must_be_changed(entry_points, watch):
    john = entry_points()
    link = john.security.passwords().create_link("john")
    # A form that is refused keeps the link in a field, so that the user can try again.
    watch.plant(link.partition("#")[2], but=["pages"])
    form = john.get("/password")
    page(watch, john.submit(form, link=link[:-1], **twice()), 410)
    page(watch, john.submit(form, link=link, **twice() | {"repeat_password": OTHER}), 400)
    page(watch, john.submit(form, link=link, **twice()), 200)
    page(watch, john.post("/password", json={"link": link} | twice(OTHER)), 410)

    for action, name, status in [("add-user", "john", 400), ("set-password", "john", 200)]:
        fields = {"name": name, "password": RIGHT, "must_change": "on"}
        page(watch, test_console.act(john.root, action, **fields), status)
    asked = john.sign_in("john", RIGHT)
    page(watch, john.submit(asked, **twice() | {"repeat_password": OTHER}), 401)
    page(watch, john.submit(asked, **twice(OTHER)), 200)
    assert john.who() == "john"
    assert john.leaks() == {}


@wsgi_only
def test_the_search_finds_a_leak_in_the_console(entry_points):
    leaking = {"module": "tests.test_secrets:Leaks", "options": {"place": "traces"}}
    (john := entry_points(leaking | {"when": {"user": "user:john"}})).sign_in("john", RIGHT)
    assert "console" in john.leaks()
