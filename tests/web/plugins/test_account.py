"""The account page."""

import html
import re

import attrs
import pytest

import loginmod
from loginmod import events
from tests.authenticator import Authenticator, factor
from tests.passwords import CHANGING, NEW, twice
from tests.servers.sql import execute
from tests.support import code, enrol, outcome, typed
from tests.web.sites import bearer, form_of, wsgi_only

ACTIONS = [
    "password",
    "app-begin",
    "app-confirm",
    "app-remove",
    "recovery-codes",
    "token-create",
    "token-revoke",
    "session-end",
    "sessions-end",
    "device-forget",
]


def act(visitor, action, **fields):
    token = form_of(visitor.get("/logout"))[1]["csrf_token"]
    data = {"csrf_token": token, "action": action} | fields
    return visitor.post("/account", data=data, follow_redirects=True)


def shown(page):
    return html.unescape(re.search(r'(?s)class="value"[^>]*>(.*?)<', page.text)[1])


def fired(visitor, kind):
    return [each for each in visitor.events if isinstance(each, kind)]


def test_a_visitor_signs_in_and_changes_their_password(account):
    visitor = account()
    other = visitor.another()
    other.sign_in()
    assert visitor.sign_in(at="/account").url.raw_path == b"/account"
    for fields, message in [
        (twice() | {"current_password": "wrong"}, "current password is not right"),
        (twice("short") | {"current_password": "secret"}, "at least 15"),
        (twice() | {"current_password": "secret", "repeat_password": "x"}, "do not match"),
        (twice() | {"current_password": "secret"}, "Your password is changed"),
    ]:
        assert message in act(visitor, "password", **fields).text
    assert (visitor.who(), other.who()) == ("john", None)
    assert outcome(visitor.manager.login, typed(password=NEW)) == "ok"
    assert len(fired(visitor, events.PasswordChanged)) == 1


@wsgi_only
def test_guessing_the_current_password_is_limited(account):
    (visitor := account()).sign_in()
    answers = [act(visitor, "password", **twice(), current_password="x") for _ in range(6)]
    assert [each.status_code for each in answers] == [400] * 5 + [429]


@wsgi_only
def test_an_app_is_set_up_and_then_guards_every_change(account, clock):
    (visitor := account()).sign_in()
    secret = shown(act(visitor, "app-begin")).replace(" ", "")
    assert act(visitor, "app-confirm", code="000000").status_code == 400
    recovery = shown(act(visitor, "app-confirm", code=code(secret))).split("\n")
    # Setting the app up has proved it, until the login is too old.
    assert "Copy your new token" in act(visitor, "token-create", name="mine").text
    clock(301)
    asked = act(visitor, "app-remove")
    assert "Confirm that it is you" in asked.text
    question = visitor.submit(asked, username="john", password="secret")
    assert "Recovery codes left: 9" in visitor.submit(question, code=recovery[0]).text
    assert set(shown(act(visitor, "recovery-codes")).split("\n")).isdisjoint(recovery)
    assert "Your authenticator app is removed" in act(visitor, "app-remove").text
    changes = [(type(each).__name__, each.factor) for each in fired(visitor, events.FactorEvent)]
    assert changes == [
        ("FactorAdded", "totp"),
        ("FactorAdded", "recovery-codes"),
        ("FactorRemoved", "totp"),
    ]


@wsgi_only
def test_a_factor_that_a_condition_skipped_still_guards_the_page(account):
    visitor = account({"module": "totp", "when": {"outside": "127.0.0.0/8"}})
    secret = enrol(visitor.security)
    visitor.sign_in()
    asked = act(visitor, "token-create", name="mine")
    assert visitor.security.tokens().list() == []
    visitor.submit(visitor.submit(asked, username="john", password="secret"), code=code(secret))
    assert "cannot be removed" in act(visitor, "app-remove").text


def test_tokens(account):
    (visitor := account()).sign_in()
    tokens = visitor.security.tokens()
    marys = tokens.create("mary")
    token = shown(act(visitor, "token-create", name="<b>deploy", days="3"))
    assert visitor.another().who(headers=bearer(token)) == "john"
    page = visitor.get("/account").text
    assert ("&lt;b&gt;deploy" in page, token in page) == (True, False)
    for bad in ({"name": " "}, {"name": "a", "days": "x"}, {"name": "a", "days": "99999"}):
        assert act(visitor, "token-create", **bad).status_code == 400
    assert act(visitor, "token-revoke", id=marys.id).status_code == 400
    act(visitor, "token-revoke", id=tokens.list("john")[0].id)
    assert tokens.list() == [marys]
    assert [type(each) for each in fired(visitor, events.TokenEvent)] == [
        events.TokenCreated,
        events.TokenCreated,
        events.TokenRevoked,
    ]


