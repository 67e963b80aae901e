"""The cases for "The console" in docs/limits.md."""

import pytest

import loginmod
from loginmod.admin import Administration, DraftEntry
from tests.drills.limits.shared import FORM, padded, statuses
from tests.drills.limits.table import boundary, covers
from tests.passwords import LOCAL
from tests.support import outcome, typed
from tests.web.sites import form_of
from tests.web.test_console import CONSOLE, act


@covers("Refused logins that are kept")
def test_refusals(limits, manage, clock):
    (most, seconds), manager = limits, manage()
    admin, addresses = Administration(manager.security), []
    admin.record_refusals()
    for n in range(most + 1):
        addresses.append(f"192.0.2.{n}")
        outcome(manager.login, typed(password="wrong"), loginmod.Client(addresses[-1]))
    clock(seconds - 30)
    assert {each.ip for each in admin.refusals()} == set(addresses[1:])
    clock(31)
    assert admin.refusals() == []


@covers("The options of a draft's entry")
def test_draft_options(limit):
    boundary(lambda size: DraftEntry("password", options="#" * size), limit, f"limit of {limit:,}")


@pytest.fixture
def console(site):
    visitor = site("form", CONSOLE, directories=LOCAL)
    visitor.security.users().add("root", "secret", ["admins"])
    visitor.sign_in("root")
    return visitor


def searches(console, text):
    return "Nothing was searched" not in console.get("/console/users", params={"q": text}).text


@covers("A search for users")
def test_console_search(limit, console):
    assert [searches(console, "x" * size) for size in (limit, limit + 1)] == [True, False]


@covers("Words in a search for users")
def test_console_words(limit, console):
    assert [searches(console, "x " * size) for size in (limit, limit + 1)] == [True, False]


@covers("Users that a search shows at once from one directory")
def test_console_users(limit, console):
    for number in range(limit + 1):
        console.security.users().add(f"user{number}", None)
    assert console.get("/console/users?q=ser").text.count("<strong>user") == limit


@covers("The lifetime of a draft")
def test_draft_life(limit, console, clock):
    url, seen = console.submit(console.get("/console/draft"), **{"on-0": "on"}).url, []
    for seconds in (limit - 30, 31):
        clock(seconds)
        console.sign_in("root")
        seen.append(console.get(url).status_code)
    assert seen == [200, 400]


@covers("Groups of a user who is added")
def test_console_groups(limit, console):
    def send(size):
        return act(console, "add-user", name=f"u{size}", groups=",".join(map(str, range(size))))

    assert f"up to {limit} groups" in statuses(send, limit, 200, 400)


@covers("The body of a console form")
def test_console_body(limit, site):
    (visitor := site("form", {"plugin": "console", "options": {"roles": "staff"}})).sign_in()
    fields = form_of(visitor.get("/logout"))[1] | {"action": "unlock", "name": "john"}

    def send(size):
        return visitor.post("/console/users", content=padded(fields, size), headers=FORM)

    assert "over the limit" in statuses(send, limit, 303, 413)


@covers("Sessions on one page of the console")
def test_console_sessions(limit, console):
    for _ in range(limit):
        console.manager.login(typed("root"))
    page = console.get("/console/sessions").text
    others = [session for session in console.manager.sessions() if session.key in page]
    assert len(others) + page.count(">this session<") == limit


@covers("Refused logins on a user's page")
def test_console_refusals(limit, console):
    console.security.users().add("john", "secret")
    addresses = [f"192.0.2.{100 + n}" for n in range(limit + 1)]
    for address in addresses:
        outcome(console.manager.login, typed(password="wrong"), loginmod.Client(address))
    page = console.get("/console/users", params={"user": "john"}).text
    assert [address in page for address in addresses] == [False] + [True] * limit
