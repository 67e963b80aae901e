"""Constraints with `max_age` or `second_factor`."""

import pytest

import loginmod
import loginmod.web
from tests.own_modules import own
from tests.support import code, enrol, outcome, people, typed
from tests.web.sites import REMEMBERING, wsgi_only

CONSTRAINTS = [
    {"path": "/private/*"},
    {"path": "/recent/*", "max_age": 120},
    {"path": "/strong/*", "second_factor": True},
    {"path": "/recent/admin", "roles": ["administrators"]},
]
JSON = {"Accept": "application/json"}
#: A second factor that only a step-up asks for.
TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}, "when": {"user": "Nobody"}}


@pytest.fixture
def guarded(site):
    return lambda *chain, **more: site(*chain, constraints=CONSTRAINTS, **more)


def session_of(visitor):
    return visitor.manager.session(visitor.cookies.get("loginmod_session"))


@pytest.mark.parametrize("last", ["role-mapping", "identity-registering"])
def test_an_old_login_is_asked_again_and_keeps_its_attributes(guarded, clock, last):
    options = {"mapping": {"a": "b"}} if last == "role-mapping" else {"single_login": True}
    visitor = guarded(modules=["password", {"module": last, "options": options}])
    visitor.sign_in()
    assert visitor.who("/recent/a") == "john"
    old = session_of(visitor)
    old.attributes["basket"] = [1]
    clock(121)
    page = visitor.open("/recent/a?b=c")
    assert "Confirm that it is you" in page.text
    wrong = visitor.submit(page, username="john", password="wrong")
    assert (wrong.status_code, visitor.who("/private")) == (401, "john")
    back = visitor.submit(wrong, username="john", password="secret")
    new = session_of(visitor)
    assert (back.url.raw_path, back.json()["user"]) == (b"/recent/a?b=c", "john")
    assert (dict(new.attributes), new.proved_by[0]) == ({"basket": [1]}, "password")
    assert [each.key for each in visitor.manager.sessions()] == [new.key] != [old.key]


@wsgi_only
def test_another_user_inherits_nothing(guarded, clock):
    (visitor := guarded()).sign_in()
    session_of(visitor).attributes["basket"] = [1]
    clock(121)
    visitor.sign_in("mary", at="/recent/a")
    assert (visitor.who("/recent/a"), dict(session_of(visitor).attributes)) == ("mary", {})


@wsgi_only
@pytest.mark.parametrize("entry_point", ["/recent/a", "/dologin?next=/recent/a&prove=120s"])
def test_a_remembered_session_is_never_fresh(guarded, entry_point):
    visitor = guarded("form", "remember-me", modules=REMEMBERING)
    visitor.sign_in(rememberme="true")
    visitor.restart()
    page = visitor.open(entry_point)
    assert ("Confirm that it is you" in page.text, "checked" in page.text) == (True, True)
    assert (session_of(visitor).proved_at, visitor.who("/private")) == (None, "john")
    assert visitor.submit(page, username="john", password="secret").json()["path"] == "/recent/a"


@pytest.mark.parametrize("signed_in", [False, True])
def test_a_factor_is_asked_for_although_its_condition_does_not_hold(guarded, signed_in):
    visitor = guarded(modules=["password", TOTP])
    secret = enrol(visitor.security)
    if signed_in:
        visitor.sign_in()
        session_of(visitor).attributes["a"] = 1
    question = visitor.sign_in(at="/strong/a")
    assert visitor.get("/strong/a").status_code == 302
    assert visitor.submit(question, code=code(secret)).json()["path"] == "/strong/a"
    session = session_of(visitor)
    assert (session.proved_by, len(session.attributes)) == (("password", "totp"), signed_in)


@wsgi_only
def test_a_login_that_falls_short_ends_in_a_refusal_and_not_in_a_loop(guarded):
    totp = TOTP | {"options": TOTP["options"] | {"allow_unenrolled": True}}
    page = guarded(modules=["password", totp]).sign_in(at="/strong/a")
    assert (page.status_code, "did not give" in page.text) == (403, True)


@wsgi_only
@pytest.mark.parametrize("prove", ["", "9999s", "<b>"])
def test_changing_the_demand_gains_nothing(guarded, prove):
    visitor = guarded(modules=["password", TOTP])
    visitor.sign_in(at=f"/login?next=/strong/a&prove={prove}", follow=False)
    assert (visitor.who("/private"), visitor.get("/strong/a").status_code) == ("john", 302)


@wsgi_only
def test_a_user_without_the_role_is_not_asked_again(guarded, clock):
    (visitor := guarded()).sign_in()
    clock(121)
    assert visitor.get("/recent/admin").status_code == 403


def test_a_script_is_told_what_is_needed_and_can_give_it(guarded):
    visitor = guarded(modules=["password", TOTP])
    secret, given = enrol(visitor.security), {"username": "john", "password": "secret"}
    assert visitor.post("/login", json=given).status_code == 200
    refusal = visitor.get("/strong/a", headers=JSON)
    assert (refusal.status_code, refusal.json()["second_factor"]) == (401, True)
    assert "prove=factor" in refusal.json()["login_url"]
    assert "HX-Redirect" in visitor.get("/strong/a", headers={"HX-Request": "true"}).headers
    assert visitor.post("/login", json=given | {"code": code(secret)}).status_code == 200
    assert visitor.who("/strong/a") == "john"


