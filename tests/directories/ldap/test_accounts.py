"""Naming and revoking the users of OpenLDAP."""

import pytest

import loginmod
from loginmod.admin.help_desk import HelpDesk
from loginmod.sessions.owed_revocations import TAKE_OVER_SECONDS
from tests.namesakes import MAIL, TOKENS
from tests.passwords import NEW
from tests.servers.ldap import PEOPLE, OpenLDAP, person
from tests.support import outcome, typed

BY_MAIL = {"user_filter": "(mail={username})"}


@pytest.fixture(scope="module")
def read_only():
    people = [
        person("bob", mail=[MAIL, "robert@example.org"]),
        person("ended", mail="ended@example.org", classes=["shadowAccount"], shadowExpire=1000),
        *(person(name, mail="desk@example.org") for name in ("ann", "ben")),
    ]
    with OpenLDAP(people, overlays="readonly on", own_password="write") as server:
        yield server


@pytest.mark.parametrize("name", [MAIL, "Robert@example.org", "bob"])
def test_any_of_a_users_addresses_names_them(manage, read_only, name):
    manager = manage(directories={"company": read_only.options(**BY_MAIL)})
    for _ in range(5):
        outcome(manager.login, typed(MAIL, "wrong"), loginmod.Client("192.0.2.7"))
    manager.login(typed(MAIL))
    assert (manager.revoke_user(name), manager.unlock(name)) == (1, 1)


def test_a_blocked_account_is_found(manage, read_only):
    security = manage(directories={"company": read_only.options(**BY_MAIL)}).security
    found = HelpDesk(security).person("ended@example.org").accounts
    assert [each.identity.user_id for each in found] == ["ended"]


def test_an_address_of_two_entries_names_both(manage, read_only):
    options = read_only.options(user_filter="(|(uid={username})(mail={username}))")
    manager = manage(TOKENS, "password", directories={"company": options})
    with pytest.raises(ValueError, match="'ann' of 'company' and 'ben' of 'company'"):
        manager.security.tokens().create("desk@example.org")
    sessions = [manager.login(typed(name)) for name in ("ann", "ben")]
    assert manager.revoke_user("desk@example.org") == len(sessions)


def test_a_server_that_refuses_to_write_ends_nothing(manage, read_only, clock):
    manager = manage(TOKENS, "password", directories={"company": read_only.options()})
    session, other = manager.login(typed("bob")), manager.login(typed("bob"))
    token = loginmod.ApiTokenCredentials(manager.security.tokens().create("bob").token)
    assert outcome(manager.security.passwords().change, session, "secret", NEW) != "ok"
    clock(TAKE_OVER_SECONDS + 1)
    manager.end_expired()
    assert manager.session(other.id)
    assert manager.authenticate(token)


def test_a_renamed_users_token_ends_at_once_and_their_session_at_the_recheck(manage, clock):
    with OpenLDAP([person("bob")]) as server:
        manager = manage(TOKENS, "password", directories={"company": server.options()})
        session = manager.login(typed("bob"))
        token = loginmod.ApiTokenCredentials(manager.security.tokens().create("bob").token)
        with server.admin() as admin:
            admin.modify_dn(f"uid=bob,{PEOPLE}", "uid=robert")
        assert outcome(manager.authenticate, token) == "BadCredentialsError"
        clock(301)
        assert manager.session(session.id) is None
