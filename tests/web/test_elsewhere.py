"""`wait` and `redirect`, in a browser and from a script."""

import html
import re
import threading

import pytest

from tests.elsewhere import PROMPT, PUSH
from tests.passwords import LOCAL
from tests.support import code, enrol
from tests.web.sites import alert, wsgi_only

LOGIN = {"username": "john", "password": "secret"}


def refresh_of(page):
    return html.unescape(re.search(r'http-equiv="refresh" content="(.*?)"', page.text)[1])


def refreshed(visitor, page):
    return visitor.open(refresh_of(page).partition("url=")[2])


def test_the_page_refreshes_itself_until_the_push_is_approved(site, phone):
    john = site(modules=["password", {"module": PUSH, "options": {"seconds": 2.5}}])
    page = john.sign_in(at="/private/x?a=1")
    assert "Approve on your &lt;phone&gt;" in page.text
    assert "<script" not in page.text
    for _ in range(25):
        assert (page.status_code, refresh_of(page)[:2]) == (200, "3;")
        page = refreshed(john, page)
    phone.answer = "approved"
    assert refreshed(john, page).url.raw_path == b"/private/x?a=1"
    assert (john.who(), phone.sent) == ("john", 1)


def test_a_denial_and_a_wait_that_ran_out_say_so(site, phone, clock):
    john = site(modules=["password", PUSH])
    page = john.sign_in()
    phone.answer = "denied"
    refusal = refreshed(john, page)
    assert (refusal.status_code, alert(refusal)) == (401, "Signing in was not approved.")
    assert "refresh" not in refusal.text
    phone.answer = "pending"
    page = john.sign_in()
    clock(301)
    assert "expired" in str(refreshed(john, page).url)


def test_the_page_goes_on_refreshing_in_an_outage(site, phone):
    john = site(modules=["password", PUSH])
    page = john.sign_in()
    phone.answer = ConnectionRefusedError()
    page = refreshed(john, page)
    assert page.status_code == 503
    phone.answer = "approved"
    assert refreshed(john, page).json()["user"] == "john"


def test_a_reload_that_overtakes_the_last_poll_gets_its_session(site, phone):
    john = site(modules=["password", PUSH])
    page = john.sign_in()
    phone.answer = "approved"
    john.twin().get(refresh_of(page).partition("url=")[2])
    assert refreshed(john, page).json()["user"] == "john"
    assert len(john.manager.sessions()) == 1


def test_a_second_tab_goes_on_waiting_while_the_first_polls(site, phone):
    john, pages = site(modules=["password", PUSH]), []
    john.sign_in()
    other = threading.Thread(target=lambda: pages.append(john.twin().get("/login/code?next=/b")))
    phone.answer = lambda: other.start() or other.join() or "pending"
    assert john.get("/login/code?next=/a").status_code == 200
    assert "next=/b" in refresh_of(pages[0])


def test_a_script_is_told_when_to_poll(site, phone):
    script = site(modules=["password", {"module": PUSH, "options": {"seconds": 4}}])
    reply = script.post("/login", json=LOGIN)
    for _ in range(8):
        asked = reply.json()
        assert (reply.status_code, reply.headers["retry-after"]) == (401, "4")
        assert (asked["poll_after"], asked["fields"], asked["wrong_answer"]) == (4, {}, False)
        reply = script.post(asked["action"], json={})
    phone.answer = "approved"
    assert script.post(asked["action"], json={}).json()["user_id"] == "john"


def test_basic_sends_no_push(site, phone):
    api = site("basic", modules=["password", PUSH])
    assert api.get("/private/x", auth=("john", "secret")).status_code == 401
    assert phone.sent == 0


@wsgi_only
def test_the_waiting_page_offers_another_method(site, phone):
    john = site(modules=["password", {"one_of": [PUSH, "totp"]}], directories=LOCAL)
    john.security.users().add("john", "secret")
    secret = enrol(john.security)
    page = john.submit(john.sign_in(), button="choose", choose="totp")
    assert john.submit(page, code=code(secret)).json()["user"] == "john"


@pytest.fixture
def prompting(site, host, phone):
    return lambda *modules, **more: site(
        modules=["password", *(modules or [PROMPT])], public_url=host.url, **more
    )


def leave(visitor, at="/login"):
    """Sign in, and return the other site's URL."""
    sent = visitor.sign_in(at=at, follow=False)
    assert sent.status_code == 303
    return sent.headers["location"]


def test_the_return_leads_to_the_page_that_was_wanted_on_any_node(prompting, phone, tmp_path):
    store = {"url": f"sqlite:///{tmp_path}/state.db"}
    john = prompting(store=store)
    back = phone.approve_at(leave(john, "/login?next=/private/x"))
    prompting(store=store)
    page = john.open(back + "&next=/elsewhere")
    assert (page.url.path, page.json()["user"]) == ("/private/x", "john")


def test_the_return_works_once_and_only_in_its_own_browser(prompting, phone):
    john = prompting()
    back, stranger = phone.approve_at(leave(john)), john.another()
    stranger.open(back)
    leave(stranger)
    stranger.open(back)
    assert (stranger.who(), phone.polls) == (None, 0)
    copy = john.twin()
    assert john.open(back).json()["user"] == "john"
    copy.open(back)
    assert (copy.who(), phone.polls) == (None, 1)


@wsgi_only
@pytest.mark.parametrize("rewrite", [("&code", "?code"), ("_login=", "state=")])
def test_the_other_site_may_bring_the_mark_back_in_its_own_way(prompting, phone, rewrite):
    john = prompting()
    assert john.open(phone.approve_at(leave(john)).replace(*rewrite)).json()["user"] == "john"


@wsgi_only
def test_nothing_but_the_return_answers_a_redirect(prompting, phone):
    john = prompting()
    url = leave(john)
    given = phone.approve_at(url).rpartition("=")[2]
    assert html.escape(url) in john.get(f"/login/code?code={given}").text
    assert john.post("/login/code", json={"code": given}).json()["redirect_url"] == url
    assert (john.who(), phone.polls) == (None, 0)


@wsgi_only
def test_another_users_approval_is_refused(prompting, phone):
    john = prompting()
    page = john.open(phone.approve_at(leave(john), "mary"))
    assert (page.status_code, alert(page), john.who()) == (
        401,
        "Signing in was not approved.",
        None,
    )


@wsgi_only
def test_a_script_sends_its_window_to_the_other_site(prompting, phone):
    john = prompting()
    url = john.post("/login", json=LOGIN).json()["redirect_url"]
    assert john.open(phone.approve_at(url)).json()["user"] == "john"


@wsgi_only
def test_a_user_with_other_factors_is_offered_them_before_leaving(prompting, phone):
    john = prompting({"one_of": [PROMPT, PUSH]})
    page = john.sign_in()
    assert "https://other.test/" in page.text
    page = john.submit(page, button="choose", choose=PUSH)
    sent = john.submit(page, button="choose", choose=PROMPT, follow=False)
    assert john.open(phone.approve_at(sent.headers["location"])).json()["user"] == "john"


def test_a_reload_during_a_slow_return_gets_its_session(prompting, phone):
    john, pages = prompting(), []
    back = phone.approve_at(leave(john))
    reload = threading.Thread(target=lambda: pages.append(john.open(back)))
    phone.answer = lambda: reload.start() or reload.join(0.5)
    john.twin().get(back)
    reload.join()
    assert (pages[0].json()["user"], phone.polls, len(john.manager.sessions())) == ("john", 1, 1)
