"""What the commands say about a name, and about a change that is only partly done."""

import pytest

import loginmod
from loginmod import events
from tests.namesakes import (
    APP,
    BY_MAIL,
    EITHER,
    MAIL,
    TOKENS,
    TWO,
    add_sams,
    create_staff,
    in_staff,
)
from tests.passwords import LOCAL
from tests.servers.sql import execute
from tests.support import outcome, typed

STORE = {"url": "sqlite:///state.db"}


@pytest.fixture
def by_mail(manage, tmp_path):
    create_staff(tmp_path)
    return manage(TOKENS, "password", APP, directories=BY_MAIL, store=STORE)


def test_every_command_takes_a_mail_address(run, by_mail):
    session = by_mail.login(typed(MAIL))
    token = loginmod.ApiTokenCredentials(run(f"tokens create {MAIL} --json")["token"])
    assert len(run(f"tokens list {MAIL} --json")["tokens"]) == 1
    assert len(run(f"sessions list {MAIL} --json")["sessions"]) == 1
    for command in ("enroll", "recovery-codes", "remove"):
        assert run(f"totp {command} {MAIL} --json")["user_id"] == "bob"
    assert run(f"sessions revoke {MAIL} --json") == {"revoked": 1}
    assert (by_mail.session(session.id), outcome(by_mail.login, token)) == (
        None,
        "BadCredentialsError",
    )


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("sessions revoke", 1),
        ("unlock", 1),
        ("tokens create", 1),
        ("totp enroll", 1),
        ("totp remove", 1),
        ("sessions list", 0),
        ("tokens list", 0),
    ],
)
def test_a_name_that_matches_nothing_says_so(run, by_mail, command, code):
    assert "no directory has the user 'bpb'" in run(f"{command} bpb", code=code)


def test_a_leavers_sessions_can_still_be_ended(run, by_mail, tmp_path):
    by_mail.login(typed(MAIL))
    in_staff(tmp_path, "DELETE FROM staff")
    assert run("sessions revoke bob --json") == {"revoked": 1}


def test_an_outage_is_not_reported_as_a_success(run, by_mail, tmp_path):
    by_mail.login(typed(MAIL))
    in_staff(tmp_path, "DROP TABLE staff")
    said = run(f"sessions revoke {MAIL}")
    assert ("could not look up" in said, "ended 1" in said) == (True, True)
    assert "could not look up" in run(f"sessions revoke {MAIL}", code=3)


def test_a_name_of_two_accounts_names_both(run, manage):
    manager = manage(TOKENS, {"stack": EITHER}, APP, directories=TWO, store=STORE)
    add_sams(manager.security)
    for name in TWO:
        manager.login(typed("sam", name))
        run(f"totp enroll sam --directory {name}")
    for line, code in [("sessions revoke", 0), ("tokens create", 2), ("totp remove", 2)]:
        assert "'sam' of 'local' and 'sam' of 'company'" in run(f"{line} sam", code=code)
    assert manager.sessions() == []
    run("totp remove sam --directory local")
    assert outcome(manager.login, typed("sam", "local")) == "ok"
    assert outcome(manager.login, typed("sam", "company")) == "CodeRequiredError"


@pytest.mark.parametrize("command", ["disable john", "remove john", "passwd john --password-stdin"])
def test_the_message_says_what_is_owed(run, manage, tmp_path, command):
    manager = manage(TOKENS, "password", directories=LOCAL, store=STORE)
    run("users add john --password-stdin", "secret")
    run("tokens create john")
    execute(f"sqlite:///{tmp_path}/tokens.db", "ALTER TABLE loginmod_api_tokens RENAME id TO x")
    assert "but the rest is owed" in run(f"users {command}", "another", code=3)
    assert outcome(manager.login, typed()) != "ok"


class Recorder(loginmod.Listener):
    heard = None

    def handle(self, event):
        self.heard.append(event)


def test_each_change_names_the_operator(run, manage, monkeypatch):
    monkeypatch.setattr(Recorder, "heard", [])
    monkeypatch.setenv("SUDO_USER", "operator")
    listeners = [f"{__name__}:Recorder"]
    manage(TOKENS, "password", APP, directories=LOCAL, store=STORE, listeners=listeners)
    lines = {
        "users add john --no-password": "add-user",
        "users grant john staff": "grant",
        "users revoke john staff": "revoke",
        "users passwd john --password-stdin": "set-password",
        "tokens create john": events.TokenCreated,
        "totp enroll john": events.FactorAdded,
        "totp remove john": events.FactorRemoved,
        "unlock john": "unlock",
        "sessions revoke john": "end-sessions",
        "users disable john": "disable",
        "users enable john": "enable",
        "users remove john": "remove-user",
    }
    for line in lines:
        run(line, "secret")
    assert [getattr(each, "action", type(each)) for each in Recorder.heard] == list(lines.values())
    seen = {(each.via, each.actor.user_id, each.identity.user_id) for each in Recorder.heard}
    assert seen == {("command-line", "operator", "john")}
