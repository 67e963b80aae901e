from unittest.mock import Mock

import pytest

import loginmod
from tests.support import in_parallel
from tests.web import sites
from tests.web.sites import REMEMBERING, set_cookies, wsgi_only


@pytest.fixture
def remembered(site):
    visitor = site("form", "remember-me", modules=REMEMBERING)
    visitor.sign_in(rememberme="true")
    visitor.restart()
    visitor.copy = lambda: visitor.another(cookies=dict(visitor.cookies))
    return visitor


def test_only_a_ticked_box_is_remembered(site):
    visitor = site("form", "remember-me", modules=REMEMBERING)
    assert "Remember me" in visitor.get("/login").text
    visitor.sign_in()
    visitor.restart()
    assert visitor.who() is None
    assert "Remember me" not in site("form", modules=REMEMBERING).get("/login").text


def test_the_token_rotates_on_a_response_that_no_cache_keeps(remembered):
    before = remembered.cookies["loginmod_remember"]
    response = remembered.get("/private")
    assert (response.json()["user"], response.headers["cache-control"]) == ("john", "no-store")
    assert remembered.cookies["loginmod_remember"] != before


def test_restored_tabs_are_not_theft_and_the_losers_set_no_cookie(remembered):
    responses = in_parallel(lambda tab: tab.get("/private"), [remembered.copy() for _ in range(8)])
    assert {response.json()["user"] for response in responses} == {"john"}
    assert sum(bool(set_cookies(response)) for response in responses) == 1


def test_a_stolen_token_ends_both_visits(remembered, clock):
    thief = remembered.copy()
    assert [thief.who(), thief.who()] == ["john", "john"]
    clock(31)
    assert [remembered.who(), thief.who()] == [None, None]


def test_a_tab_that_closed_before_its_page_arrived_is_not_theft(remembered, clock):
    elsewhere = remembered.another()
    elsewhere.sign_in()
    remembered.copy().get("/private")
    clock(32)
    assert [remembered.who(), elsewhere.who()] == ["john", "john"]
    remembered.restart()
    assert remembered.who() == "john"


def test_a_copy_is_worthless_after_logout(remembered):
    copy = remembered.copy()
    remembered.sign_out()
    assert [remembered.who(), copy.who()] == [None, None]


def test_the_account_and_groups_are_read_again(remembered):
    groups = remembered.security.directory("people").groups
    groups["john"].clear()
    assert remembered.get("/").json()["roles"] == []
    remembered.restart()
    del groups["john"]
    assert remembered.who() is None
    assert "loginmod_remember" not in remembered.cookies


def test_the_next_user_of_the_browser_does_not_inherit_it(remembered):
    remembered.who()
    remembered.sign_in("mary")
    remembered.restart()
    assert remembered.who() is None


def test_a_crash_of_the_application_does_not_lose_the_new_token(remembered, clock):
    assert remembered.get("/crash", headers={"Connection": "close"}).status_code == 500
    remembered.restart()
    clock(31)
    assert remembered.who() == "john"


@wsgi_only
def test_a_crash_of_the_application_logs_no_token(remembered, monkeypatch, logged):
    token = remembered.cookies["loginmod_remember"]
    monkeypatch.setattr(sites, "_answer", Mock(side_effect=ValueError(f"bad cookie {token}")))
    assert remembered.get("/").status_code == 500
    assert "ValueError" in logged()
    assert token not in logged()


class CannotLookUp(loginmod.Directory):
    def check_password(self, username, password):
        return loginmod.Identity(username)


@wsgi_only
def test_a_directory_that_cannot_look_users_up_is_no_outage(site, logged):
    directories = {"own": {"type": f"{__name__}:CannotLookUp"}}
    visitor = site("form", "remember-me", modules=REMEMBERING, directories=directories)
    visitor.sign_in(rememberme="true")
    visitor.restart()
    page = visitor.open("/private")
    assert (page.status_code, page.url.path) == (200, "/login")
    assert "loginmod_remember" not in visitor.cookies
    assert "cannot look a user up" in logged()
