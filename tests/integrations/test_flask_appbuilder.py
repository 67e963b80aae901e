"""A real Flask-AppBuilder application with two workers, and OpenLDAP."""

import contextlib
import os
import sqlite3
import subprocess
import sys

import httpx
import pytest

from tests.own_modules import own
from tests.servers.browser import Chromium
from tests.servers.ldap import GROUPS, PEOPLE
from tests.servers.process import wait_for
from tests.servers.products import AppBuilder, OldSQLAlchemy
from tests.servers.sql import execute, with_driver
from tests.support import code, enrol, in_parallel
from tests.web.sites import alert, bearer

SETTINGS = """
AUTH_USER_REGISTRATION = True
AUTH_USER_REGISTRATION_ROLE = "Viewer"
AUTH_ROLES_MAPPING = {"admins": ["Admin"]}
AUTH_ROLES_SYNC_AT_LOGIN = True
FAB_API_KEY_ENABLED = True
"""
API = "/api/v1"


@pytest.fixture(scope="module")
def company(company_of):
    return company_of(sessions={"recheck": 0.2})


@pytest.fixture(scope="module")
def product(company):
    with AppBuilder(company.file, SETTINGS) as server:
        yield server


@pytest.fixture
def browser(product, company, visitor):
    def browser(name=None, password="secret", address="127.0.0.1", at=product):
        made = visitor(at.url, transport=httpx.HTTPTransport(local_address=address))
        made.page = name and made.sign_in(name, password, at="/me/")
        return made

    yield browser
    for session in company.manager.sessions():
        company.manager.revoke(session)
    assert company.unfinished() == []
    assert "Traceback" not in (log := product.log.read_text()), log[log.find("Traceback") :][:5000]


def me(browser):
    """The product's user, without passing its login page."""
    page = browser.get("/me/")
    return page.json() if page.status_code == 200 else None


def json_login(script, name, password="secret", provider="ldap"):
    body = {"username": name, "password": password, "provider": provider, "refresh": True}
    return script.post(f"{API}/security/login", json=body)


def works(script, token):
    return script.get(f"{API}/me/", headers=bearer(token)).status_code == 200


def in_its_folder(product, script):
    environment = os.environ | product.environment
    command = sys.executable, "-c", script
    return subprocess.check_output(command, cwd=product.folder, env=environment, text=True)


def test_a_user_is_created_with_mapped_roles_and_led_back(browser):
    assert browser("MARY").page.json() == {
        "name": "mary",
        "roles": ["Admin", "Viewer"],
        "groups": [],
        "profile": ["Mary", "Major", "mary@example.org"],
    }
    assert me(browser("john"))["roles"] == ["Viewer"]


def test_a_question_works_in_a_browser(company_of):
    company = company_of(own("Terms"))
    secret = enrol(company.security, "ada")
    with AppBuilder(company.file, SETTINGS) as product, Chromium().running() as chromium:
        page = chromium.new_page()
        page.goto(f"{product.url}/me/?tab=2")
        page.get_by_label("User name").fill("ada")
        page.get_by_label("Password", exact=True).fill("secret")
        page.keyboard.press("Enter")
        page.get_by_label("One-time code").fill(code(secret))
        page.keyboard.press("Enter")
        page.get_by_label("red").check()
        page.get_by_label("I accept the terms").check()
        page.get_by_label("Nickname").fill("A")
        page.keyboard.press("Enter")
        page.wait_for_url(f"{product.url}/me/?tab=2")
        assert '"ada"' in page.content()


def test_a_first_login_that_is_sent_several_times_makes_one_user(browser):
    scripts = [browser() for _ in range(4)]
    answers = in_parallel(lambda script: json_login(script, "twice"), scripts)
    assert all(works(scripts[0], each.json()["access_token"]) for each in answers)
    clicker = browser()
    page = clicker.click_twice(clicker.open("/me/"), username="twice", password="secret")
    assert page.json()["name"] == "twice"


def test_the_products_logout_ends_our_session(browser, company):
    first, second = browser("john"), browser("john")
    copied = first.twin()
    first.get("/logout/")
    assert [bool(me(each)) for each in (first, copied, second)] == [False, False, True]
    assert (len(company.manager.sessions()), first.open("/me/").url.path) == (1, "/login")


def test_our_logout_and_a_revocation_end_the_products_session(browser, company):
    john, mary = browser("john"), browser("mary")
    john.sign_out()
    company.manager.revoke(*company.manager.sessions("mary"))
    assert (me(john), me(mary)) == (None, None)


