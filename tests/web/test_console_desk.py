"""The console as a help desk uses it: what it claims, asks, refuses and says in an outage."""

import html
import json
import re

import pytest

import loginmod
from loginmod import events
from tests.authenticator import ORIGIN, Authenticator
from tests.passwords import LOCAL, NEW
from tests.servers.sql import execute
from tests.support import DATA, enrol, outcome, typed
from tests.web import sites
from tests.web.sites import alert, form_of, wsgi_only
from tests.web.test_console import CONSOLE, act

pytestmark = wsgi_only
JOHN = "/console/users?user=john"
STORE = {"url": "sqlite:///state.db"}


@pytest.fixture
def desk(load, host, visitor):
    """The signed-in root of the domains shop and portal, of which the second is the site's."""

    def desk(*modules, checks=(), **top):
        portal = {"modules": ["password", "api-token", *modules], "checks": list(checks)}
        web = {"domain": "portal", "public_url": host.url}
        web["chain"] = ["form", "password-link", CONSOLE]
        config = {"directories": LOCAL, "web": web, **top}
        security = load(
            str(config | {"domains": {"shop": {"modules": ["password"]}, "portal": portal}})
        )
        host.app = loginmod.web.WSGIMiddleware(sites.wsgi, security)
        root = visitor(host.url)
        root.security, root.users, root.acts = security, security.users(), []
        root.another = lambda **more: visitor(host.url, **more)
        root.users.add("root", "secret", ["admins"])
        root.users.add("john", "secret", ["staff"])
        root.shop, root.portal = (
            loginmod.AuthenticationManager(security, name) for name in ("shop", "portal")
        )
        root.portal.add_listener(root.acts.append, events.AdministratorActed)
        root.sign_in("root")
        return root

    return desk


def notice(page):
    found = re.search(r'role="status">(.*?)</p>', page.text)
    return found and html.unescape(found[1])


def press(root, button, at=JOHN, **fields):
    return root.submit(root.get(at), button=button, **fields)


def lock(manager):
    for _ in range(5):
        outcome(manager.login, typed(password="x"))


STAFF_APP = {"module": "totp", "when": {"user": "role:staff"}}


def test_it_acts_in_every_domain_and_counts(desk):
    root = desk()
    for manager in (root.shop, root.shop, root.portal):
        manager.login(typed())
    root.security.tokens("portal").create("john")
    for manager in (root.shop, root.portal):
        lock(manager)
    assert root.get(JOHN).text.count("Locked in") == 2
    assert notice(press(root, "Lift locks")) == "Lifted 2 locks (portal: 1, shop: 1) on john."
    asked = press(root, "End sessions")
    assert ("3 sessions and 1 token" in asked.text, len(root.shop.sessions())) == (True, 2)
    assert notice(root.submit(asked)) == (
        "Ended 3 sessions (portal: 1, shop: 2) and 1 token of john."
    )
    assert [outcome(each.login, typed()) for each in (root.shop, root.portal)] == ["ok"] * 2


def test_a_chosen_domain_is_the_only_one(desk):
    root = desk()
    for manager in (root.shop, root.portal):
        manager.login(typed())
    root.submit(press(root, "End sessions", f"{JOHN}&domain=shop"))
    assert [len(each.sessions("john")) for each in (root.shop, root.portal)] == [0, 1]
    assert "Modules of portal" in root.get("/console/draft").text


@pytest.mark.parametrize(
    ("action", "fields", "text"),
    [
        ("unlock", {"name": "john"}, "There was no lock on john to lift in portal and shop."),
        ("unlock", {"address": "192.0.2.7"}, "There was no lock on 192.0.2.7"),
        ("end-sessions", {"name": "john"}, "john had no session or token to end"),
        ("unlock", {"name": "ghost", "directory": ""}, "No account was found"),
        ("end-sessions", {"name": "ghost"}, "No account was found"),
        ("enable", {"name": "john"}, "john was enabled already."),
        ("grant", {"name": "john", "group": "staff"}, "john was in member:/staff already."),
    ],
)
def test_it_claims_nothing_that_did_not_happen(desk, action, fields, text):
    root = desk()
    assert (notice(act(root, action, **fields))[: len(text)], root.acts) == (text, [])


def test_a_result_is_told_once_and_no_address_can_claim_one(desk):
    root = desk()
    lock(root.portal)
    page = root.click_twice(root.get(JOHN), button="Lift locks")
    assert (notice(page), len(root.acts)) == ("Lifted 1 lock (portal: 1) on john.", 1)
    assert [notice(root.get(url)) for url in (page.url, f"{JOHN}&done=unlock")] == [None, None]


@pytest.mark.parametrize(
    "button",
    [
        "Disable the",
        "Remove the account",
        "the group member",
        "Remove the auth",
        "Revoke",
        "End sess",
    ],
)
def test_what_destroys_is_confirmed_first(desk, button):
    root = desk(STAFF_APP | {"options": {"allow_unenrolled": True}})
    root.portal.login(typed())
    enrol(root.security, domain="portal")
    root.security.tokens("portal").create("john")
    before = re.findall(r"<(?:h2|button).*", root.get(JOHN).text)
    asked = press(root, button)
    assert (re.findall(r"<(?:h2|button).*", root.get(JOHN).text), root.acts) == (before, [])
    done = root.click_twice(asked)
    assert (done.status_code, bool(notice(done)), len(root.acts)) == (200, True, 1)


