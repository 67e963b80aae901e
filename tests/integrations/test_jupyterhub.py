"""A real JupyterHub behind its proxy, with OpenLDAP."""

import html
import re
import sqlite3
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest

from tests.servers.ldap import GROUPS, PEOPLE
from tests.servers.process import wait_for
from tests.servers.products import JupyterHub
from tests.support import code, enrol, in_parallel

SETTINGS = """
c.Authenticator.allowed_roles = {"staff"}
c.Authenticator.allowed_users = {"sam"}
c.Authenticator.username_map = {"twice": "again"}
c.Authenticator.admin_roles = {"admins"}
c.Authenticator.request_otp = True
c.JupyterHub.trusted_downstream_ips = ["127.0.0.9", "192.0.2.99"]
"""


@pytest.fixture(scope="module")
def company(company_of):
    return company_of(sessions={"recheck": 0.2})


@pytest.fixture(scope="module")
def hub(company):
    with JupyterHub(company.file, SETTINGS) as server:
        yield server


@pytest.fixture
def browser(hub, company, visitor):
    def browser(name=None, address="127.0.0.1", headers=None, **fields):
        transport = httpx.HTTPTransport(local_address=address)
        made = visitor(hub.url, transport=transport, headers=headers)
        made.page = name and sign_in(made, name, **fields)
        return made

    yield browser
    for session in company.manager.sessions():
        company.manager.revoke(session)
    assert company.unfinished() == []
    assert "Traceback" not in (log := hub.log.read_text()), log[log.find("Traceback") :][:5000]


def sign_in(browser, name, password="secret", **more):
    return browser.sign_in(name, password, at="/hub/login", **more)


def is_signed_in(browser):
    return browser.get("/hub/home").status_code == 200


def told(page):
    message = re.search(r'(?s)class="login_error">(.*?)</p>', page.text)[1]
    return page.status_code, html.unescape(message.strip())


def api(hub, path, token=JupyterHub.TOKEN, method="GET", **more):
    headers = {"Authorization": f"token {token}"} if token else {}
    url = f"{hub.url}/hub/api/{path}"
    return httpx.request(method, url, headers=headers, trust_env=False, **more)


def works(hub, token):
    return api(hub, "user", token).status_code == 200


def api_token(hub, name, password="secret"):
    body = {"auth": {"username": name, "password": password}}
    return api(hub, f"users/{name}/tokens", None, "POST", json=body).json().get("token")


def notebook_token(hub, browser):
    """The token with which a notebook server asks the Hub about this browser."""
    client = {"client_id": "service-inspector", "redirect_uri": "/callback"}
    back = browser.get("/hub/api/oauth2/authorize", params=client | {"response_type": "code"})
    (grant,) = parse_qs(urlsplit(back.headers["location"]).query)["code"]
    form = {"client_secret": hub.TOKEN, "grant_type": "authorization_code", "code": grant}
    return api(hub, "oauth2/token", None, "POST", data=client | form).json()["access_token"]


def test_groups_and_administrators_come_from_roles(hub, browser, company):
    assert is_signed_in(browser("MARY"))
    assert is_signed_in(browser("john"))
    mary, john = (api(hub, f"users/{name}").json() for name in ("mary", "john"))
    assert (mary["admin"], sorted(mary["groups"])) == (True, ["admins", "staff"])
    assert (john["admin"], john["groups"]) == (False, ["staff"])
    assert {each.client.ip for each in company.manager.sessions()} == {"127.0.0.1"}


def test_a_user_whom_the_hub_refuses_looks_like_a_wrong_password(hub, browser, company):
    pages = browser("outsider").page, browser("john", password="x").page, browser("nobody").page
    assert set(map(told, pages)) == {(403, "Invalid username or password")}
    assert (company.manager.sessions(), api(hub, "users/outsider").status_code) == ([], 404)


def test_a_one_time_code(hub, browser, company):
    digits = code(enrol(company.security, "ada"))
    assert told(browser("ada", otp="").page) == (403, "Your account also needs a one-time code.")
    assert not is_signed_in(browser("ada", otp="000000"))
    assert api_token(hub, "ada") is None
    assert is_signed_in(browser("ada", otp=f"{digits[:3]} {digits[3:]}"))


def test_the_lockout_is_by_an_address_that_the_visitor_cannot_forge(browser):
    for number in range(5):
        forged = dict.fromkeys(("X-Real-Ip", "X-Forwarded-For"), f"192.0.2.{number}")
        browser("guessed", "127.0.0.2", password="wrong", headers=forged)
    page = browser("guessed", "127.0.0.2").page
    assert told(page) == (429, "Too many attempts. Try again in a minute.")
    assert int(page.headers["retry-after"]) > 0
    hops = "127.0.0.2, ::ffff:192.0.2.99"
    through_a_proxy = browser("guessed", "127.0.0.9", headers={"X-Forwarded-For": hops})
    assert through_a_proxy.page.status_code == 429
    assert is_signed_in(browser("guessed", "127.0.0.3"))


def test_an_outage_is_shown_as_one_and_signs_nobody_out(browser, ldap):
    mary = browser("mary")
    with ldap.stopped():
        page = browser("john").page
        assert is_signed_in(mary)
    assert told(page) == (503, "Sign-in is unavailable right now. Try again later.")
    wait_for(lambda: is_signed_in(browser("john")), "the directory to be tried again")


