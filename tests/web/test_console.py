"""The console. The test in Chromium leaves screenshots in its folder."""

import html
import itertools
import re

import httpx
import pytest
from axe_playwright_python.sync_playwright import Axe

import loginmod
from loginmod import events
from loginmod.admin import Administration, refusals
from loginmod.console import pages
from tests.passwords import LOCAL
from tests.servers.process import free_port
from tests.support import enrol, outcome, typed
from tests.web.sites import Visitor, bearer, form_of, wsgi, wsgi_only

CONSOLE = {"plugin": "console", "options": {"roles": ["admins"]}}
PATHS = [f"/console{end}" for end in ("", "/health", "/draft", "/refusals", "/sessions", "/users")]
ACTIONS = {"end-session", "end-sessions", "unlock", "remove-totp", "remove-passkey", "revoke-token"}
ACTIONS |= {"add-user", "remove-user", "enable", "disable", "set-password", "grant", "revoke"}
MARKUP = "<img src=x onerror=alert(1)>"
APP = {"module": "totp", "options": {"allow_unenrolled": True}}


@pytest.fixture
def console(site):
    def console(*modules, **more):
        modules = [*modules, "password", "remember-me", "api-token", APP]
        chain = "form", "remember-me", "basic", "api-token", CONSOLE
        visitor = site(*chain, modules=modules, **{"directories": LOCAL} | more)
        visitor.users = visitor.security.users()
        visitor.users.add("root", "secret", ["admins"])
        visitor.users.add("john", "secret", ["staff"])
        visitor.acts = []
        visitor.manager.add_listener(visitor.acts.append, events.AdministratorActed)
        return visitor

    return console


def act(visitor, action, **fields):
    token = form_of(visitor.get("/logout"))[1]["csrf_token"]
    data = {"csrf_token": token, "action": action, "directory": "local"} | fields
    return visitor.post("/console/users", data=data, follow_redirects=True)


def test_an_administrator_signs_in_and_comes_back(console):
    visitor = console()
    assert visitor.sign_in("root", at="/console/users?q=j").url.raw_path == b"/console/users?q=j"
    assert {visitor.get(path).status_code for path in PATHS} == {200}
    assert visitor.get("/console?domain=none").status_code == 404


@wsgi_only
@pytest.mark.parametrize("who", ["nobody", "john", "old", "remembered", "acting", "basic", "token"])
def test_it_is_closed_to_everybody_else(console, clock, who):
    visitor = console(domain={"substitution": [{"who": "user:john", "may_become": "user:root"}]})
    token = form_of(visitor.get("/login"))[1]["csrf_token"]
    if who in ("john", "old", "remembered", "acting"):
        visitor.sign_in("john" if who in ("john", "acting") else "root", rememberme="true")
    if who == "old":
        clock(901)
    elif who == "remembered":
        visitor.restart()
    elif who == "acting":
        visitor.manager.substitute_user(visitor.manager.sessions()[0], "root")
    elif who == "basic":
        visitor.auth = "root", "secret"
    elif who == "token":
        visitor.headers.update(bearer(visitor.security.tokens().create("root").token))
    data = {"csrf_token": token, "action": "disable", "directory": "local", "name": "john"}
    answers = [visitor.open(path) for path in PATHS]
    answers.append(visitor.post("/console/users", data=data, follow_redirects=True))
    assert all(each.status_code in (401, 403) or each.url.path == "/login" for each in answers)
    assert visitor.users.get("john").enabled


def test_roles_have_no_default(stack):
    with pytest.raises(loginmod.ConfigError, match="roles"):
        stack("password", web={"chain": ["form", "console"]})