@pytest.mark.parametrize(
    ("action", "fields"),
    [
        ("disable", {}),
        ("remove-user", {"sure": "on"}),
        ("revoke", {"group": "admins"}),
        ("remove-totp", {}),
        ("set-password", {"password": NEW, "must_change": "on"}),
        ("grant", {"group": "leavers"}),
    ],
)
def test_you_cannot_remove_your_own_access(desk, action, fields):
    checks = [{"check": "access", "options": {"deny": ["role:leavers"]}}]
    root = desk({"module": "totp", "options": {"allow_unenrolled": True}}, checks=checks)
    enrol(root.security, "root", domain="portal")
    assert "could lock you out" in alert(act(root, action, name=" ROOT", **fields))
    assert outcome(root.portal.login, typed("root")) == "CodeRequiredError"
    assert not re.search("Disable the|>Remove", root.get("/console/users?user=root").text)


def test_a_lost_phone_warns_and_offers_to_end_the_sessions(desk):
    root = desk(STAFF_APP)
    enrol(root.security, domain="portal")
    root.shop.login(typed())
    asked = press(root, "Remove the authenticator app")
    assert "nobody can enrol" in asked.text
    assert re.search(r'name="end_sessions" checked> .* 1 session', asked.text)
    done = root.submit(asked, end_sessions="on")
    assert "app of john. Ended 1 session (shop: 1)" in notice(done)
    assert ("second factor is missing" in done.text, root.shop.sessions()) == (True, [])


def test_one_passkey_of_two_is_removed(desk):
    options = {"origins": ORIGIN, "allow_unenrolled": True}
    root = desk({"module": "passkey", "options": options})
    keys, john = root.security.passkeys("portal"), root.security.directory("local").require("john")
    for name in ("Phone", "Key"):
        Authenticator().register(keys, john, name)
    asked = press(root, "Phone")
    assert "Warning" not in asked.text
    root.submit(asked)
    assert [each.name for each in keys.list("john")] == ["Key"]


def test_must_change_is_warned_of_before_and_after_and_a_link_mends_it(desk):
    root = desk()
    assert "lacks change_expired" in root.get(JOHN).text
    page = press(root, "Set the password", password="temporary", must_change="on")
    assert re.search('(?s)id="obstacles".{0,200}must be changed', page.text)
    shown = root.submit(page, button="Create a reset link")
    root.security.passwords("portal").use_link(re.search(r"http\S+#[\w-]+", shown.text)[0], NEW)
    assert outcome(root.portal.login, typed("john", NEW)) == "ok"
    assert "Nothing on this page keeps john" in root.get(JOHN).text


def test_a_group_that_locks_somebody_out_is_confirmed(desk):
    root = desk({"module": "totp", "when": {"user": "role:finance"}})
    assert "from their next login" in notice(press(root, "Add to the group", group="sales"))
    assert "nobody can enrol" in press(root, "Add to the group", group="finance").text
    assert len(root.users.get("john").memberships) == 2


def test_a_new_user_gets_groups_and_an_invitation_and_a_mistake_keeps_the_form(desk):
    root = desk()
    fields = {"groups": "staff, manager:/sales", "at": "/console/users"}
    page = press(root, "add-user", name="john", password="hunter2", **fields)
    assert ('value="staff, manager:/sales"' in page.text, "hunter2" in page.text) == (True, False)
    page = press(root, "add-user", name="mary", **fields)
    assert notice(page) == "Added mary, in manager:/sales, member:/staff."
    assert "within 3 days" in root.submit(page, button="Create an invitation link").text


def test_an_old_form_and_an_old_login_behave_as_on_the_account_page(desk, clock):
    root = desk()
    page = press(root, "Disable the", csrf_token="old")
    assert (page.status_code, "Disable the account" in page.text) == (403, True)
    asked = press(root, "Disable the")
    clock(901)
    page = root.submit(root.submit(asked), username="root", password="secret")
    assert ("was not done" in alert(page), page.url.query) == (True, b"user=john")
    assert root.users.get("john").enabled


@pytest.mark.parametrize("path", ["/console/users", JOHN, "/console/sessions?q=john"])
def test_without_the_user_database_the_menu_stays_and_the_page_says_which(desk, tmp_path, path):
    root = desk()
    execute(f"sqlite:///{tmp_path}/users.db", "DROP TABLE loginmod_users")
    page = html.unescape(root.get(path).text)
    assert ('href="/console/health"' in page, "Sign-in is unavailable" in page) == (True, False)
    assert "sessions" in path or "directory 'local'" in page
    assert "Nothing was changed: directory 'local'" in alert(act(root, "disable", name="john"))