def test_logout_ends_our_session_and_no_other(hub, browser, company):
    first, second = browser("john"), browser("john")
    copied, token = first.twin(), notebook_token(hub, first)
    first.open("/hub/logout")
    assert [is_signed_in(each) for each in (second, copied, first)] == [True, False, False]
    assert (len(company.manager.sessions()), works(hub, token)) == (1, False)


def test_revoking_a_session_ends_that_browser_and_its_notebook_token(hub, browser, company):
    first, second = browser("john"), browser("john")
    tokens = [notebook_token(hub, each) for each in (first, second)]
    assert [works(hub, each) for each in tokens] == [True, True]
    company.manager.revoke(company.manager.sessions()[0])
    assert [is_signed_in(each) for each in (second, first)] == [True, False]
    wait_for(lambda: not works(hub, tokens[0]), "the next check", 10)
    sign_in(first, "john")
    assert is_signed_in(first)
    assert [works(hub, each) for each in tokens] == [False, True]


def test_one_users_session_does_not_keep_anothers_hub_cookie_alive(browser, company):
    mary, john = browser("mary"), browser("john")
    company.manager.revoke_user("mary")
    cookies = dict(john.cookies) | {"jupyterhub-hub-login": mary.cookies["jupyterhub-hub-login"]}
    assert not is_signed_in(john.another(cookies=cookies))


def test_a_password_for_a_token_leaves_no_session_and_revocation_stops_it(hub, browser, company):
    token = api_token(hub, "john")
    assert (works(hub, token), company.manager.sessions()) == (True, [])
    company.manager.revoke_user("john")
    assert not works(hub, token)


@pytest.mark.parametrize("body", [{}, {"auth": "text"}, {"auth": {"username": 1, "password": 2}}])
def test_a_request_for_a_token_without_credentials_is_refused(hub, browser, body):
    assert api(hub, "users/john/tokens", None, "POST", json=body).status_code == 403


def test_an_administrator_who_loses_the_role_loses_it_in_the_hub(hub, browser, ldap):
    mover, token = browser("mover"), api_token(hub, "mover")
    assert api(hub, "user", token).json()["admin"]
    with ldap.admin() as admin:
        change = {"member": [("MODIFY_DELETE", [f"uid=mover,{PEOPLE}"])]}
        admin.modify(f"cn=admins,{GROUPS}", change)
    wait_for(lambda: not (is_signed_in(mover) or works(hub, token)), "the recheck", 20)
    assert not api(hub, "user", api_token(hub, "mover")).json()["admin"]


def test_a_user_who_loses_the_allowed_role_is_shut_out(browser, ldap):
    assert is_signed_in(browser("leaver"))
    with ldap.admin() as admin:
        admin.modify(
            f"cn=staff,{GROUPS}", {"member": [("MODIFY_DELETE", [f"uid=leaver,{PEOPLE}"])]}
        )
    assert not is_signed_in(browser("leaver"))


def test_a_namesake_never_becomes_the_hubs_user(hub, browser):
    # The Hub has made this user from `allowed_users`, and so for either of the two.
    assert not is_signed_in(browser("sam"))
    assert "may be 'sam' of 'company' or 'sam' of 'local'" in hub.log.read_text()
    api(hub, "users/sam", method="DELETE").raise_for_status()
    assert is_signed_in(browser("sam"))


def test_a_user_belongs_to_the_first_of_two_namesakes_who_arrive_together(company, visitor):
    with JupyterHub(company.file, "c.Authenticator.allow_all = True") as hub:
        both = {password: visitor(hub.url) for password in ("secret", "local")}
        in_parallel(lambda password: sign_in(both[password], "sam", password), both)
        admitted = {password: is_signed_in(each) for password, each in both.items()}
        assert sorted(admitted.values()) == [False, True]
        for password, was_admitted in admitted.items():
            assert bool(api_token(hub, "sam", password)) == was_admitted
        assert len(company.manager.sessions()) == company.manager.revoke_user("sam") == 1


def test_sessions_and_their_ends_survive_a_restart_of_the_hub(hub, browser, company):
    renamed, mary = browser("twice"), browser("mary")
    tokens = [notebook_token(hub, each) for each in (renamed, mary)]
    with hub.stopped():
        company.manager.revoke(*company.manager.sessions("mary"))
    assert [works(hub, each) for each in tokens] == [True, False]
    assert [is_signed_in(each) for each in (renamed, mary)] == [True, False]


def test_an_outage_of_the_store_is_shown_as_one_and_logout_says_that_it_failed(
    hub, browser, company
):
    john, token = browser("john"), api_token(hub, "john")
    store = sqlite3.connect(company.file.with_name("state.db"), isolation_level=None)
    store.execute("ALTER TABLE loginmod_records RENAME TO hidden")
    try:
        home, logout = john.get("/hub/home"), john.get("/hub/logout")
        calls = [api(hub, "users/john/tokens", token, method) for method in ("GET", "POST")]
        assert {each.status_code for each in (home, logout, *calls)} == {503}
        assert ("unavailable" in home.text, "Sign-out failed" in logout.text) == (True, True)
    finally:
        store.execute("ALTER TABLE hidden RENAME TO loginmod_records")
        store.close()
    assert is_signed_in(john)