@wsgi_only
def test_sessions(account):
    visitor = account()
    phone, laptop, mary = (visitor.another(headers={"User-Agent": "<i>"}) for _ in "123")
    phone.sign_in()
    laptop.sign_in(rememberme="true")
    mary.sign_in("mary")
    assert "<i>" not in visitor.sign_in(at="/account").text
    assert (
        act(visitor, "session-end", id=visitor.manager.sessions("mary")[0].key).status_code == 400
    )
    act(visitor, "session-end", id=visitor.manager.sessions("john")[0].key)
    assert [each.who() for each in (phone, laptop)] == [None, "john"]
    act(visitor, "sessions-end")
    assert [each.who() for each in (visitor, laptop, mary)] == ["john", None, "mary"]


@wsgi_only
@pytest.mark.parametrize("how", ["old", "remembered", "acting", "forged"])
def test_no_change_is_made_without_a_recent_login_of_ones_own(account, clock, how):
    visitor = account(domain={"substitution": [{"who": "user:john", "may_become": "user:mary"}]})
    visitor.manager.login(typed())
    visitor.sign_in(rememberme="true")
    more = {"csrf_token": "x"} if how == "forged" else {}
    if how == "old":
        clock(301)
    elif how == "remembered":
        visitor.restart()
        visitor.who()
    elif how == "acting":
        visitor.manager.substitute_user(visitor.manager.sessions()[-1], "mary")
    visitor.events.clear()
    for action in ACTIONS:
        page = act(visitor, action, name="a", current_password="secret", **twice(), **more)
        assert page.status_code == 403 or "The next page needs you to sign in again" in page.text
    assert visitor.events == []


@wsgi_only
def test_basic_and_tokens_get_no_page_and_no_loop(account):
    visitor = account()
    token = visitor.security.tokens().create("john").token
    for more in ({"auth": ("john", "secret")}, {"headers": bearer(token)}):
        assert visitor.open("/account", **more).status_code == 403


@wsgi_only
def test_passkeys(account):
    origin = "https://example.org"
    visitor, device = account(factor(origin, enroll=True)), Authenticator(origin)

    def options(page):
        return html.unescape(re.search(r'data-passkey="([^"]*)"', page.text)[1])

    question = visitor.sign_in(at="/account")
    visitor.submit(question, passkey=device.answer(options(question)))
    response = Authenticator(origin).answer(options(act(visitor, "passkey-begin")))
    assert "The passkey is added" in act(visitor, "passkey-add", passkey=response, name="Key").text
    assert act(visitor, "passkey-add", passkey=response).status_code == 400
    act(visitor, "passkey-remove", id=visitor.security.passkeys().list()[0].id)
    assert [each.name for each in visitor.security.passkeys().list()] == ["Key"]
    assert [type(each) for each in fired(visitor, events.FactorEvent)] == [
        events.FactorAdded
    ] * 2 + [events.FactorRemoved]


@wsgi_only
def test_a_step_up_survives_a_password_that_must_be_changed(account, clock, tmp_path):
    (visitor := account(first=CHANGING)).sign_in()
    visitor.manager.sessions()[0].attributes["a"] = 1
    # This does not end the session, as `users passwd --must-change` would.
    execute(f"sqlite:///{tmp_path}/users.db", "UPDATE loginmod_users SET must_change = 1")
    clock(301)
    question = visitor.submit(act(visitor, "sessions-end"), username="john", password="secret")
    assert visitor.submit(question, **twice()).url.path == "/account"
    assert [dict(each.attributes) for each in visitor.manager.sessions()] == [{"a": 1}]


def test_a_remembered_login_cannot_enrol_a_passkey(manage):
    enrolling = factor("https://example.org", url="sqlite:///keys.db", enroll=True, exempt=[])
    manager = manage("password", "remember-me", enrolling | {"when": {"outside": "192.0.2.0/24"}})
    token = manager.login(typed(), loginmod.Client("192.0.2.1"), remember=True).remember_token
    credentials = loginmod.RememberMeCredentials(token)
    assert outcome(manager.login, credentials, resumable=True) == "AccessDeniedError"


