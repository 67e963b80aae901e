"""A user who takes their time is told what happened, and keeps what they have scanned."""

import pytest

import loginmod
from loginmod.accounts.kept_enrolments import forget_all
from tests.authenticator import Authenticator, factor
from tests.own_modules import own
from tests.passwords import LOCAL
from tests.support import code, outcome, typed
from tests.web.filter.test_questions import ANSWERS, start_again
from tests.web.plugins.test_account import act, shown
from tests.web.plugins.test_passkey import options_in
from tests.web.sites import alert, form_of, wsgi_only

pytestmark = wsgi_only
ENROLLING = {"module": "totp", "options": {"enroll": True}}


def key(page):
    return shown(page).replace(" ", "")


@pytest.fixture
def newcomer(site):
    visitor = site("form", "account", modules=["password", ENROLLING], directories=LOCAL)
    for name in ("john", "mary"):
        visitor.security.users().add(name, "secret")
    return visitor


@pytest.mark.parametrize("how", ["answers", "reloads"])
def test_an_expired_question_says_so_and_keeps_the_target(site, clock, how):
    visitor = site(modules=["password", own("Terms")])
    page = visitor.sign_in(at="/private/x")
    clock(3600)
    page = visitor.submit(page, **ANSWERS) if how == "answers" else visitor.open(page.url)
    assert "took too long" in alert(page)
    page = visitor.submit(page, username="john", password="secret")
    assert visitor.submit(page, **ANSWERS).url.path == "/private/x"


def test_so_it_does_to_a_script_and_on_a_site_without_a_form(site, clock):
    visitor = site("basic")
    assert "took too long" in visitor.post("/login/code", json={}).json()["detail"]
    assert "took too long" in alert(visitor.post("/login/code", data={"code": "1"}))


def test_starting_again_or_finishing_in_another_tab_is_no_expiry(site, clock):
    visitor = site(modules=["password", own("Terms")])
    page = visitor.sign_in()
    start_again(visitor.twin(), page)
    assert alert(start_again(visitor, page)) is None
    visitor.submit(visitor.sign_in(), **ANSWERS)
    assert visitor.submit(page, **ANSWERS).json()["user"] == "john"


def test_an_enrolment_keeps_its_secret_and_its_codes_in_that_browser(newcomer, clock):
    secret = key(newcomer.sign_in())
    assert key(newcomer.another().sign_in()) != secret
    assert key(newcomer.sign_in("mary")) != secret
    clock(301)
    codes = shown(newcomer.submit(newcomer.sign_in(), code=code(secret)))
    clock(301)
    page = newcomer.submit(newcomer.sign_in(), code=code(secret))
    assert shown(page) == codes
    assert newcomer.submit(page).json()["user"] == "john"
    assert outcome(newcomer.manager.login, typed(code=codes.split()[0])) == "ok"
    # It is used up: the next phone gets another.
    assert key(act(newcomer, "app-begin")) != secret


def test_but_not_for_ever_or_for_a_new_user_of_the_name(newcomer, clock):
    first = key(newcomer.sign_in())
    clock(3601)
    second = key(newcomer.sign_in())
    newcomer.security.users().remove("john")
    newcomer.security.users().add("john", "secret")
    assert len({first, second, key(newcomer.sign_in())}) == 3


def test_an_enrolment_on_the_account_page_outlasts_a_step_up(account, clock):
    (visitor := account()).sign_in()
    secret = key(page := act(visitor, "app-begin"))
    clock(700)
    page = visitor.submit(page, code=code(secret))
    assert "was not done" in alert(page)
    page = visitor.submit(page, username="john", password="secret")
    assert ("Please do it again" in alert(page), "will be the same" in page.text) == (True, True)
    assert alert(visitor.get("/account")) is None
    page = visitor.submit(page, button="app-begin")
    assert key(page) == secret
    assert "Save your recovery codes" in visitor.submit(page, code=code(secret)).text


def test_a_form_whose_session_has_expired_says_that_it_was_not_done(account, clock):
    page = (visitor := account()).sign_in(at="/account")
    clock(3600)
    page = visitor.submit(page, button="token-create", name="mine")
    assert "was not done" in alert(visitor.submit(page, username="john", password="secret"))
    assert visitor.security.tokens().list() == []


def test_so_does_the_login_form_for_a_form_of_the_application(site):
    visitor = site()
    page = visitor.post("/private/x", data={"a": "b"}, follow_redirects=True)
    assert "was not done" in alert(page)
    assert alert(visitor.open("/private/y")) is None
    visitor.submit(page, username="john", password="secret")
    assert "loginmod_c_unsent" not in visitor.cookies


def test_and_a_plugin_that_requires_a_recent_login(site, clock):
    console = {"plugin": "console", "options": {"roles": ["staff"]}}
    visitor = site("form", console)
    visitor.sign_in()
    fields = form_of(visitor.get("/logout"))[1]
    clock(1500)
    page = visitor.post("/console/sessions", data=fields, follow_redirects=True)
    assert "was not done" in alert(visitor.submit(page, username="john", password="secret"))


def test_a_revocation_voids_a_secret_that_a_thief_of_the_password_has_seen(newcomer):
    seen = key(newcomer.sign_in())
    forget_all(newcomer.security.store, "main", loginmod.Identity("john", directory="company"))
    assert key(newcomer.sign_in()) == seen
    newcomer.security.users().set_password("john", "another")
    assert key(newcomer.sign_in(password="another")) != seen


def test_a_passkey_that_was_begun_in_time_may_be_finished_late(account, clock):
    (visitor := account(factor(allow_unenrolled=True))).sign_in()
    page = act(visitor, "passkey-begin")
    clock(590)
    added = visitor.submit(
        page, passkey=Authenticator()(loginmod.PasskeyCallback("", options_in(page)))
    )
    assert "The passkey is added" in added.text
    assert "was not done" in alert(act(visitor, "passkey-begin"))


def test_a_slow_switch_of_account_does_not_go_on_silently_as_the_old_one(site, clock):
    visitor = site(modules=["password", own("Terms")])
    visitor.submit(visitor.sign_in(), **ANSWERS)
    page = visitor.sign_in("mary")
    clock(301)
    assert "took too long" in (alert(visitor.submit(page, **ANSWERS)) or "")
