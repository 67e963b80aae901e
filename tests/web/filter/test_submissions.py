"""Sending a form twice is the same as sending it once."""

import threading

import pytest

import loginmod
import loginmod.web
from loginmod.web.filter import form_ids, submissions
from loginmod.web.filter.site import site_of
from tests.own_modules import own
from tests.passwords import CHANGING, LOCAL, NEW, twice
from tests.support import code, enrol, in_parallel, outcome, typed
from tests.web.filter.test_questions import ANSWERS
from tests.web.filter.test_signing_in import TOTP
from tests.web.plugins.test_account import shown
from tests.web.sites import PRIVATE, alert, form_of, wsgi_only


class Orders(loginmod.web.Plugin):
    """A site's own page, which knows nothing about double clicks."""

    paths = ("/order",)

    def __init__(self, options):
        super().__init__(options)
        self.count, self.may_finish = 0, threading.Event()
        self.may_finish.set()

    def serve(self, visit):
        if visit.request.method != "POST":
            field = f'<input type="hidden" name="csrf_token" value="{visit.csrf_token}">'
            return loginmod.web.Response(200, f'<form action="/order">{field}</form>'.encode())
        self.count += 1
        self.may_finish.wait()
        if "crash" in visit.request.form:
            raise RuntimeError("after the change")
        return loginmod.web.Response(200, f"order {self.count}".encode())


@pytest.fixture
def shop(site):
    visitor = site("form", f"{__name__}:Orders")
    visitor.orders = site_of(visitor.security).plugins[1]
    return visitor


@pytest.fixture
def asked(site):
    """A visitor at the page for their code, which they then send in vain."""
    visitor = site(modules=["password", TOTP], store={"url": "sqlite:///state.db"})
    visitor.code, visitor.page = code(enrol(visitor.security)), visitor.sign_in(at="/private/x")
    visitor.first = visitor.twin()
    visitor.first.submit(visitor.page, code=visitor.code)
    assert visitor.first.who() == "john"
    return visitor


def test_the_second_click_gets_the_session_of_the_first(asked):
    assert asked.submit(asked.page, code=asked.code).url.path == "/private/x"
    assert asked.cookies["loginmod_session"] == asked.first.cookies["loginmod_session"]
    assert len(asked.manager.sessions()) == 1


@wsgi_only
def test_so_does_one_on_another_node(asked, site):
    site(modules=["password", TOTP], store={"url": "sqlite:///state.db"})
    assert asked.submit(asked.page, code=asked.code).json()["user"] == "john"


@wsgi_only
def test_the_store_holds_nothing_that_would_sign_in(asked, tmp_path):
    stored = b"".join(file.read_bytes() for file in tmp_path.glob("state.db*"))
    assert b"submission-v1" in stored
    assert asked.first.cookies["loginmod_session"].encode() not in stored


@wsgi_only
@pytest.mark.parametrize(
    "change",
    [
        lambda visitor, clock: clock(31),
        lambda visitor, clock: visitor.first.sign_out(),
        lambda visitor, clock: visitor.twin().post("/logout", data=form_of(visitor.page)[1]),
        lambda visitor, clock: visitor.manager.revoke_user("john"),
        lambda visitor, clock: visitor.cookies.delete("loginmod_c_step"),
        lambda visitor, clock: visitor.cookies.delete("loginmod_csrf"),
        lambda visitor, clock: setattr(visitor, "code", "000000"),
    ],
    ids=["late", "logout", "logout unseen", "revoked", "no ticket", "no secret", "another answer"],
)
def test_but_only_briefly_for_that_browser_and_that_answer(asked, clock, change):
    change(asked, clock)
    asked.submit(asked.page, code=asked.code)
    assert "loginmod_session" not in asked.cookies


@wsgi_only
def test_a_script_that_retries_its_answer_gets_the_same(site):
    visitor = site(modules=["password", own("Terms")])
    action = visitor.post("/login", json={"username": "john", "password": "secret"}).json()[
        "action"
    ]
    first = visitor.twin().post(action, json=ANSWERS)
    assert visitor.post(action, json=ANSWERS).json() == first.json()
    assert visitor.who() == "john"


def test_clicks_that_arrive_together_run_once(site):
    visitor = site(modules=["password", own("Terms")])
    page, twins = visitor.sign_in(), [visitor.twin() for _ in range(4)]
    answers = in_parallel(lambda twin: twin.submit(page, **ANSWERS).json()["user"], twins)
    assert (answers, len(visitor.manager.sessions())) == (["john"] * 4, 1)


