"""Changing a password while signed in, and through a link."""

import pytest

import loginmod
from tests.passwords import AGEING, LOCAL, NEW, OTHER
from tests.support import enrol, in_parallel, outcome, typed

WEB = {"public_url": "https://example.org/app", "chain": ["form", "password-link"]}


@pytest.fixture
def local(manage):
    def local(*modules, **more):
        manager = manage(*modules, directories=LOCAL, web=WEB, **more)
        manager.users, manager.passwords = manager.security.users(), manager.security.passwords()
        manager.users.add("john", "secret", "staff")
        manager.events = []
        manager.add_listener(manager.events.append, loginmod.events.PasswordChanged)
        return manager

    return local


def test_a_change_keeps_this_session_and_ends_the_others_in_every_domain(load):
    domains = {name: {"modules": ["password"]} for name in ("one", "two")}
    security, events = load({"directories": LOCAL, "domains": domains}), []
    security.users().add("john", "secret")
    one, two = (loginmod.AuthenticationManager(security, name) for name in domains)
    one.add_listener(events.append, loginmod.events.PasswordChanged)
    here, there, elsewhere = one.login(typed()), one.login(typed()), two.login(typed())
    passwords = security.passwords("one")
    assert not passwords.can_change(elsewhere)
    assert outcome(passwords.change, here, "secret", "short") == "PasswordRefusedError"
    assert one.session(there.id)
    assert not events
    passwords.change(here, "secret", NEW)
    assert one.session(here.id)
    assert not one.session(there.id)
    assert not two.session(elsewhere.id)
    assert [(event.identity.user_id, event.session.id) for event in events] == [("john", None)]
    assert outcome(passwords.change, here, NEW, NEW) == "PasswordRefusedError"
    assert outcome(passwords.change, there, NEW, OTHER) == "SessionEndedError"
    assert outcome(one.login, typed(password=NEW)) == "ok"


def test_wrong_current_passwords_count_with_the_logins(local):
    manager = local()
    session = manager.login(typed())
    results = [outcome(manager.passwords.change, session, "wrong", NEW) for _ in range(6)]
    assert results == ["BadCredentialsError"] * 5 + ["AccountLockedError"]
    assert outcome(manager.passwords.change, session, "secret", NEW) == "AccountLockedError"
    assert outcome(manager.login, typed()) == "AccountLockedError"


def test_and_across_addresses(local):
    manager = local()
    session, change = manager.login(typed()), manager.passwords.change
    for n in range(10):
        outcome(change, session, "", NEW, loginmod.Client(f"192.0.2.{n}"))
    assert outcome(change, session, "secret", NEW) == "AccountLockedError"
    manager.unlock("john")
    assert outcome(change, session, "secret", NEW) == "ok"


def test_only_a_users_own_session_may_change_it(local):
    rule = {"who": "*:/staff", "may_become": "*:/guests"}
    manager = local("password", "system", "anonymous", substitution=[rule])
    manager.users.add("mary", "secret", "guests")
    sessions = [
        manager.substitute_user(manager.login(typed()), "mary"),
        manager.login(loginmod.SystemCredentials("john")),
        manager.login(loginmod.AnonymousCredentials()),
    ]
    for session in sessions:
        assert outcome(manager.passwords.change, session, "secret", NEW) == "AccessDeniedError"


@pytest.mark.usefixtures("real_costs")
def test_a_link_works_once_and_leaves_the_second_factor(local, tmp_path, caplog):
    caplog.set_level("DEBUG")
    manager = local("password", "totp", store={"url": "sqlite:///state.db"})
    enrol(manager.security)
    link = manager.passwords.create_link("JOHN")
    address, token = link.split("#")
    assert address == "https://example.org/app/password"
    assert not any(token.encode() in file.read_bytes() for file in tmp_path.glob("*.db*"))
    assert outcome(manager.passwords.use_link, link, "short") == "PasswordRefusedError"
    results = in_parallel(lambda _: outcome(manager.passwords.use_link, link, NEW), range(4))
    assert sorted(results) == ["SessionEndedError"] * 3 + ["ok"]
    assert outcome(manager.login, typed(password=NEW)) == "CodeRequiredError"
    assert [event.via for event in manager.events] == ["password-link"]
    assert manager.sessions() == []
    assert token not in caplog.text + repr(manager.events)


@pytest.mark.parametrize("how", ["time", "newer link", "new password", "disabled", "replaced"])
def test_what_ends_a_link(local, clock, how):
    manager = local()
    users, link = manager.users, manager.passwords.create_link("john")
    {
        "time": lambda: clock(3601),
        "newer link": lambda: manager.passwords.create_link("john"),
        "new password": lambda: users.set_password("john", "secret"),
        "disabled": lambda: [users.set_enabled("john", each) for each in (False, True)],
        "replaced": lambda: (users.remove("john"), users.add("john", "secret")),
    }[how]()
    assert outcome(manager.passwords.use_link, link, NEW) == "SessionEndedError"
    assert outcome(manager.login, typed()) == "ok"


def test_a_link_ends_sessions_and_invites_a_user_without_a_password(local):
    manager = local()
    session, passwords = manager.login(typed()), manager.passwords
    manager.users.add("mary", None)
    for name in ("john", "mary"):
        passwords.use_link(passwords.create_link(name), NEW)
        assert manager.login(typed(name, NEW)).identity.user_id == name
    assert manager.session(session.id) is None


def test_a_link_survives_the_refusal_of_an_own_directory(manage):
    passwords = manage(directories=AGEING, web=WEB).security.passwords()
    link = passwords.create_link("john")
    assert outcome(passwords.use_link, link, OTHER) == "PasswordRefusedError"
    assert passwords.use_link(link, NEW).user_id == "john"


def test_links_that_cannot_be_made(local, manage):
    passwords = local().passwords
    with pytest.raises(LookupError, match="no user 'nobody'"):
        passwords.create_link("nobody")
    with pytest.raises(ValueError, match="seven days"):
        passwords.create_link("john", lifetime=8 * 86400)
    with pytest.raises(loginmod.ConfigError, match="password-link"):
        manage(directories=LOCAL).security.passwords().create_link("john")
    with pytest.raises(loginmod.ConfigError, match="can reset"):
        manage(web=WEB).security.passwords().create_link("john")


def test_an_expired_session_changes_no_password_even_before_it_is_swept(manage, clock):
    manager = manage(directories=LOCAL)
    manager.security.users().add("john", "secret")
    session = manager.login(typed())
    clock(1801)
    passwords = manager.security.passwords()
    assert outcome(passwords.change, session, "secret", NEW) == "SessionEndedError"
    assert outcome(manager.login, typed()) == "ok"
