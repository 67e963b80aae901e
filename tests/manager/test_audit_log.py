import json
import logging
import os
import socket
from datetime import UTC, datetime

import pytest

import loginmod
from loginmod import events
from tests.passwords import LOCAL, NEW
from tests.support import DATA, code, context, enrol, in_parallel, outcome, people, typed

AUDIT = {"listener": "audit-log", "options": {"file": "audit.log"}}


@pytest.fixture
def lines(tmp_path):
    def lines(*keys, name="audit.log"):
        found = [json.loads(line) for line in (tmp_path / name).read_text().splitlines()]
        return [tuple(line.get(key) for key in keys) for line in found] if keys else found

    return lines


def test_a_login_a_refusal_and_a_logout(manage, lines):
    manager, client = manage(listeners=[AUDIT]), loginmod.Client("192.0.2.7")
    session = manager.login(typed("JOHN"), client)
    outcome(manager.login, typed(password="hunter2"), client)
    manager.logout(session)
    assert lines("event", "domain", "user", "actor", "ip", "error") == [
        ("LoggedIn", "main", "john", None, "192.0.2.7", None),
        ("AuthenticationFailure", "main", "john", None, "192.0.2.7", "BadCredentialsError"),
        ("LoggedOut", "main", "john", None, "192.0.2.7", None),
    ]
    first, _, last = lines()
    assert first["login_id"] == last["login_id"] == session.key
    assert abs((datetime.now(UTC) - datetime.fromisoformat(first["time"])).total_seconds()) < 60
    assert not any(each in str(lines()) for each in ("hunter2", "secret", session.id))


def test_the_lines_keep_the_keys_of_version_1(manage, lines):
    manager = manage(listeners=[AUDIT])
    outcome(manager.login, typed(password="wrong"))
    manager.logout(manager.login(typed()))
    kept = map(json.loads, (DATA / "audit-v1.jsonl").read_text().splitlines())
    for old, new in zip(kept, lines(), strict=True):
        assert old | {"time": new["time"], "login_id": new["login_id"]} == {k: new[k] for k in old}


@pytest.mark.parametrize("kind", [events.AuthenticationSuccess, events.AfterAuthentication])
def test_a_vetoed_login_is_only_a_refusal(manage, lines, kind):
    def veto(event):
        raise loginmod.AccessDeniedError(reason="closed")

    manager = manage(listeners=[AUDIT])
    manager.add_listener(veto, kind, order=5)
    manager.add_listener(veto, events.AuthenticationFailure, order=-5)
    assert outcome(manager.login, typed()) == "AccessDeniedError"
    assert lines("event", "user", "reason") == [("AuthenticationFailure", "john", "closed")]


def test_logins_without_a_session(manage, lines):
    manager = manage(listeners=[AUDIT])
    manager.authenticate(typed())
    context(manager.security).login()
    outcome(context(manager.security, "mary").login)
    assert lines("event", "user") == [
        *[("AuthenticationSuccess", "john")] * 2,
        ("AuthenticationFailure", "mary"),
    ]


def test_a_question_is_no_refusal_and_a_wrong_answer_is(manage, lines):
    manager = manage("password", "totp", directories=LOCAL, listeners=[AUDIT])
    manager.security.users().add("john", "secret")
    secret = enrol(manager.security, manager.security.directory("local").lookup("john"))
    with pytest.raises(loginmod.InputRequiredError) as asked:
        manager.login(typed("John"), resumable=True)
    outcome(manager.resume, asked.value.ticket, {"code": "123"})
    manager.resume(asked.value.ticket, {"code": code(secret)})
    assert lines("event", "user")[1:] == [("AuthenticationFailure", "john"), ("LoggedIn", "john")]
    assert asked.value.ticket not in str(lines())


def test_changes_name_who_made_them(manage, lines):
    rule = {"who": "user:john", "may_become": "user:mary"}
    manager = manage(directories=LOCAL, listeners=[AUDIT], substitution=[rule])
    users = manager.security.users()
    for name in ("john", "mary"):
        users.add(name, "secret")
    session = manager.login(typed())
    with loginmod.use_session(session):
        users.grant("mary", "staff")
    manager.logout(manager.substitute_user(session, "mary"))
    assert lines("event", "user", "actor", "action", "detail")[1:] == [
        ("AccountChanged", "mary", None, "add-user", None),
        ("LoggedIn", "john", None, None, None),
        ("AccountChanged", "mary", "john", "grant", "member:/staff"),
        ("UserSubstituted", "mary", "john", None, None),
        ("LoggedOut", "john", None, None, None),
    ]


