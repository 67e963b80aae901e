"""Choosing a new password during a login."""

import contextlib
import sqlite3

import pytest

import loginmod
from tests.own_modules import noted, own
from tests.passwords import AGEING, CHANGING, LOCAL, NEW, OTHER, question, raised, refused, twice
from tests.servers.sql import execute
from tests.support import SINGLE, cheap_hash, code, enrol, in_parallel, outcome, typed


@pytest.fixture
def expired(manage):
    def expired(*modules, directories=LOCAL, **more):
        manager = manage(*modules or [CHANGING], directories=directories, **more)
        manager.users = manager.security.users()
        manager.users.add("john", "secret", "staff", must_change=True)
        return manager

    return expired


def stored_password_is(manager, password):
    result = outcome(manager.security.directory("local").authenticate, "john", password)
    return result in ("ok", "PasswordExpiredError")


def test_the_change_ends_in_a_session_on_another_node(expired, manage, database_url, caplog):
    caplog.set_level("DEBUG")
    where = {"directories": {"local": {"type": "sql", "url": database_url}}}
    where["store"] = {"url": database_url}
    first, second, events = expired(**where), manage(CHANGING, **where), []
    second.add_listener(events.append, loginmod.events.PasswordChanged)
    session = second.resume(question(first).ticket, twice())
    assert first.session(session.id).identity.roles == {"staff"}
    assert [event.identity.user_id for event in events] == ["john"]
    assert outcome(first.login, typed()) == "BadCredentialsError"
    assert outcome(first.login, typed(password=NEW)) == "ok"
    assert NEW not in caplog.text + repr(events)


def test_no_question_without_the_password_the_option_or_somebody_to_ask(expired, manage):
    manager = expired()
    assert outcome(manager.login, typed(password="x"), resumable=True) == "BadCredentialsError"
    assert outcome(manager.login, typed()) == "PasswordExpiredError"
    assert outcome(manager.authenticate, typed()) == "PasswordExpiredError"
    plain = manage("password", directories=LOCAL)
    assert outcome(plain.login, typed(), resumable=True) == "PasswordExpiredError"
    manager.users.set_enabled("john", False)
    assert outcome(manager.login, typed(), resumable=True) == "AccountDisabledError"


def test_refusals_are_explained_and_lock_nobody_out(expired):
    manager = expired()
    ticket = question(manager).ticket
    for _ in range(4):
        assert "15 characters" in refused(manager, ticket, twice(""))
        assert "not match" in refused(manager, ticket, twice() | {"repeat_password": OTHER})
        assert "too common" in refused(manager, ticket, twice("passwordpassword"))
    assert manager.resume(ticket, twice()).identity.user_id == "john"
    assert outcome(manager.resume, ticket, twice(OTHER)) == "SessionEndedError"


def test_the_second_factor_comes_first(expired):
    manager = expired(CHANGING, "totp")
    secret, asked = enrol(manager.security), question(manager)
    assert list(asked.fields) == ["code"]
    assert outcome(manager.resume, asked.ticket, twice() | {"code": "0"}) == "WrongAnswerError"
    assert stored_password_is(manager, "secret")
    asked = raised(
        loginmod.InputRequiredError, manager.resume, asked.ticket, {"code": code(secret)}
    )
    manager.resume(asked.ticket, twice())
    assert stored_password_is(manager, NEW)


def test_a_later_refusal_in_either_phase_changes_nothing(expired, manage):
    manager = expired(CHANGING, "totp")
    assert outcome(manager.login, typed(), resumable=True) == "AccessDeniedError"
    manager = manage(CHANGING, "tests.support:Veto", directories=LOCAL)
    assert outcome(manager.resume, question(manager).ticket, twice()) == "AccessDeniedError"
    assert stored_password_is(manager, "secret")


@pytest.mark.parametrize("flag", ["required", "sufficient", "optional"])
@pytest.mark.parametrize("wrapped", [False, True])
def test_no_flag_or_wrapper_gets_past_the_question(expired, flag, wrapped):
    wrapper = {
        "module": "sso-delegate",
        "options": {"delegate": "password", "change_expired": True},
    }
    manager = expired((wrapper if wrapped else CHANGING) | {"flag": flag})
    for entry_point in (manager.login, manager.authenticate):
        assert (
            outcome(entry_point, typed(), callback_handler=lambda _: None) == "InputRequiredError"
        )
        assert (
            outcome(entry_point, typed(), callback_handler=lambda _: "x") == "PasswordRefusedError"
        )
    manager.resume(question(manager).ticket, twice())
    assert stored_password_is(manager, NEW)


def test_other_sessions_and_tokens_end_and_the_new_ones_last(expired, tmp_path):
    manager = expired(CHANGING, "remember-me", "api-token")
    manager.users.set_password("john", "secret")
    old = manager.login(typed(), remember=True)
    manager.security.tokens().create("john", "t")
    with contextlib.closing(sqlite3.connect(tmp_path / "users.db")) as database, database:
        database.execute("UPDATE loginmod_users SET must_change = 1")
    asked = raised(
        loginmod.InputRequiredError, manager.login, typed(), resumable=True, remember=True
    )
    assert len(list(manager.security.tokens().list("john"))) == 1
    new = manager.resume(asked.ticket, twice())
    assert (manager.session(old.id), list(manager.security.tokens().list("john"))) == (None, [])
    tokens = [loginmod.RememberMeCredentials(each.remember_token) for each in (old, new)]
    assert [outcome(manager.login, each) for each in tokens] == ["BadCredentialsError", "ok"]