@wsgi_only
def test_every_action_needs_its_token_and_names_who_did_it(console):
    (visitor := console()).sign_in("root")
    manager, users = visitor.manager, visitor.users
    assert act(visitor, "disable", name="john", csrf_token="x").status_code == 403
    act(visitor, "end-session", key=manager.login(typed()).key)
    assert manager.sessions("john") == []
    manager.login(typed())
    act(visitor, "end-sessions", name="john")
    assert manager.sessions("john") == []
    assert [outcome(manager.login, typed(password="x")) for _ in range(6)][
        -1
    ] == "AccountLockedError"
    act(visitor, "unlock", name="john")
    enrol(visitor.security)
    act(visitor, "remove-totp", name="john")
    assert outcome(manager.login, typed()) == "ok"
    act(visitor, "add-user", name="mary", password="first")
    act(visitor, "set-password", name="mary", password="second")
    act(visitor, "grant", name="mary", group="a")
    act(visitor, "disable", name="mary")
    assert outcome(manager.login, typed("mary", "second")) == "AccountDisabledError"
    act(visitor, "enable", name="mary")
    assert manager.login(typed("mary", "second")).identity.roles == {"a"}
    act(visitor, "revoke", name="mary", group="member:/a")
    assert act(visitor, "remove-user", name="mary").status_code == 400
    act(visitor, "remove-user", name="mary", sure="on")
    assert "mary" not in users
    act(visitor, "revoke-token", name="john", id=visitor.security.tokens().create("john").id)
    assert {each.action for each in visitor.acts} == ACTIONS - {"remove-passkey"}
    assert {each.identity.user_id for each in visitor.acts} == {"root"}
    assert "second" not in repr([each.target for each in visitor.acts])


@wsgi_only
@pytest.mark.parametrize(
    "fields", [{}, {"name": "ghost", "key": "\0", "address": "x", "group": "/"}]
)
def test_a_mistake_changes_nothing(console, fields):
    (visitor := console()).sign_in("root")
    mistakes = ACTIONS - ({"add-user", "end-sessions"} if fields else set())
    assert {
        act(visitor, action, **fields).status_code for action in [*mistakes, "create-link", "x"]
    } == {400}
    assert visitor.acts == []


@wsgi_only
def test_refusals_are_explained_but_an_unknown_name_is_kept_nowhere(console):
    visitor = console()
    outcome(visitor.manager.login, typed("john", "wrong-one"))
    outcome(visitor.manager.login, typed("Hunter2", "wrong-one"))
    page = html.unescape(visitor.sign_in("root", at="/console/refusals").text)
    assert "wrong password for 'john'" in page
    assert "no directory knows this name" in page
    store = visitor.security.store
    kept = "".join(store.read("refusal", key) for key in store.keys("refusal"))
    assert not re.search("(?i)hunter2|wrong-one", page + kept)


def test_refusals_are_shared_and_bounded(manage, store_options, monkeypatch):
    monkeypatch.setattr(refusals, "MAX_REFUSALS", 3)
    first, second = (manage(store=store_options) for _ in "12")
    reader = Administration((second if first.security.store.shared else first).security)
    Administration(first.security).record_refusals()
    for number in range(5):
        outcome(first.login, typed(password="x"), loginmod.Client(f"192.0.2.{number}"))
    assert [each.ip[-1] for each in reader.refusals()] == ["4", "3", "2"]
    assert reader.refusals()[0].trace[0].result == "failed"