def test_another_login_in_the_same_browser_does_not_inherit_the_products_user(browser):
    mary = browser("mary")
    mary.submit(mary.get("/login"), follow=False, username="john", password="secret")
    assert me(mary) is None
    assert mary.open("/me/").json()["name"] == "john"


def test_the_json_login_leaves_no_session_and_revocation_ends_its_tokens(browser, company):
    tokens = json_login(script := browser(), "john").json()

    def refreshed():
        renewal = bearer(tokens["refresh_token"])
        return script.post(f"{API}/security/refresh", headers=renewal).json().get("access_token")

    access, renewed = tokens["access_token"], refreshed()
    key = script.post(f"{API}/me/key", headers=bearer(access)).json()["key"]
    assert [works(script, each) for each in (access, renewed, key)] == [True] * 3
    assert (company.manager.sessions(), company.unfinished(), dict(script.cookies)) == ([], [], {})
    company.manager.revoke_user("john")
    assert [works(script, each) for each in (access, renewed, key)] == [False] * 3
    assert works(script, json_login(script, "john").json()["access_token"])
    assert (works(script, access), refreshed()) == (False, None)


def test_the_json_login_does_not_get_past_a_second_factor(browser, company):
    enrol(company.security, "ada")
    answer = json_login(browser(), "ada")
    assert (answer.status_code, "one more step" in answer.json()["message"]) == (401, True)


def test_the_form_and_json_share_a_lockout_by_address(browser):
    guesser = browser(address="127.0.0.2")
    assert {json_login(guesser, "guessed", "wrong").status_code for _ in range(5)} == {401}
    locked = json_login(guesser, "guessed")
    assert (locked.status_code, int(locked.headers["retry-after"]) > 0) == (429, True)
    assert alert(browser("guessed", address="127.0.0.2").page) == locked.json()["message"]
    assert me(browser("guessed", address="127.0.0.3"))


def test_airflows_token_route_has_a_lockout_by_address(product):
    script = """
from tests.servers.appbuilder_site import airflows_token_route as login
print(any(login("192.0.2.1", "john", "wrong") for _ in range(5)))
print(*(login(address, "john", "secret") for address in ("192.0.2.1", "192.0.2.2", "")))
"""
    assert in_its_folder(product, script).split() == ["False", "False", "True", "True"]


def test_the_json_login_takes_one_of_max_logins(product):
    script = """
from loginmod.checks.waiting import LoginLimit
from tests.servers.appbuilder_site import app

def log_in():
    body = {"username": "john", "password": "secret", "provider": "ldap"}
    return app.test_client().post("/api/v1/security/login", json=body).status_code

limit = app.extensions["loginmod"]._realm.login_limit = LoginLimit(1)
with limit.counting():
    print(log_in())
print(log_in())
"""
    assert in_its_folder(product, script).split() == ["503", "200"]


def test_an_outage_is_shown_as_one(browser, ldap):
    with ldap.stopped():
        assert browser("john").page.status_code == 503
        assert json_login(browser(), "john").status_code == 503
    for _ in range(8):
        wait_for(lambda: me(browser("john")), "both workers to try the directory again")


def test_the_products_own_form_starts_no_session(browser):
    script = browser()
    form = script.get("/login/", headers={"X-Requested-With": "XMLHttpRequest"})
    assert script.submit(form, username="john", password="secret").status_code == 405
    assert me(script) is None


def test_a_new_login_in_the_same_browser_maps_the_roles_again(browser, product, company):
    john = browser("john")
    pair = "u.id, r.id FROM ab_user u, ab_role r WHERE username='john' AND name='Admin'"
    execute(product.database, f"INSERT INTO ab_user_role (user_id, role_id) SELECT {pair}")
    assert "Admin" in me(john)["roles"]
    company.manager.revoke(*company.manager.sessions())
    assert john.sign_in("john", "secret", at="/me/").json()["roles"] == ["Viewer"]


def test_a_deleted_users_session_and_token_do_not_pass_to_the_next_with_that_id(browser, company):
    with AppBuilder(company.file, SETTINGS) as product:
        first, script = browser("sam", "local", at=product), browser(at=product)
        token = json_login(script, "sam", "local").json()["access_token"]
        execute(product.database, "DELETE FROM ab_user_role WHERE user_id = 2")
        execute(product.database, "DELETE FROM ab_user WHERE id = 2")
        assert "Admin" in me(browser("sam", at=product))["roles"]
        assert (me(first), works(script, token)) == (None, False)


