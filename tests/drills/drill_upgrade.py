"""What holds while a node of any earlier release and a node of this one serve one site."""

import time

import pytest

from tests.drills.releases import Browser, asks_for_code, both_ways, tries
from tests.support import code


@pytest.fixture(scope="module", params=["0.1.0", "0.2.0"])
def release(request):
    return request.param


@both_ways
def test_forms_sessions_and_logout_carry_over(nodes, direction, browser, other):
    first, second = nodes.pairs[direction]
    form = browser.at(second).open("/login")
    browser.at(first).submit(form, username="john", password="secret")
    for node in (second, first):
        assert browser.at(node).get("/").json() == {"user": "john", "roles": ["staff"]}
    other.cookies = browser.cookies
    form = browser.at(first).get("/logout")
    browser.at(second).submit(form)
    assert [other.at(node).who() for node in (first, second)] == [None, None]


@both_ways
def test_single_login_holds_across_releases(nodes, direction, browser):
    first, second = nodes.pairs[direction]
    browser.at(first).sign_in()
    assert tries(second) == 401
    browser.at(second).sign_out()
    assert tries(second) == "john"


@both_ways
def test_failures_add_up_to_one_lock(nodes, direction):
    first, second = nodes.pairs[direction]
    assert [tries(node, "john", "wrong") for node in [first, second] * 2 + [first]] == [401] * 5
    assert (tries(first), tries(second)) == (429, 429)
    assert second.manage("unlock", "john") == 1
    assert tries(first) == "john"


@both_ways
def test_remember_me_rotates_and_notices_a_copy(nodes, direction, browser, other):
    first, second = nodes.pairs[direction]
    browser.at(first).sign_in(rememberme="on")
    browser.restart()
    other.cookies = browser.cookies
    for node in (second, first):
        browser.restart()
        assert browser.at(node).open("/").json()["user"] == "john"
    assert other.at(second).open("/").json()["user"] is None
    assert browser.at(first).who() is None


@both_ways
@pytest.mark.parametrize("call", [["revoke_user", "john"], ["set_enabled", "john", False]])
def test_a_revocation_ends_the_other_releases_session_and_token(nodes, direction, browser, call):
    first, second = nodes.pairs[direction]
    assert browser.at(first).sign_in(rememberme="on").json()["user"] == "john"
    second.manage(*call)
    assert browser.at(first).open("/").json()["user"] is None


@both_ways
def test_users_passwords_and_apps_carry_over(nodes, direction):
    first, second = nodes.pairs[direction]
    secret = first.add_user("mary", enrol=True)
    first.manage("set_password", "mary", "changed")
    with Browser() as browser:
        assert asks_for_code(browser.at(second).sign_in("mary", "changed"))
    assert tries(second, "mary", "secret", code=(right := code(secret))) == 401
    later = code(secret, time.time() + 30)
    assert tries(second, "mary", "changed", code=later) == "mary"
    # A code that one release has accepted is used up for the other, as are those before it.
    assert [tries(first, "mary", "changed", code=each) for each in (right, later)] == [401, 401]


def test_a_login_that_the_old_node_paused_resumes_on_the_new(nodes, browser):
    page = browser.at(nodes.old).sign_in("zoe")
    assert asks_for_code(page)
    assert browser.at(nodes.new).who() is None
    page = browser.submit(page, code="000000")
    assert (page.status_code, browser.who()) == (401, None)
    browser.submit(page, code=code(nodes.secret))
    assert browser.at(nodes.old).who() == "zoe"


def test_unless_the_user_was_revoked_meanwhile(nodes, browser):
    page = browser.at(nodes.old).sign_in("zoe")
    nodes.old.manage("revoke_user", "zoe")
    browser.at(nodes.new).submit(page, code=code(nodes.secret))
    assert browser.who() is None