@wsgi_only
def test_basic_is_fresh_but_has_no_second_factor(guarded):
    visitor, auth = guarded("basic", modules=["password", TOTP]), ("john", "secret")
    assert [visitor.get(path, auth=auth).status_code for path in ("/recent/a", "/strong/a")] == [
        200,
        401,
    ]


@wsgi_only
def test_a_proxys_user_is_never_fresh(guarded):
    visitor = guarded("proxy-header", modules=["trusted"], trusted_proxies=["127.0.0.1"])
    headers = {"X-Remote-User": "john"}
    assert [
        visitor.open(path, headers=headers).status_code for path in ("/private", "/recent/a")
    ] == [200, 401]


def test_the_manager_steps_up_on_another_node(manage, tmp_path):
    first, second = (manage("password", TOTP, store={"url": "sqlite:///store.db"}) for _ in "12")
    secret, old = enrol(first.security), first.login(typed())
    old.attributes["a"] = 1
    with pytest.raises(loginmod.InputRequiredError) as asked:
        first.step_up(old, typed(), second_factor=True, resumable=True)
    new = second.resume(asked.value.ticket, {"code": code(secret)})
    assert (old.second_factor, new.second_factor, dict(new.attributes)) == (False, True, {"a": 1})
    assert (first.session(old.id), outcome(first.step_up, old, typed())) == (
        None,
        "AccessDeniedError",
    )


def test_the_manager_refuses_a_step_up_that_is_none(manage):
    manager = manage(directories=people(mary=[]))
    session = manager.login(typed())
    assert outcome(manager.step_up, session, typed("mary")) == "AccessDeniedError"
    assert outcome(manager.step_up, session, typed(), second_factor=True) == "AccessDeniedError"
    assert [each.key for each in manager.sessions()] == [session.key]


@wsgi_only
def test_check_finds_a_demand_that_no_module_can_meet(guarded, tmp_path):
    guarded()
    assert "no-factor-to-ask" in [
        each.id for each in loginmod.check(tmp_path / "security.yaml").findings
    ]


def test_a_remembered_user_who_answers_a_question_on_the_way_is_then_asked_to_prove(site):
    chain = "form", "remember-me", {"plugin": "console", "options": {"roles": ["staff"]}}
    visitor = site(*chain, modules=["password", "remember-me", own("Terms")])
    answers = {"team": "red", "nickname": "", "agree": "yes"}
    visitor.submit(visitor.sign_in(rememberme="on"), **answers)
    visitor.restart()
    page = visitor.submit(visitor.open("/console"), **answers)
    assert (page.status_code, page.url.path) == (200, "/login")
    page = visitor.submit(visitor.submit(page, username="john", password="secret"), **answers)
    assert (page.status_code, page.url.path) == (200, "/console")


@wsgi_only
@pytest.mark.parametrize("was_signed_in", [False, True])
class TestAStepUpThatWasGivenUp:
    """John has no second factor, so a login that is taken for that step-up is refused."""

    def walk_away(self, visitor, was_signed_in, **more):
        if was_signed_in:
            visitor.sign_in(**more)
        page = visitor.open("/strong/a")
        if was_signed_in:
            visitor.sign_out()
        return page

    def test_does_not_stop_a_json_login(self, guarded, was_signed_in):
        self.walk_away(visitor := guarded(modules=["password", TOTP]), was_signed_in)
        given = {"username": "john", "password": "secret"}
        assert [visitor.post("/login", json=given).status_code for _ in range(2)] == [200, 200]
        assert visitor.get("/strong/a", headers=JSON).status_code == 401

    def test_does_not_stop_a_login_at_the_plain_form(self, guarded, was_signed_in):
        self.walk_away(visitor := guarded(modules=["password", TOTP]), was_signed_in)
        visitor.sign_in()
        assert (visitor.who("/private"), visitor.get("/strong/a").status_code) == ("john", 302)


@wsgi_only
def test_logout_forgets_a_step_up(guarded):
    (visitor := guarded(modules=["password", TOTP])).sign_in()
    visitor.get("/strong/a", headers=JSON)
    assert "loginmod_c_step-up" in visitor.cookies
    visitor.post("/logout", json={})
    assert "loginmod_c_step-up" not in visitor.cookies


@wsgi_only
def test_a_remembered_login_with_a_question_is_not_an_earlier_step_up(guarded):
    modules = ["password", "remember-me", own("Terms"), TOTP]
    visitor = guarded("form", "remember-me", modules=modules)
    answers = {"team": "red", "nickname": "", "agree": "yes"}
    visitor.submit(visitor.sign_in(rememberme="on"), **answers)
    visitor.get("/strong/a")
    visitor.restart()
    assert visitor.submit(visitor.open("/private"), **answers).url.path == "/private"


class OwnPrompt(loginmod.web.Plugin):
    """Sends visitors to the form by a link of its own, which does not carry the demand."""

    def __init__(self, options):
        super().__init__(options)
        self.paths = ["/own"]

    def prompt(self, visit):
        if visit.request.path != "/login":
            return loginmod.web.redirect(f"/login?next={visit.target}")
        return None


@wsgi_only
def test_a_plugins_own_link_to_the_form_still_leads_to_the_step_up(guarded):
    visitor = guarded(f"{__name__}:OwnPrompt", "form", modules=["password", TOTP])
    secret = enrol(visitor.security)
    again = visitor.sign_in(at="/strong/a")
    question = visitor.submit(again, username="john", password="secret")
    assert visitor.submit(question, code=code(secret)).json()["path"] == "/strong/a"