@wsgi_only
def test_a_wrong_password_counts_once_for_each_refusal_that_the_user_sees(site):
    visitor = site()
    page = visitor.get("/login")
    answers = [visitor.click_twice(page, username="john", password="x") for _ in range(6)]
    assert [each.status_code for each in answers] == [401] * 5 + [429]
    assert visitor.security.directory("people").checks == 5


@wsgi_only
def test_a_step_up_keeps_the_user_signed_in(site):
    constraints = [*PRIVATE, {"path": "/pay", "second_factor": True}]
    factor = TOTP | {"when": {"outside": "127.0.0.0/8"}}
    visitor = site(modules=["password", factor], constraints=constraints)
    secret = enrol(visitor.security)
    visitor.sign_in()
    page = visitor.click_twice(visitor.open("/pay"), username="john", password="secret")
    visitor.twin().submit(page, code=(given := code(secret)))
    # Another tab polls between the clicks, and is told to drop the old session's cookie.
    assert visitor.who() is None
    assert visitor.submit(page, code=given).json()["path"] == "/pay"


@wsgi_only
def test_an_expired_password_is_changed_once_and_the_user_is_signed_in(site):
    visitor = site(modules=[CHANGING], directories=LOCAL)
    visitor.security.users().add("john", "secret")
    visitor.security.users().set_password("john", "secret", must_change=True)
    assert visitor.click_twice(visitor.sign_in(), **twice()).json()["user"] == "john"
    assert outcome(visitor.manager.login, typed(password=NEW)) == "ok"


@wsgi_only
def test_a_final_refusal_is_repeated_too(site):
    visitor = site(modules=["password", own("Terms")])
    question = visitor.sign_in()
    page = visitor.click_twice(question, **ANSWERS | {"agree": ""})
    assert "tick the box" in alert(page)
    assert "tick the box" in alert(visitor.submit(question, **ANSWERS | {"agree": ""}))


@wsgi_only
def test_a_link_that_ends_the_browsers_own_session(site, host):
    visitor = site("form", "password-link", directories=LOCAL, public_url=host.url)
    visitor.security.users().add("john", "secret")
    visitor.sign_in()
    link = visitor.security.passwords().create_link("john")
    assert "is set" in visitor.click_twice(visitor.get(link), link=link, **twice()).text


@wsgi_only
def test_a_token_is_made_once_for_each_page_that_asks(account):
    (visitor := account()).sign_in()
    page = visitor.get("/account")
    token = shown(visitor.click_twice(page, button="token-create", name="mine"))
    visitor.get("/account")
    assert shown(visitor.submit(page, button="token-create", name="mine")) == token
    assert len(visitor.security.tokens().list()) == 1
    assert (
        shown(visitor.submit(visitor.get("/account"), button="token-create", name="mine")) != token
    )


@wsgi_only
@pytest.mark.parametrize("seconds", [31, 301, 86400])
def test_a_late_reload_voids_no_recovery_codes(account, clock, seconds):
    visitor = account()
    secret = enrol(visitor.security)
    visitor.submit(visitor.sign_in(), code=code(secret))
    page = visitor.get("/account")
    codes = shown(visitor.submit(page, button="recovery-codes")).split()
    clock(seconds)
    again = visitor.submit(page, button="recovery-codes")
    assert (again.status_code, codes[0] in again.text) == (409, False)
    assert outcome(visitor.manager.login, typed(code=codes[0])) == "ok"


def test_a_sites_own_plugin_gets_all_this(shop, clock):
    page = shop.get("/order")
    assert shop.click_twice(page, item="tea").text == "order 1"
    clock(31)
    assert shop.submit(page, item="tea").status_code == 409
    assert shop.submit(page, item="milk").text == "order 2"
    assert shop.submit(shop.get("/order"), item="tea").text == "order 3"


@wsgi_only
def test_a_multipart_form_is_the_same_whatever_its_boundary(shop):
    fields = {name: (None, value) for name, value in form_of(shop.get("/order"))[1].items()}
    assert [shop.post("/order", files=fields).text for _ in range(2)] == ["order 1"] * 2


@wsgi_only
def test_a_crash_after_the_change_does_not_make_it_twice(shop):
    assert shop.click_twice(shop.get("/order"), crash="1").status_code == 500
    assert shop.orders.count == 1


