"""The console with two accounts of one name, a removed administrator and a module that is down."""

import pytest

from loginmod import events
from loginmod.admin.help_desk import HelpDesk
from loginmod.directories.sql.directory import SqlDirectory
from tests.namesakes import APP, EITHER, TOKENS, TWO, add_sams
from tests.servers.sql import execute
from tests.support import enrol, outcome, people, typed
from tests.web.sites import form_of, wsgi_only
from tests.web.test_console import CONSOLE, act

pytestmark = wsgi_only


@pytest.fixture
def root(site):
    """The signed-in administrator of two directories, which each have a sam with an app."""
    root = site("form", CONSOLE, modules=[TOKENS, {"stack": EITHER}, APP], directories=TWO)
    add_sams(root.security)
    for name in TWO:
        enrol(root.security, root.security.directory(name).require("sam"))
    root.users = root.security.users("local")
    root.users.add("root", "secret", ["admins"])
    root.sign_in("root")
    return root


def test_only_the_sam_who_is_shown_loses_the_app(root, host, chromium, tmp_path):
    page = chromium.new_page(viewport={"width": 900, "height": 700})
    page.goto(f"{host.url}/console/users?user=sam&directory=company")
    page.get_by_label("User name").fill("root")
    page.get_by_label("Password").fill("secret")
    page.get_by_role("button", name="Sign in").click()
    page.get_by_role("link", name="local").click()
    page.get_by_role("button", name="Remove the authenticator app").wait_for()
    page.screenshot(path=tmp_path / "namesake.png", full_page=True)
    for button in ("Remove the authenticator app", "Remove it"):
        with page.expect_navigation():
            page.get_by_role("button", name=button).click()
    results = [outcome(root.manager.login, typed("sam", name)) for name in TWO]
    assert results == ["ok", "CodeRequiredError"]


def test_a_second_click_does_not_go_on_to_the_other_sam(root):
    assert [act(root, "remove-totp", name="sam").status_code for _ in range(2)] == [200, 400]
    assert outcome(root.manager.login, typed("sam", "company")) == "CodeRequiredError"


def test_a_removed_administrator_cannot_give_the_group_back(root):
    root.users.add("eve", "secret", ["admins"])
    (eve := root.another()).sign_in("eve")
    assert eve.get("/console").status_code == 200
    act(root, "revoke", name="eve", group="admins")
    assert eve.open("/console").url.path == "/login"
    eve.sign_in("eve")
    assert act(eve, "grant", name="eve", group="admins").status_code == 403
    assert root.users.get("eve").memberships == set()


def test_the_event_names_the_administrator(root):
    heard = []
    for kind in (events.AccountChanged, events.FactorRemoved):
        root.manager.add_listener(heard.append, kind)
    for action in ("remove-totp", "disable", "remove-user"):
        assert act(root, action, name="sam", sure="on").status_code == 200
    seen = [(e.actor.user_id, e.identity.user_id, e.identity.directory, e.client.ip) for e in heard]
    assert seen == [("root", "sam", "local", "127.0.0.1")] * 3


def test_the_page_says_what_is_owed(root, tmp_path):
    root.security.tokens().create("root")
    execute(f"sqlite:///{tmp_path}/tokens.db", "DROP TABLE loginmod_api_tokens")
    page = act(root, "disable", name="sam")
    assert (page.status_code, "is disabled, but the rest is owed" in page.text) == (503, True)
    assert not root.users.get("sam").enabled


def test_a_name_that_matches_nothing_says_so(root):
    assert "No account was found" in act(root, "end-sessions", name="sma", directory="").text


def test_the_users_page_opens_and_says_what_is_owed_without_the_factors(root, tmp_path):
    execute(f"sqlite:///{tmp_path}/totp.db", "DROP TABLE loginmod_totp")
    page = root.get("/console/users?user=sam&directory=local")
    assert "This page is incomplete" in page.text
    fields = {"action": "remove-user", "name": "sam", "directory": "local", "sure": "on"}
    token = form_of(root.get("/logout"))[1]["csrf_token"]
    page = root.post(page.url, data=fields | {"csrf_token": token})
    assert (page.status_code, "but the rest is owed" in page.text) == (503, True)


def test_an_outage_is_not_reported_as_an_unknown_name(root, tmp_path):
    execute(f"sqlite:///{tmp_path}/company.db", "ALTER TABLE loginmod_users RENAME TO away")
    assert "End sessions and tokens" in root.get("/console/users?user=ann").text
    page = act(root, "end-sessions", name="ann", directory="")
    assert (page.status_code, "it may be a login name" in page.text) == (503, True)


def test_a_namesake_who_cannot_be_looked_up_is_found_by_their_app(root, monkeypatch):
    monkeypatch.setattr(SqlDirectory, "can_look_up", lambda self: self.name == "local")
    assert "directory=company" in root.get("/console/users?user=sam&directory=local").text
    act(root, "remove-totp", name="sam", directory="company")
    results = [outcome(root.manager.login, typed("sam", name)) for name in TWO]
    assert results == ["CodeRequiredError", "ok"]


def test_a_user_can_be_disabled_while_another_directory_is_down(root, tmp_path):
    root.users.add("ann", "secret")
    execute(f"sqlite:///{tmp_path}/company.db", "ALTER TABLE loginmod_users RENAME TO away")
    assert "Disable the account" in root.get("/console/users?user=ann&directory=local").text


def test_a_new_user_does_not_hide_a_namesake_unasked(site):
    either = {"one_of": [{"module": "password", "options": {"directory": name}} for name in TWO]}
    root = site("form", CONSOLE, modules=[either], directories=TWO)
    for name in ("boss", "jane"):
        root.security.users("company").add(name, "secret", ["admins"])
    page = root.sign_in("boss", at="/console/users")
    fields = {"button": "add-user", "directory": "local"}
    assert "your own name" in root.submit(page, name="Boss", sure="on", **fields).text
    asked = root.submit(page, name="jane", **fields)
    assert (asked.status_code, outcome(root.manager.login, typed("jane"))) == (400, "ok")
    assert "all the same" in asked.text
    root.submit(asked, name="jane", sure="on", **fields)
    assert "asks local first" in root.get("/console/users?user=jane&directory=company").text
    assert outcome(root.manager.login, typed("jane")) == "BadCredentialsError"


def test_nor_while_the_other_directory_cannot_be_asked(root, tmp_path):
    execute(f"sqlite:///{tmp_path}/company.db", "ALTER TABLE loginmod_users RENAME TO away")
    assert "may be in use elsewhere" in act(root, "add-user", name="jane", ask="1").text
    assert "jane" not in root.users


def test_the_app_in_a_second_table_is_the_one_that_goes(site):
    apps = [APP | {"options": APP["options"] | {"url": f"sqlite:///{name}.db"}} for name in "ab"]
    root = site(
        "form",
        CONSOLE | {"options": {"roles": "staff"}},
        modules=["password", *apps],
        directories=people(mary=[]),
    )
    tables = [entry.options.enrolments for entry in root.security._domain("main").entries[1:]]
    mary = root.security.directory("people").require("mary")
    for table in tables:
        table.enrol(mary, "test")
    root.sign_in()
    second = HelpDesk(root.security).person("mary").items[1]
    act(root, "remove-totp", name="mary", directory="people", id=second.id)
    assert [len(table.find(mary)) for table in tables] == [1, 0]
