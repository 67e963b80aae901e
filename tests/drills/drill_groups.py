"""A login runs through groups, while its node is killed or one of its directories is down.

`drill_faults.py` also has a `one_of` of directories, under load.
"""

import pytest

import loginmod
from tests.authenticator import Authenticator, factor
from tests.drills.killing import at_every_write
from tests.drills.releases import one_store
from tests.drills.scenes import TWO_QUESTIONS, Witnesses, answer, new_user
from tests.passwords import question
from tests.provisioning import EITHER, Legacy, password
from tests.servers.ldap import OpenLDAP, person
from tests.servers.process import wait_for
from tests.support import code, enrol, outcome, typed


def switching(victim, user, secret):
    manager = victim.manager
    asked = question(manager, user)
    victim.tell(first_ticket=asked.ticket, ticket=asked.ticket)
    asked = answer(manager, asked, {}, choose="totp")
    victim.tell(ticket=asked.ticket)
    answer(manager, asked, {"code": "wrong"})
    victim.tell(may_enter=True, code=(right := code(secret)))
    manager.resume(asked.ticket, {"code": right})


@one_store
def test_a_switch_to_another_factor(survivor, tmp_path):
    first, last = witnesses = Witnesses(tmp_path)
    factors = {"one_of": [factor(), "totp"]}
    node = survivor(first, EITHER, factors, last, directories={"legacy": Legacy(tmp_path).section})
    security = node.security

    def trial(kill):
        user, key = new_user(node, f"user{kill.number}"), Authenticator()
        account = security.directory("local").require(user)
        secret = enrol(security, account)
        key.register(security.passkeys(), account)
        witnesses.forget()
        told = kill.run(node.config, switching, user, secret)

        sessions = node.sessions(user)
        assert len(sessions) <= told.get("may_enter", False), "wrongly admitted"
        assert all(each.proved_by == ("password", "totp") for each in sessions)
        if told.get("first_ticket") != told.get("ticket"):
            again = outcome(node.resume, told["first_ticket"], {}, choose="totp")
            assert again == "SessionEndedError", "the switch left two logins"
        again = outcome(node.resume, told.get("ticket"), {"code": "wrong"})
        assert again in ("WrongAnswerError", "SessionEndedError")
        ending = witnesses.check_ending(node, user, was_paused="ticket" in told)

        asked = question(node, user)
        assert asked.alternatives == ("totp",), "a factor was lost"
        answers = {"passkey": key(asked.fields["passkey"])}
        assert outcome(node.resume, asked.ticket, answers) == "ok", "locked out"
        return ending

    outcomes = at_every_write("a switch of factors", trial)
    assert outcomes == {"not yet paused", "abort", "commit"}


def failing_in_a_group(victim, user):
    manager = victim.manager
    asked = question(manager, user)
    victim.tell(ticket=asked.ticket)
    asked = answer(manager, answer(manager, asked, {"word": "right"}), {"word": "never"})
    victim.tell(ticket=asked.ticket, has_failed=True)
    asked = answer(manager, asked, {"word": "right"})
    victim.tell(ticket=asked.ticket, may_enter=True)
    manager.resume(asked.ticket, {"word": "right"})


@one_store
def test_a_group_that_fails_leaves_nothing(survivor, tmp_path):
    first, last, inner = witnesses = Witnesses(tmp_path, 3)
    granting = {"module": "add-groups", "options": {"groups": ["administrators"]}}
    group = {"stack": [inner, granting, TWO_QUESTIONS], "flag": "optional"}
    node = survivor(first, "password", group, TWO_QUESTIONS, last)

    def trial(kill):
        user = new_user(node, f"user{kill.number}")
        witnesses.forget()
        told = kill.run(node.config, failing_in_a_group, user)
        assert len(node.sessions(user)) <= told.get("may_enter", False), "wrongly admitted"
        if "has_failed" in told:
            finish(node, told["ticket"])
        assert not any(each.identity.roles for each in node.sessions(user)), "its role was kept"

        ending = witnesses.check_ending(node, user, was_paused="ticket" in told)
        seen = witnesses.phases(2)
        assert "commit" not in seen, "a member of the failed group was committed"
        assert seen or "ticket" not in told, "a member of the group was never aborted"
        assert "has_failed" not in told or seen == ["abort"], f"it was aborted again: {seen}"
        return ending

    outcomes = at_every_write("a group that fails", trial)
    assert outcomes == {"not yet paused", "abort", "commit"}


def finish(node, ticket):
    """Give right answers for as long as the login asks."""
    try:
        node.resume(ticket, {"word": "right"})
    except loginmod.InputRequiredError as asked:
        finish(node, asked.ticket)
    except loginmod.SessionEndedError:
        pass


@one_store
@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_either_directory_while_one_is_down(survivor, ldap, fault):
    """John is in both, with different passwords. Ann is only in LDAP, and Bob only in SQL."""
    directories = {"ldap": ldap.options(timeout=1)}
    ldap_first, sql_first = (
        survivor({"one_of": list(map(password, order))}, directories=directories)
        for order in (["ldap", "local"], ["local", "ldap"])
    )
    for name in ("john", "bob"):
        new_user(sql_first, name)
    logins = [("john", "secret"), ("john", "in ldap"), ("bob", "secret"), ("ann", "in ldap")]
    wrong, down = "BadCredentialsError", "DirectoryUnavailableError"

    def results(node):
        return [outcome(node.authenticate, typed(*each)) for each in logins]

    with getattr(ldap, fault)():
        # The second directory is never asked instead, for it may have a namesake.
        assert results(ldap_first) == [down] * 4
        assert results(sql_first) == ["ok", wrong, "ok", down]
    for node in (ldap_first, sql_first):
        wait_for(lambda n=node: outcome(n.authenticate, typed("ann", "in ldap")) == "ok", "LDAP")
    assert results(ldap_first) == [wrong, "ok", "ok", "ok"]
    assert results(sql_first) == ["ok", wrong, "ok", "ok"]
    print(f"\none_of with OpenLDAP {fault}", end=" ")


@pytest.fixture(scope="module")
def ldap():
    with OpenLDAP([person(name, "in ldap") for name in ("john", "ann")]) as server:
        yield server