@wsgi_only
def test_a_second_click_does_not_wait_for_ever(shop, monkeypatch):
    monkeypatch.setattr(submissions, "WAIT_SECONDS", 0.2)
    page, orders = shop.get("/order"), shop.orders
    orders.may_finish.clear()

    def click(twin):
        response = twin.submit(page)
        orders.may_finish.set()
        return response.status_code

    assert sorted(in_parallel(click, [shop.twin(), shop.twin()])) == [200, 409]
    assert (shop.submit(page).text, orders.count) == ("order 1", 1)


@wsgi_only
def test_a_logout_ends_the_session_of_a_response_that_was_thrown_away(asked):
    asked.post("/logout", data=form_of(asked.page)[1])
    assert asked.manager.sessions() == []


@wsgi_only
def test_a_form_on_the_applications_page_may_be_sent_again_on_purpose(shop):
    token = shop.sign_in().json()["csrf"]
    shop.twin().post("/order", data={"csrf_token": token})
    answers = [shop.post("/order", data={"csrf_token": token}).text for _ in range(2)]
    assert answers == ["order 1", "order 2"]


@wsgi_only
def test_a_plugins_page_gets_an_id_that_outlasts_other_pages(shop, monkeypatch):
    serve = shop.orders.serve

    def as_html(visit):
        return serve(visit).with_header("Content-Type", "text/html")

    monkeypatch.setattr(shop.orders, "serve", as_html)
    page = shop.get("/order")
    assert shop.submit(page).text == "order 1"
    other_tab = shop.get("/order")
    assert [shop.submit(each).text for each in (page, other_tab)] == ["order 1", "order 2"]


@wsgi_only
def test_an_old_tab_does_not_act_on_the_next_users_account(account):
    page = (visitor := account()).sign_in(at="/account")
    visitor.sign_in("mary")
    assert visitor.submit(page, button="token-create", name="mine").status_code == 403
    assert visitor.security.tokens().list() == []


@wsgi_only
def test_a_secret_that_a_second_button_threw_away_is_reported_once(account):
    visitor = account()
    secret = enrol(visitor.security)
    page = visitor.submit(visitor.sign_in(at="/account"), code=code(secret))
    visitor.twin().submit(page, button="recovery-codes")
    visitor.click_twice(page, button="token-create", name="mine")
    assert "recovery codes were never shown" in alert(visitor.get("/account"))
    assert alert(visitor.get("/account")) is None


@wsgi_only
def test_a_form_that_ends_its_own_session_still_gets_its_result(shop, monkeypatch):
    shop.sign_in()
    page, serve = shop.get("/order"), shop.orders.serve

    def close_account(visit):
        shop.manager.revoke_user("john")
        return serve(visit)

    monkeypatch.setattr(shop.orders, "serve", close_account)
    assert shop.click_twice(page).text == "order 1"


@wsgi_only
def test_a_second_click_on_the_applications_logout_goes_to_the_provider_too(shop, monkeypatch):
    monkeypatch.setattr(
        shop.orders, "logout", lambda visit, session: session and loginmod.web.redirect("/provider")
    )
    fields = {"csrf_token": shop.sign_in().json()["csrf"]}
    answers = [shop.post("/logout", data=fields) for _ in range(2)]
    assert [each.headers["location"] for each in answers] == ["/provider"] * 2


@wsgi_only
def test_a_paused_login_can_be_signed_out_of(site):
    visitor = site(modules=["password", own("Terms")])
    page = visitor.sign_in()
    assert "Signed out" in visitor.sign_out().text
    assert visitor.submit(page, **ANSWERS).url.path == "/login"


def test_no_id_is_put_into_a_script():
    field = b"<input name=csrf_token value=x>"
    page = form_ids.added_to(b'<SCRIPT>a = "%s"</script>%s' % (field, field), None)
    assert (page.count(b"_form"), page.index(b"_form") > page.index(b"</script>")) == (1, True)


@wsgi_only
def test_a_secret_is_not_repeated_if_its_session_was_revoked_during_the_request(account):
    page = (visitor := account()).sign_in(at="/account")
    realm, (session,) = site_of(visitor.security).realm, visitor.manager.sessions()
    visitor.manager.add_listener(
        lambda event: realm.end(session.key, "revoked"), loginmod.events.TokenCreated
    )
    assert "lmt_" not in visitor.click_twice(page, button="token-create", name="mine").text