def test_without_the_store_it_points_to_the_command(desk, tmp_path):
    root = desk(store=STORE)
    asked = press(root, "Disable the")
    execute(f"sqlite:///{tmp_path}/state.db", "DROP TABLE loginmod_records")
    pages = [root.get("/console"), root.another().get(JOHN), root.submit(asked)]
    assert {(p.status_code, "loginmod check --connect" in p.text) for p in pages} == {(503, True)}
    assert ("Nothing was changed" in pages[2].text, "state.db" in pages[0].text) == (True, False)


def draft_fields(page):
    """What a browser would send, but for the selects, whose values the hidden field has too."""
    return dict.fromkeys(re.findall(r'name="(on-\d+)"[^>]* checked', page.text), "on")


def edit(root, page, **fields):
    return root.submit(page, **draft_fields(page) | fields)


def test_a_draft_survives_back_and_a_step_up_and_can_be_downloaded(desk, clock):
    root = desk()
    first = edit(root, root.get("/console/draft"), press="add", module="totp")
    assert ("Stricter" in first.text, "New way in" in first.text) == (True, False)
    assert "has not enrolled" in first.text
    clock(901)
    login = edit(root, first, **{"user-2": "role:a, /b, c", "outside-2": "10.0.0.0/8 ::1"})
    second = root.submit(login, username="root", password="secret")
    assert "totp when role:a or *:/b, c and outside 10.0.0.0/8, ::1/128" in second.text
    assert ("totp when" in root.get(first.url).text, alert(second)) == (False, None)
    clock(86400)
    root.sign_in("root")
    assert "no longer kept" in alert(root.get(first.url))


def test_the_download_is_the_diff_and_a_long_stack_fits_the_form(site):
    groups = [{"module": "add-groups", "options": {"groups": [f"g{n}"]}} for n in range(98)]
    root = site("form", CONSOLE | {"options": {"roles": "staff"}}, modules=["password", *groups])
    page = root.sign_in(at="/console/draft")
    empty = {f"{part}-{n}": "" for n in range(99) for part in ("user", "outside")}
    page = edit(root, page, press="add", module="anonymous", **empty)
    file = root.get(html.unescape(re.search(r'href="([^"]*)">Download', page.text)[1]))
    assert file.headers["content-disposition"] == 'attachment; filename="main.diff"'
    assert file.text == html.unescape(re.search("(?s)<pre.*?>(.*)</pre>", page.text)[1])
    assert root.another().get(file.url).status_code == 303


def test_a_draft_is_not_kept_for_anybody_else(desk):
    root = desk()
    action, fields = form_of(root.get("/console/draft"))
    (john := root.another()).sign_in()
    fields |= form_of(john.get("/logout"))[1]
    assert john.post(action, data=fields).status_code == 403
    assert list(root.security.store.keys("draft-v1")) == []


def test_your_own_password_is_typed_twice(desk):
    root, page = desk(), "/console/users?user=root"
    assert "twice" in alert(press(root, "Set the password", page, password=NEW, repeat="typo"))
    press(root, "Set the password", page, password=NEW, repeat=NEW)
    assert outcome(root.portal.login, typed("root", NEW)) == "ok"


def test_an_old_confirmation_does_not_hit_a_replacement(desk):
    root = desk(STAFF_APP)
    enrol(root.security, domain="portal")
    app, account = press(root, "Remove the auth"), press(root, "Remove the account")
    root.twin().submit(press(root, "Remove the auth"))
    enrol(root.security, domain="portal")
    assert "no such second factor" in alert(root.submit(app))
    root.users.remove("john")
    root.users.add("john", None)
    assert ("replaced" in alert(root.submit(account)), "john" in root.users) == (True, True)


def test_a_person_is_shown_while_their_database_is_unreadable(desk, tmp_path):
    root = desk()
    root.shop.login(typed())
    (tmp_path / "users.db").write_bytes(b"damaged" * 10000)
    for name in ("users.db-wal", "users.db-shm"):
        (tmp_path / name).unlink(missing_ok=True)
    page = root.get(f"{JOHN}&directory=local&domain=shop")
    assert (page.status_code, "This page is incomplete" in page.text) == (200, True)
    done = root.submit(root.submit(page, button="End sessions"))
    assert ("have ended, but the rest is owed" in alert(done), root.shop.sessions()) == (True, [])


def test_a_stored_draft_still_opens(desk):
    root, sample = desk(), json.loads((DATA / "draft-v1.json").read_text())
    for kind, key, text in sample["records"]:
        root.security.store.put(kind, key, loginmod.Record.decode(text))
    page = root.get("/console/draft", params={"draft": sample["id"]})
    assert "totp when role:admins and outside 192.0.2.0/24" in page.text
    assert "issuer: Example" in page.text


def test_a_draft_with_a_mistake_still_shows_its_groups(desk):
    root = desk({"stack": [STAFF_APP]})
    page = edit(root, root.get("/console/draft"), **{"outside-0": "nowhere"})
    assert ("the condition of password" in alert(page), "role:staff" in page.text) == (True, True)