def test_first_logins_at_once_on_each_database(browser, company, database_url):
    more = f"SQLALCHEMY_DATABASE_URI = {with_driver(database_url)!r}\n"
    more += "SESSION_OPTIONS = {'expire_on_commit': False}  # as in Airflow"
    with AppBuilder(company.file, SETTINGS + more) as product:
        scripts = [browser(at=product) for _ in range(4)]
        for name in ("john", "mary", "twice"):
            answers = in_parallel(lambda script, name=name: json_login(script, name), scripts)
            tokens = [each.json()["access_token"] for each in answers]
            assert all(works(scripts[0], each) for each in tokens)
            company.manager.revoke_user(name)
            assert not any(works(scripts[0], each) for each in tokens)


def test_a_lost_group_ends_the_session_and_the_next_login_has_fewer_roles(browser, ldap):
    mover = browser("mover")
    token = json_login(script := browser(), "mover").json()["access_token"]
    assert "Admin" in me(mover)["roles"]
    with ldap.admin() as admin:
        change = {"member": [("MODIFY_DELETE", [f"uid=mover,{PEOPLE}"])]}
        admin.modify(f"cn=admins,{GROUPS}", change)
    wait_for(lambda: not (me(mover) or works(script, token)), "the recheck", 20)
    assert me(browser("mover"))["roles"] == ["Viewer"]


def test_a_namesake_never_gets_another_persons_user(browser, product, company):
    first = browser("sam")
    assert (browser("sam", "local").page.status_code, len(company.manager.sessions())) == (403, 1)
    assert json_login(browser(), "sam", "local").json() == json_login(browser(), "sam", "x").json()
    assert "Admin" in me(first)["roles"]
    # The operator frees the name, and each of the two then has a user of their own.
    execute(product.database, "UPDATE ab_user SET username='s' WHERE username='sam'")
    assert me(browser("sam", "local"))["roles"] == ["Viewer"]


def test_the_products_own_administrator_is_not_the_directorys(browser, product):
    assert browser("admin").page.status_code == 403
    assert json_login(browser(), "admin", "own").status_code == 401
    assert "see adopt_users" in product.log.read_text()


def test_an_inactive_user_is_refused_and_leaves_no_session(browser, product, company):
    browser("leaver").get("/logout/")
    execute(product.database, "UPDATE ab_user SET active = 0 WHERE username = 'leaver'")
    assert (browser("leaver").page.status_code, company.manager.sessions()) == (403, [])


def test_a_logout_that_the_store_cannot_record_says_so(browser, company):
    john, state = browser("john"), f"sqlite:///{company.file.with_name('state.db')}"
    execute(state, "ALTER TABLE loginmod_records RENAME TO hidden")
    try:
        assert (me(john), john.get("/logout/").status_code) == (None, 503)
    finally:
        execute(state, "ALTER TABLE hidden RENAME TO loginmod_records")


def test_without_registration_only_existing_users_come_in_and_keep_their_roles(browser, company):
    settings = "AUTH_TYPE = AUTH_DB\nLOGINMOD['adopt_users'] = True"
    with AppBuilder(company.file, settings) as product:
        assert browser("john", at=product).page.status_code == 403
        assert me(browser("admin", at=product))["roles"] == ["Admin"]
        assert json_login(browser(at=product), "admin", provider="db").status_code == 200
        with contextlib.closing(sqlite3.connect(product.folder / "product.db")) as database:
            ((password,),) = database.execute("SELECT password FROM ab_user")
        assert password.startswith("scrypt:")


def test_with_supersets_sqlalchemy_and_groups_and_no_sign_up_page(browser, company):
    more = "AUTH_TYPE = AUTH_DB\nAUTH_GROUPS_SYNC_AT_LOGIN = AUTH_AUTO_CREATE_GROUPS = True"
    product = AppBuilder(company.file, SETTINGS + more)
    product.environment = {"PYTHONPATH": OldSQLAlchemy().path}
    with product:
        assert me(mary := browser("mary", at=product))["groups"] == ["admins", "staff"]
        assert mary.get("/register/form").status_code == 404
        company.manager.revoke_user("mary")
        assert me(mary) is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("del LOGINMOD", "the setting LOGINMOD: .*'security_file'"),
        ("LOGINMOD['domain'] = 'mian'", "mian"),
        ("LOGINMOD['adopt_users'] = 'no'", "'adopt_users' must be"),
        ("AUTH_TYPE = 4", "set AUTH_TYPE to"),
    ],
)
def test_a_mistake_in_the_settings_stops_the_start(company, settings, message):
    with pytest.raises(AssertionError, match=f"ConfigError: .*{message}"):
        AppBuilder(company.file, settings).__enter__()