def test_json_needs_the_csrf_token_too(account):
    (visitor := account()).sign_in()
    data = {"action": "password", "current_password": "secret", **twice()}
    assert visitor.post("/account", json=data).status_code == 403
    assert visitor.manager.login(typed())


@wsgi_only
def test_on_a_plain_stack_the_old_app_works_until_the_new_one_is_confirmed(account, clock):
    visitor = account("totp")
    old = enrol(visitor.security)
    page = visitor.submit(visitor.sign_in(at="/account"), code=code(old))
    page = visitor.submit(page, button="Move to a new phone")
    new = shown(page).replace(" ", "")

    def works(secret):
        clock(30)
        return outcome(visitor.manager.login, typed(code=code(secret))) == "ok"

    assert visitor.submit(page, code=code(old)).status_code == 400
    assert (works(old), works(new)) == (True, False)
    recovery = shown(visitor.submit(page, code=code(new))).split()
    assert (works(old), works(new)) == (False, True)
    assert outcome(visitor.manager.login, typed(code=recovery[0])) == "ok"
    changes = [type(each).__name__ for each in fired(visitor, events.FactorEvent)]
    assert changes == ["FactorRemoved", "FactorAdded"]


@wsgi_only
def test_a_new_app_counts_as_proved_only_in_the_session_that_set_it_up(account):
    visitor = account(constraints=[{"path": "/pay", "second_factor": True}])
    (other := visitor.another()).sign_in()
    visitor.sign_in()
    act(visitor, "app-confirm", code=code(shown(act(visitor, "app-begin")).replace(" ", "")))
    assert [each.get("/pay").status_code for each in (visitor, other)] == [200, 302]
    assert "Confirm that it is you" in act(other, "app-begin").text


@wsgi_only
@pytest.mark.parametrize(
    ("ticked", "limit", "listed"),
    [
        (["staff", "editors"], None, "All your roles"),
        (["editors", "administrators"], {"editors"}, "Roles: editors"),
        ([], set(), "No roles"),
    ],
)
def test_a_token_gets_the_roles_that_are_ticked(account, ticked, limit, listed):
    visitor = account()
    visitor.security.users().grant("john", "editors")
    fields = {f"role:{role}": role for role in ticked}
    visitor.submit(visitor.sign_in(at="/account"), button="token-create", name="mine", **fields)
    assert [token.roles for token in visitor.security.tokens().list()] == [limit]
    assert listed in visitor.get("/account").text


@wsgi_only
def test_a_removal_is_confirmed_first(account):
    visitor = account()
    visitor.security.tokens().create("john", "<b>")
    page = visitor.submit(visitor.sign_in(at="/account"), button="token-revoke")
    assert ("“&lt;b&gt;”" in page.text, len(visitor.security.tokens().list())) == (True, 1)
    visitor.submit(page)
    assert visitor.security.tokens().list() == []


@wsgi_only
def test_a_passkey_is_renamed_only_by_its_owner(account):
    visitor = account(factor(allow_unenrolled=True))
    passkeys, local = visitor.security.passkeys(), visitor.security.directory("local")
    visitor.sign_in()
    marys = Authenticator().register(passkeys, local.require("mary"))
    assert act(visitor, "passkey-rename", id=marys.id, name="mine").status_code == 400
    assert not passkeys.rename(marys.id, "mine", local.require("john"))
    assert passkeys.rename(marys.id, " Büro ", local.require("mary"))
    assert passkeys.list() == [attrs.evolve(marys, name="Büro")]


IPHONE = (
    "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) AppleWebKit/605.1.15 "
    "(KHTML, like Gecko) Version/17.5 Mobile/15E148 Safari/604.1"
)


@wsgi_only
@pytest.mark.parametrize("comes_back", [False, True])
def test_a_lost_phone_is_listed_after_its_session_and_can_be_shut_out(account, clock, comes_back):
    visitor = account()
    (phone := visitor.another(headers={"User-Agent": IPHONE})).sign_in(rememberme="true")
    visitor.another().sign_in("mary", rememberme="true")
    assert "Remembered devices" not in visitor.sign_in(at="/account").text
    clock(7200)
    page = visitor.sign_in(at="/account")
    assert page.text.count('value="device-forget"') == 1
    assert all(text in page.text for text in ("Safari on iOS", "2 hours ago", "in 22 hours"))
    assert not re.search("Mozilla|UTC", page.text)
    if comes_back:
        assert phone.who() == "john"
    assert "no longer remembered" in visitor.submit(page, button="device-forget").text
    assert phone.who() is None
