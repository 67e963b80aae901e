"""A second factor belongs to one account, not to a name."""

import json

import pytest
from click.testing import CliRunner

import loginmod
from loginmod.cli import main
from tests.servers.ldap import PEOPLE, OpenLDAP, person
from tests.support import code, enrol, outcome, typed


def totp(url="sqlite:///totp.db"):
    return {"module": "totp", "options": {"url": url}}


@pytest.fixture
def command(tmp_path):
    def command(*words, code=0):
        arguments = ["totp", *words, "--json", "-c", str(tmp_path / "security.yaml")]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout)

    return command


def test_it_follows_a_renamed_entry_and_not_a_reused_name(manage, command, database_url):
    with OpenLDAP([person("john")]) as server:
        manager = manage("password", totp(database_url), directories={"d": server.options()})
        leavers = command("enroll", "john")["secret"]
        with server.admin() as admin:
            admin.modify_dn(f"uid=john,{PEOPLE}", "uid=johnny")
            dn, fields = person("john")
            admin.add(dn, attributes=fields)
        assert outcome(manager.login, typed(code=code(leavers))) == "AccessDeniedError"
        newcomers = command("enroll", "john")["secret"]
        assert outcome(manager.login, typed(code=code(newcomers))) == "ok"
        assert outcome(manager.login, typed("johnny", code=code(leavers))) == "ok"


def two_johns(manage, names=("a", "b")):
    memory = "loginmod.testing:MemoryDirectory"
    directories = {
        name: {"type": memory, "users": {"john": {"password": password}}}
        for name, password in zip(names, "ab", strict=True)
    }
    verifiers = [
        {"module": "password", "flag": "optional", "options": {"directory": name}} for name in names
    ]
    return manage(*verifiers, totp(), directories=directories)


def test_two_directories_johns_have_their_own(manage, command):
    manager, first = two_johns(manage), command("enroll", "john")
    assert first["directory"] == "a"
    assert outcome(manager.login, typed("john", "b", code(first["secret"]))) == "AccessDeniedError"
    second = command("enroll", "john", "--directory", "b")
    assert outcome(manager.login, typed("john", "b", code(second["secret"]))) == "ok"
    assert "'john' of 'a' and 'john' of 'b'" in command("remove", "john", code=2)["message"]
    command("remove", "john", "--directory", "b")
    assert outcome(manager.login, typed("john", "a", code(first["secret"]))) == "ok"


def test_an_unbound_one_is_bound_by_its_first_right_code(manage):
    manager = two_johns(manage)
    secret = enrol(manager.security)
    assert outcome(manager.login, typed("john", "a", "000000")) == "BadCredentialsError"
    assert outcome(manager.login, typed("john", "b", code(secret))) == "ok"
    assert outcome(manager.login, typed("john", "a")) == "AccessDeniedError"
    assert outcome(manager.login, typed("john", "b")) == "CodeRequiredError"


def test_renaming_a_directory_does_not_switch_it_off(manage, command):
    two_johns(manage)
    command("enroll", "john")
    renamed = two_johns(manage, ("staff", "b"))
    assert outcome(renamed.login, typed("john", "a")) == "CodeRequiredError"


def test_it_is_made_for_the_directory_that_verifies_and_not_the_one_that_adds_roles(
    manage, command
):
    john = {"type": "loginmod.testing:MemoryDirectory", "users": {"john": {"password": "secret"}}}
    verifies = {"module": "password", "options": {"directory": "company"}}
    stacked = {"module": "password", "options": {"password_stacking": True}}
    manage(verifies, stacked, totp(), directories={"a-local": john, "company": dict(john)})
    assert command("enroll", "john")["directory"] == "company"


def test_subjects_that_differ_in_case_have_their_own(manage, command):
    manager = manage("trusted", totp())
    names = "oidc:AbC", "oidc:aBc"
    secrets = [command("enroll", name, "--no-lookup")["secret"] for name in names]
    given = loginmod.TrustedCredentials(names[1], in_directory=False)
    results = [
        outcome(manager.login, given, callback_handler=lambda _, each=each: code(each))
        for each in secrets
    ]
    assert results == ["BadCredentialsError", "ok"]


@pytest.mark.parametrize(
    "verifier", ["tests.support:People", "tests.sessions.test_recheck:NoLookUps"]
)
def test_it_guards_the_password_even_if_another_directory_has_the_name(manage, command, verifier):
    john = {"type": "loginmod.testing:MemoryDirectory", "users": {"john": {}}}
    verifies = {"module": "password", "options": {"directory": "company"}}
    directories = {"a-local": john, "company": {"type": verifier}}
    manager = manage("trusted", verifies, totp(), directories=directories)
    command("enroll", "john")
    assert outcome(manager.login, typed()) == "CodeRequiredError"