@wsgi_only
def test_paging_reaches_every_session_and_user_once(console, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_SIZE", 2)
    (visitor := console()).sign_in("root")
    for name in ("j_a", "J_b", "j_c"):
        visitor.users.add(name, None)
        visitor.manager.login(typed())

    def names(url):
        page = visitor.get(url).text
        more = re.search(r'href="([^"]*)">Next page', page)
        found = re.findall(r"<strong>(.*?)</strong></a>", page)
        return found + (names(html.unescape(more[1])) if more else [])

    assert sorted(names("/console/sessions")) == ["john"] * 3 + ["root"]
    assert names("/console/sessions?q=JOHN") == ["john"] * 3
    assert names("/console/users?q=J_") == ["j_a", "J_b", "j_c"]


def test_users_are_searched_on_every_database(stack, database_url):
    users = stack("password", directories={"d": {"type": "sql", "url": database_url}}).users()
    for name in ("a%b", "Ab", "ac", "b"):
        users.add(name, None)
    assert [each.user_id for each in users.search("a%")] == ["a%b"]
    assert [each.user_id for each in users.search("A", after="AB", limit=5)] == ["ac"]


@wsgi_only
def test_health_names_what_is_down_and_no_page_has_a_secret(console):
    down = {"type": "ldap", "urls": [f"ldaps://127.0.0.1:{free_port()}"], "user_base": "dc=a"}
    down |= {"bind_dn": "cn=a", "bind_password": "hunter2"}
    client = {"module": "trusted-client", "options": {"secret": "hunter2"}}
    visitor = console(client, directories=LOCAL | {"company": down}, domain={"directory": "local"})
    assert "failed at TCP" in visitor.sign_in("root", at="/console/health").text
    assert not [path for path in PATHS if "hunter2" in visitor.get(path).text]


@wsgi_only
def test_json_is_no_way_round_the_token(console):
    (visitor := console()).sign_in("root")
    data = {"action": "disable", "directory": "local", "name": "john"}
    assert visitor.post("/console/users", json=data).status_code == 403
    assert visitor.users.get("john").enabled


@wsgi_only
def test_odd_input_gets_a_message(console):
    (visitor := console()).sign_in("root")
    for text in ("\0", "x" * 300, "\ufdfa" * 256, "\u0301", "a/b:c"):
        for path, name in itertools.product(PATHS[2:], ("q", "after", "user", "draft")):
            status = visitor.get(path, params={name: text}).status_code
            assert status == (400 if path.endswith(name) else 200), (path, name, text)
        assert visitor.get("/console/users", params={"directory": f"a{text}"}).status_code == 400
    assert "Ways in" in visitor.get("/console/").text
    for path in ("/console//users", "/console/users/", "/console/users;x"):
        assert visitor.get(path).status_code < 500, path
    fields = form_of(visitor.get("/console/draft"))[1]
    fields["draft"] = fields["draft"][:-1] + r', {"module": "totp", "options": "\ud800"}]'
    assert visitor.post("/console/draft", data=fields, follow_redirects=True).status_code == 400


@wsgi_only
def test_a_name_to_unlock_is_checked_before_it_goes_into_an_event(console):
    (visitor := console()).sign_in("root")
    for name in ("a\nb", "x" * 5000):
        assert act(visitor, "unlock", name=name).status_code == 400
    assert visitor.acts == []


def test_a_directory_that_crashes_does_not_lose_or_change_a_refusal(manage, monkeypatch):
    manager = manage()
    (admin := Administration(manager.security)).record_refusals()
    directory = manager.security.directory(manager.security.directory_names[0])
    monkeypatch.setattr(type(directory), "can_look_up", lambda self: 1 / 0)
    assert outcome(manager.login, typed("Hunter2", "x")) == "BadCredentialsError"
    assert [each.username for each in admin.refusals()] == [None]


def test_a_lock_can_be_lifted_in_any_domain(load):
    domains = {name: {"modules": ["password"]} for name in "ab"}
    web = {"domain": "b", "chain": ["form", CONSOLE]}
    security = load(f"directories: {LOCAL}\ndomains: {domains}\nweb: {web}")
    security.users().add("root", "secret", ["admins"])
    transport = httpx.WSGITransport(loginmod.web.WSGIMiddleware(wsgi, security))
    with Visitor("http://localhost", transport=transport) as visitor:
        page = visitor.sign_in("root", at="/console/refusals").text
        assert 'href="/console/refusals?domain=b"' in page
        assert {visitor.get(f"{path}?domain=b").status_code for path in PATHS} == {200}


@wsgi_only
@pytest.mark.parametrize(("width", "scheme"), [(1100, "light"), (360, "dark")])
def test_in_a_browser(console, host, chromium, tmp_path, width, scheme):
    visitor = console(title="Example")
    visitor.users.add(MARKUP, "secret", [MARKUP])
    visitor.manager.login(typed(MARKUP))
    outcome(visitor.manager.login, typed(MARKUP, "wrong"))
    page = chromium.new_page(viewport={"width": width, "height": 700}, color_scheme=scheme)

    def sees(name):
        page.wait_for_load_state()
        results = Axe().run(page)
        assert results.violations_count == 0, results.generate_report()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("img, script").count() == 0
        page.screenshot(path=tmp_path / f"{name}.png", full_page=True)

    def presses(role, name):
        with page.expect_navigation():
            page.get_by_role(role, name=name).first.press("Enter")

    page.goto(f"{host.url}/console")
    page.get_by_label("User name").fill("root")
    page.get_by_label("Password").fill("secret")
    presses("button", "Sign in")
    for title in ("Flow", "Health", "Refusals", "Sessions", "Users"):
        presses("link", title)
        sees(title)
    presses("link", MARKUP)
    sees("User")
    presses("link", "Draft")
    page.get_by_label("Flag of entry 1").select_option("sufficient")
    page.get_by_label("A built-in module to add").select_option("anonymous")
    presses("button", "Add")
    presses("button", "Up: entry 5")
    sees("Draft")
    assert "New way in, with anonymous credentials" in page.inner_text("main")
    assert "flag: sufficient" in page.inner_text("pre")
