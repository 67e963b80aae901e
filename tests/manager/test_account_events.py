"""Every change to an account fires an event that says who made it, and when."""

import time

import pytest

import loginmod
from loginmod import events
from loginmod.admin import Administration
from tests.namesakes import APP, TOKENS
from tests.own_modules import own
from tests.passwords import LOCAL, NEW, question
from tests.support import enrol, outcome, typed

WEB = {"public_url": "https://example.org", "chain": ["form", "password-link"]}
CHANGES = {
    "add-user": lambda manager, users: users.add("zoe", None),
    "remove-user": lambda manager, users: users.remove("JOHN"),
    "enable": lambda manager, users: users.set_enabled("john", True),
    "disable": lambda manager, users: users.set_enabled("john", False),
    "set-password": lambda manager, users: users.set_password("john", NEW),
    "grant": lambda manager, users: users.grant("john", "admins"),
    "revoke": lambda manager, users: users.revoke("john", "staff"),
    "end-sessions": lambda manager, users: manager.revoke_user("john"),
    "unlock": lambda manager, users: manager.unlock("john"),
    "create-link": lambda manager, users: manager.security.passwords().create_link("john"),
}


@pytest.fixture
def manager(manage):
    acting = [{"who": "user:root", "may_become": "user:john"}]
    manager = manage(TOKENS, "password", APP, directories=LOCAL, web=WEB, substitution=acting)
    manager.users, manager.heard = manager.security.users(), []
    manager.users.add("john", "secret", ["staff"])
    manager.users.add("root", "secret")
    for kind in (events.AccountChanged, events.TokenEvent, events.FactorEvent):
        manager.add_listener(manager.heard.append, kind)
    return manager


@pytest.mark.parametrize("action", CHANGES)
def test_a_programs_change(manager, action):
    began = time.time()
    CHANGES[action](manager, manager.users)
    [event] = manager.heard
    assert (event.action, event.via, event.actor) == (action, "system", None)
    name = "zoe" if action == "add-user" else "john"
    assert (event.identity.user_id, event.identity.directory) == (name, "local")
    assert began <= event.time <= time.time()
    assert NEW not in repr(event)


@pytest.mark.parametrize("action", CHANGES)
def test_a_change_in_a_session_names_the_user_who_signed_in(manager, action):
    session = manager.substitute_user(manager.login(typed("root")), "john")
    with loginmod.use_session(session):
        CHANGES[action](manager, manager.users)
    [event] = manager.heard
    assert (event.actor.user_id, event.via, event.login_id) == ("root", "password", session.key)
    assert event.session.id is None


def test_tokens_and_factors_fire_from_python_too(manager):
    tokens = manager.security.tokens()
    tokens.revoke(tokens.create("john").id)
    enrol(manager.security)
    Administration(manager.security).remove_factors("main", "john", "totp")
    kinds = [events.TokenCreated, events.TokenRevoked, events.FactorRemoved]
    assert [type(event) for event in manager.heard] == kinds


def test_a_change_that_is_not_made_fires_nothing(manager):
    manager.users.grant("john", "staff")
    for call in (
        lambda: manager.users.add("john", None),
        lambda: manager.users.remove("nobody"),
        lambda: manager.users.revoke("john", "staff", "admins"),
    ):
        with pytest.raises(LookupError):
            call()
    assert manager.heard == []


def test_a_listener_that_crashes_cannot_stop_a_change(manager):
    session = manager.login(typed())
    manager.add_listener(lambda event: 1 / 0, events.AccountChanged)
    manager.users.set_enabled("john", False)
    assert (manager.session(session.id), len(manager.heard)) == (None, 1)


def test_every_domain_hears_of_a_change_to_the_directory(load):
    domains = {name: {"modules": ["password"]} for name in ("shop", "wiki")}
    security, heard = load({"directories": LOCAL, "domains": domains}), []
    for name in domains:
        loginmod.AuthenticationManager(security, name).add_listener(heard.append)
    security.users().add("john", None, ["staff"])
    assert [(each.domain, each.detail) for each in heard] == [
        (name, "member:/staff") for name in domains
    ]


def test_one_login_id_leads_from_the_first_event_to_the_logout(manage):
    manager, heard = manage("password", own("HurriedPin")), []
    manager.add_listener(heard.append)
    ticket = question(manager).ticket
    assert outcome(manager.resume, ticket, {"pin": "0"}) == "WrongAnswerError"
    manager.logout(session := manager.resume(ticket, {"pin": "2468"}))
    assert {event.login_id for event in heard} == {session.key}
    assert [event.time for event in heard] == sorted(event.time for event in heard)
    outcome(manager.login, typed(password="wrong"))
    assert heard[-1].login_id not in (None, session.key)
