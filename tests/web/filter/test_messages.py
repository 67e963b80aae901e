"""A page says the true thing, wherever that gives nothing away."""

import contextlib
import html
import re

import flask
import pytest
from fastapi import Depends, FastAPI
from starlette.responses import PlainTextResponse

import loginmod
from loginmod.model.errors import mark_change
from loginmod.web import flask as for_flask
from loginmod.web import starlette as for_starlette
from tests.own_modules import own
from tests.passwords import AGEING, CHANGING, LOCAL, NEW, twice
from tests.support import code, enrol, outcome, people, typed
from tests.web.filter.test_questions import ANSWERS
from tests.web.filter.test_signing_in import TOTP
from tests.web.plugins.test_account import act
from tests.web.sites import alert, wsgi_only

GENERIC = loginmod.LoginError.public_message
HTML = {"Accept": "text/html"}


@contextlib.contextmanager
def failing(target, *methods, error=loginmod.DirectoryUnavailableError):
    def fail(*arguments, **more):
        raise error() if isinstance(error, type) else error

    with pytest.MonkeyPatch.context() as patch:
        for method in methods:
            patch.setattr(target, method, fail)
        yield


def store_down(visitor):
    store = type(visitor.security.store)
    return failing(store, "read", "swap", "keys", error=loginmod.StoreUnavailableError)


@contextlib.contextmanager
def store_fails_after_the_change(visitor, directory):
    change = directory.change_password
    with contextlib.ExitStack() as outage, pytest.MonkeyPatch.context() as patch:

        def change_and_fail(self, *arguments):
            change(*arguments)
            outage.enter_context(store_down(visitor))

        patch.setattr(type(directory), "change_password", change_and_fail)
        yield


def said_everywhere(visitor, name, password):
    """What the form, a JSON login and Basic say."""
    as_json = visitor.another().post("/login", json={"username": name, "password": password})
    basic = visitor.another().get("/api", auth=(name, password), headers=HTML)
    return {
        alert(visitor.another().sign_in(name, password)),
        as_json.json()["detail"],
        alert(basic),
    }


@pytest.fixture
def everywhere(site):
    basic = {"plugin": "basic", "options": {"prompt_paths": ["/api"]}}
    return lambda **more: site(basic, "form", **more)


@wsgi_only
@pytest.mark.parametrize("name", ["john", "nobody", "disabled"])
def test_any_name_gets_one_message_and_then_the_same_lock(everywhere, name):
    checks = [{"check": "brute-force", "options": {"max_failures": 3, "duration": 600}}]
    visitor = everywhere(modules=["password", TOTP], domain={"checks": checks})
    assert said_everywhere(visitor, name, "wrong") == {GENERIC}
    if name != "disabled":
        assert said_everywhere(visitor, name, "x") == {
            "Too many attempts. Try again in 10 minutes."
        }


@wsgi_only
@pytest.mark.parametrize(
    ("stack_", "words"),
    [
        ({"modules": ["password", TOTP]}, "needs a second factor"),
        ({"modules": ["password", {"one_of": [TOTP]}]}, "needs a second factor"),
        ({"directories": AGEING}, "password has expired"),
        ({"directories": AGEING, "modules": [{"one_of": ["password"]}]}, "password has expired"),
        ({"modules": [{"stack": ["password", TOTP]}]}, "needs a second factor"),
    ],
)
def test_what_is_missing_is_said_only_after_a_right_password(everywhere, stack_, words):
    visitor = everywhere(**stack_)
    (message,) = said_everywhere(visitor, "john", "secret")
    assert words in message
    assert said_everywhere(everywhere(**stack_), "john", "wrong") == {GENERIC}


@wsgi_only
def test_a_wrong_code_and_a_used_one(site):
    visitor = site(modules=["password", TOTP])
    used = code(enrol(visitor.security))
    visitor.manager.login(typed(code=used))
    page = visitor.sign_in()
    assert alert(visitor.submit(page, code="12345")) == "That code is wrong. Try again."
    assert "used already. Wait" in alert(visitor.submit(page, code=used))
    assert "recovery code is wrong" in alert(visitor.submit(page, code="1" * 20))
    assert "used already. Wait" in visitor.post("/login/code", json={"code": used}).json()["detail"]


class Stale(loginmod.LoginModule):
    """Refuses a name, whatever the password."""

    proves_identity = False

    def login(self):
        if self.password_credentials().username == "john":
            raise loginmod.PasswordExpiredError
        return True


class ByName(loginmod.LoginModule):
    """Leaves the password to a later module."""

    def login(self):
        if self.password_credentials().username != "john":
            raise loginmod.BadCredentialsError
        self.shared_state.publish(loginmod.Identity("john"))
        return True