@pytest.mark.parametrize("act", ["revoke", "disable", "reset"])
def test_an_operator_stops_a_change_that_is_under_way(expired, act):
    manager = expired()
    ticket = question(manager).ticket
    {
        "revoke": lambda: manager.revoke_user("john"),
        "disable": lambda: manager.users.set_enabled("john", False),
        "reset": lambda: manager.users.set_password("john", OTHER),
    }[act]()
    assert outcome(manager.resume, ticket, twice()) not in ("ok", "WrongAnswerError")
    manager.users.set_enabled("john", True)
    assert not stored_password_is(manager, NEW)


@pytest.mark.usefixtures("real_costs")
def test_of_two_changes_at_once_only_one_is_made(expired):
    manager = expired()
    tries = [(question(manager).ticket, twice(each)) for each in (NEW, OTHER)]
    results = in_parallel(lambda each: manager.resume(*each), tries)
    won = [isinstance(result, loginmod.Session) for result in results]
    assert won == [stored_password_is(manager, each) for each in (NEW, OTHER)]
    assert sum(won) == 1


def test_an_own_directory_refuses_and_no_phase_runs_twice(manage, tmp_path):
    manager = manage(CHANGING, own("Phases", file=tmp_path / "calls"), SINGLE, directories=AGEING)
    directory, ticket = manager.security.directory("own"), question(manager).ticket
    assert noted(tmp_path / "calls") == ["login"]
    for _ in range(2):
        assert refused(manager, ticket, twice(OTHER)) == "You had <that> one before."
    assert "15 characters" in refused(manager, ticket, twice("short"))
    directory.down = True
    assert outcome(manager.resume, ticket, twice()) == "DirectoryUnavailableError"
    directory.down = False
    assert manager.resume(ticket, twice()).identity.roles == {"staff"}
    assert noted(tmp_path / "calls") == ["login", "commit", "after_success"]
    assert outcome(manager.login, typed(password=NEW)) == "AlreadyLoggedInError"


def test_giving_up_after_the_directorys_refusal_aborts_the_login(manage, clock):
    manager = manage(CHANGING, SINGLE, directories=AGEING)
    refused(manager, question(manager).ticket, twice(OTHER))
    clock(400)
    manager.end_expired()
    assert manager.resume(question(manager).ticket, twice()).identity.user_id == "john"


def test_a_callback_handler_is_asked_again(stack):
    security = stack(CHANGING, directories=AGEING)
    answers = iter(["john", "secret", "short", "short", OTHER, OTHER, NEW, NEW])
    context = loginmod.LoginContext(security, "main", callback_handler=lambda _: next(answers))
    assert context.login().identity.user_id == "john"
    assert security.directory("own").password == NEW


@pytest.mark.parametrize("matches", [True, False])
def test_a_table_of_ones_own(manage, database_url, tmp_path, matches):
    execute(database_url, "CREATE TABLE p (id TEXT, mail TEXT, hash TEXT, aged INT)")
    execute(database_url, f"INSERT INTO p VALUES ('u1', 'j@x', '{cheap_hash('secret')}', 1)")
    update = "UPDATE p SET hash = :new_hash, aged = 0 WHERE id = :user_id AND hash = :old_hash"
    directory = {
        "type": "sql",
        "url": database_url,
        "password_query": "SELECT id, hash, aged AS must_change FROM p WHERE mail = :username",
        "update_password_query": update if matches else f"{update} AND 1 = 0",
    }
    manager = manage(CHANGING, directories={"app": directory})
    result = outcome(manager.resume, question(manager, "j@x").ticket, twice())
    assert result == ("ok" if matches else "AccessDeniedError")
    if matches:
        manager.security.passwords().change(manager.login(typed("j@x", NEW)), NEW, OTHER)
        assert manager.login(typed("j@x", OTHER)).identity.user_id == "u1"


def test_a_directory_that_cannot_change_passwords_does_not_load(manage):
    with pytest.raises(
        loginmod.ConfigError, match=r":\d+:\d+: .*'change_expired' needs a directory"
    ):
        manage(CHANGING)


@pytest.mark.parametrize("read_only", [False, True])
def test_tables_of_version_2_open(expired, manage, tmp_path, read_only):
    before, url = (
        expired().security.directory("local").lookup("john"),
        f"sqlite:///{tmp_path}/users.db",
    )
    execute(url, "ALTER TABLE loginmod_users DROP COLUMN must_change")
    execute(url, "UPDATE loginmod_versions SET version = 2")
    manager = manage(directories={"local": LOCAL["local"] | {"read_only": read_only}})
    assert manager.login(typed()).identity.stable_id == before.stable_id
    assert execute(url, "SELECT version FROM loginmod_versions") == [(2 if read_only else 3,)]