@pytest.mark.parametrize("name", ['a"\n{"event":"LoggedIn"}', "a\u2028b\x85\ud800", "x" * 100_000])
def test_any_name_stays_in_one_short_line(manage, lines, tmp_path, name):
    outcome(manage(listeners=[AUDIT]).login, typed(name))
    assert lines("event", "user") == [("AuthenticationFailure", name[:257])]
    assert (tmp_path / "audit.log").stat().st_size < 2000


def test_no_line_is_lost_or_torn_by_rotation(manage, lines, tmp_path):
    names = [f"user{n}" for n in range(8)]
    manager = manage(directories=people(**{n: ["/staff"] for n in names}), listeners=[AUDIT])

    def work(name):
        for n in range(25):
            manager.login(typed(name))
            if name == "user0":
                os.rename(tmp_path / "audit.log", tmp_path / f"audit.log.{n}")

    in_parallel(work, names)
    found = [line for file in tmp_path.glob("audit.log*") for line in lines("user", name=file.name)]
    assert sorted(found) == [(name,) for name in names for _ in range(25)]


def test_a_file_that_cannot_be_written_sends_the_line_to_the_log(manage, tmp_path, caplog):
    manager = manage(listeners=[AUDIT])
    (tmp_path / "audit.log").mkdir()
    assert outcome(manager.login, typed()) == "ok"
    (record,) = [each for each in caplog.records if each.levelno == logging.ERROR]
    assert '"event":"LoggedIn"' in record.getMessage()


def test_a_missing_folder_is_found_at_load(manage):
    with pytest.raises(loginmod.ConfigError, match=r"options\.file: .* folder that exists"):
        manage(listeners=[{"listener": "audit-log", "options": {"file": "nowhere/audit.log"}}])


def test_refusals_inside_a_session(manage, lines):
    manager = manage(directories=LOCAL, listeners=[AUDIT])
    manager.security.users().add("john", "secret")
    session = manager.login(typed())
    outcome(manager.security.passwords().change, session, "wrong", NEW)
    outcome(manager.substitute_user, session, "mary")
    assert lines("event", "user", "error")[2:] == [
        ("AuthenticationFailure", "john", "BadCredentialsError"),
        ("AuthenticationFailure", "john", "AccessDeniedError"),
    ]


def test_with_two_directories_each_ones_reason_is_there(manage, lines):
    both = [{"module": "password", "flag": "optional", "options": {"directory": n}} for n in "ab"]
    directories = {"a": LOCAL["local"], "b": people()["people"]}
    outcome(manage(*both, directories=directories, listeners=[AUDIT]).login, typed(password="no"))
    assert lines("failures") == [
        (["password: 'a' has no user 'john'", "password: wrong user name or password"],)
    ]


def test_standard_output(manage, capfd):
    manage(listeners=[{"listener": "audit-log", "options": {"file": "/dev/stdout"}}]).login(typed())
    assert json.loads(capfd.readouterr().out)["event"] == "LoggedIn"


def test_standard_output_that_is_a_socket_and_is_not_read(manage, caplog):
    manager = manage(listeners=[{"listener": "audit-log", "options": {"file": "/dev/stdout"}}])
    ours, journal = socket.socketpair()
    with ours, journal, open(os.dup(1), "wb") as real:
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)
        os.dup2(ours.fileno(), 1)
        try:
            results = {outcome(manager.login, typed()) for _ in range(100)}
        finally:
            os.dup2(real.fileno(), 1)
        assert json.loads(journal.recv(1000).splitlines()[0])["event"] == "LoggedIn"
    assert (results, "cannot be written" in caplog.text) == ({"ok"}, True)


def test_a_step_up_that_cannot_end_the_old_session_is_a_refusal(manage, lines, monkeypatch):
    manager = manage(listeners=[AUDIT])
    old, store = manager.login(typed()), manager.security.store
    swap = store.swap

    def fails_to_delete(kind, key, text, new):
        if key == old.key and new is None:
            raise loginmod.StoreUnavailableError
        return swap(kind, key, text, new)

    monkeypatch.setattr(store, "swap", fails_to_delete)
    assert outcome(manager.step_up, old, typed()) == "StoreUnavailableError"
    assert lines("event", "error")[-1] == ("AuthenticationFailure", "StoreUnavailableError")
    assert lines("event").count(("LoggedIn",)) == 1