STALE, BY_NAME = f"{__name__}:Stale", f"{__name__}:ByName"


@wsgi_only
@pytest.mark.parametrize(
    "modules",
    [
        ["password", STALE],
        [{"module": STALE, "flag": "requisite"}, "password"],
        [{"module": "password", "flag": "optional"}, STALE],
        [{"one_of": ["password"]}, STALE],
        [BY_NAME, TOTP, "password"],
        [BY_NAME, TOTP | {"flag": "requisite"}, "password"],
        [BY_NAME, TOTP, {"one_of": ["password"]}],
        [{"stack": [BY_NAME, TOTP, "password"]}],
    ],
)
def test_a_hurried_module_tells_a_stranger_nothing(everywhere, modules):
    assert said_everywhere(everywhere(modules=modules), "john", "wrong") == {GENERIC}


@wsgi_only
@pytest.mark.parametrize("shape", ["one_of", "optional", "branches", "fallback"])
def test_a_user_of_the_second_directory_learns_what_is_missing(everywhere, shape):
    directories = {"first": people()["people"], "second": people(mary=[])["people"]}
    each = [{"module": "password", "options": {"directory": name}} for name in directories]
    modules = {
        "one_of": [{"one_of": each}, TOTP],
        "optional": [*(entry | {"flag": "optional"} for entry in each), TOTP],
        "fallback": [{"stack": [each[1] | {"flag": "sufficient"}, each[0]]}, TOTP],
        "branches": [{"stack": [{"stack": [e], "flag": "sufficient"} for e in each]}, TOTP],
    }[shape]
    visitor = everywhere(modules=modules, directories=directories, domain={"directory": "first"})
    assert "needs a second factor" in alert(visitor.sign_in("mary"))


class Pin(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return True

    def verify(self, user):
        return self.challenge("PIN", code=loginmod.CodeCallback())["code"] == "12"


@wsgi_only
def test_a_code_that_comes_with_the_password_gets_the_same_answers(site):
    visitor = site(modules=["password", f"{__name__}:Pin"])
    assert alert(visitor.sign_in(password="wrong", code="13")) == GENERIC
    assert alert(visitor.sign_in(code="13")) == "That code is wrong. Try again."
    assert visitor.sign_in(code="\u0661 \u0662").json()["user"] == "john"


class Mailed(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        trust = loginmod.ConfirmationCallback("Trust this device")
        return self.challenge("Mail", code=loginmod.CodeCallback(), trust=trust)["code"] == "123456"


@wsgi_only
def test_a_sites_own_code_is_called_wrong_and_may_be_typed_in_any_script(site):
    visitor = site(modules=["password", f"{__name__}:Mailed"])
    page = visitor.submit(visitor.sign_in(), code="654321")
    assert alert(page) == "That code is wrong, or a box must be ticked."
    page = visitor.submit(page, code="654321", trust="yes")
    assert alert(page) == "That code is wrong. Try again."
    assert visitor.submit(page, code="\u200f\u0661\u0662\u0663\u00a0\uff14 \uff15\u096c").json()[
        "user"
    ]


@wsgi_only
def test_a_box_is_blamed_only_if_its_own_module_refused(site):
    visitor = site(modules=["password", own("Terms"), own("RefusesPassword", password="secret")])
    assert "tick the box" in alert(visitor.submit(visitor.sign_in(), **ANSWERS | {"agree": ""}))
    visitor = site(
        modules=["password", f"{__name__}:Mailed", own("RefusesPassword", password="secret")]
    )
    assert alert(visitor.submit(visitor.sign_in(), code="123456")) == GENERIC


def test_a_failed_sign_out_says_so_and_can_be_tried_again(site):
    (visitor := site()).sign_in()
    with store_down(visitor):
        page = visitor.sign_out()
        assert "Sign-out failed" in visitor.post("/logout", json={}).json()["detail"]
    assert (page.status_code, visitor.who()) == (503, "john")
    assert "Sign-out failed" in alert(page)
    assert "Signed out" in visitor.submit(page).text


@wsgi_only
def test_a_directory_that_is_down_does_not_stop_a_sign_out(site, clock):
    (visitor := site()).sign_in()
    clock(400)
    with failing(type(visitor.security.directory("people")), "find_user"):
        assert "Signed out" in visitor.sign_out().text
    assert visitor.manager.sessions() == []


OUTAGES = [
    ("authenticate", loginmod.DirectoryUnavailableError(), "was not made"),
    (
        "change_password",
        mark_change(loginmod.DirectoryUnavailableError(), made=False),
        "was not made",
    ),
    ("change_password", loginmod.DirectoryUnavailableError(), "may or may not"),
]


@wsgi_only
@pytest.mark.parametrize(("method", "error", "words"), OUTAGES)
def test_an_outage_says_whether_the_password_was_changed(account, method, error, words):
    (visitor := account()).sign_in()
    with failing(type(visitor.security.directory("local")), method, error=error):
        page = act(visitor, "password", current_password="secret", **twice())
    assert (page.status_code, words in alert(page)) == (503, True)


@wsgi_only
def test_also_if_the_store_fails_before_or_after_the_change(account):
    page = (visitor := account()).sign_in(at="/account")
    fields, directory = (
        twice() | {"current_password": "secret"},
        visitor.security.directory("local"),
    )
    with store_down(visitor):
        assert "was not made" in alert(visitor.submit(page, **fields))
        assert "token is revoked" in visitor.get("/account?done=token-revoke").text
    with store_fails_after_the_change(visitor, directory):
        assert "change was made" in alert(visitor.submit(page, **fields))
    assert outcome(directory.authenticate, "john", NEW) == "ok"


@wsgi_only
def test_and_on_the_page_for_an_expired_password(site):
    visitor = site(modules=[CHANGING], directories=AGEING)
    page = visitor.sign_in()
    with failing(type(visitor.security.directory("own")), "change_password"):
        assert "may or may not" in alert(visitor.submit(page, **twice()))


@wsgi_only
def test_there_too_if_the_store_fails_before_or_after_the_change(site):
    visitor = site(modules=[CHANGING], directories=AGEING)
    page, directory = visitor.sign_in(), visitor.security.directory("own")
    with store_down(visitor):
        assert "was not made" in alert(visitor.submit(page, **twice()))
    with store_fails_after_the_change(visitor, directory):
        assert re.search("was (made|changed)", alert(visitor.submit(page, **twice())))
    assert directory.password == NEW


@wsgi_only
def test_another_account_is_led_back_to_the_page(site):
    visitor = site(constraints=[{"path": "/admin", "roles": ["administrators"]}])

    def follows(page, text):
        return visitor.open(html.unescape(re.search(f'href="([^"]*)">{text}', page.text)[1]))

    page = visitor.submit(follows(visitor.sign_in(at="/admin"), "Use another account"))
    page = visitor.submit(follows(page, "Sign in"), username="mary", password="secret")
    assert page.json()["path"] == "/admin"


@wsgi_only
def test_a_new_password_is_reported_although_the_login_is_then_refused(site):
    visitor = site(modules=[CHANGING], directories=AGEING)
    page = visitor.sign_in()
    with failing(
        type(visitor.security._realm("main").sessions), "create", error=loginmod.LoginError
    ):
        assert "password was changed" in alert(visitor.submit(page, **twice()))


@wsgi_only
def test_a_link_is_checked_before_anything_is_typed(site, host):
    visitor = site("form", "password-link", directories=LOCAL, public_url=host.url)
    visitor.security.users().add("john", None)
    dead, live = (visitor.security.passwords().create_link("john") for _ in range(2))
    assert visitor.submit(visitor.get(dead), link=dead).status_code == 410
    page = visitor.submit(visitor.get(live), link=live)
    assert ("<strong>john</strong>" in page.text, alert(page)) == (True, None)
    with failing(type(visitor.security.directory("local")), "require"):
        page = visitor.submit(page, **twice())
    assert "was not made" in alert(page)
    assert "is set" in visitor.submit(page, **twice()).text


def flask_app(security, handler):
    for_flask.protect(app := flask.Flask(__name__), security)
    app.get("/drafts")(for_flask.require("editors")(lambda: "drafts"))
    if handler:
        app.register_error_handler(403, lambda error: ("our own page", 403))
    return app


def fastapi_app(security, handler):
    for_starlette.protect(app := FastAPI(), security)
    app.get("/drafts", dependencies=[Depends(for_starlette.require("editors"))])(lambda: None)
    if handler:
        app.add_exception_handler(403, lambda *_: PlainTextResponse("our own page", 403))
    return app


@pytest.mark.parametrize(("kind", "make"), [("wsgi", flask_app), ("asgi", fastapi_app)])
@pytest.mark.parametrize("handler", [False, True])
def test_require_offers_another_account_unless_the_application_has_a_page(
    stack, hosts, visitor, kind, make, handler
):
    hosts[kind].app = make(stack("password", web={"chain": ["form"]}), handler)
    (john := visitor(hosts[kind].url)).sign_in()
    page = john.get("/drafts", headers=HTML)
    assert page.status_code == 403
    assert ("our own page" if handler else "Use another account") in page.text
    assert "account" not in john.get("/drafts", headers={"Accept": "application/json"}).text
