"""Enrolling at first login, and recovery codes."""

import json

import pytest

import loginmod
from loginmod import Client, events
from tests.servers.sql import execute
from tests.support import DATA, code, enrol, in_parallel, outcome, typed

BAD, DENIED, ASKED = "BadCredentialsError", "AccessDeniedError", "CodeRequiredError"


def totp(url="sqlite:///totp.db", **options):
    return {"module": "totp", "options": {"url": url, "enroll": True, **options}}


class Phone:
    """A callback handler that takes the secret it is shown, and keeps the recovery codes."""

    secret, codes = None, ()

    def __call__(self, callback):
        if isinstance(callback, loginmod.CodeCallback):
            return code(self.secret)
        if callback.prompt.startswith("Or type"):
            self.secret = callback.value.replace(" ", "")
        if callback.prompt == "Recovery codes":
            self.codes = callback.value.split()
        return None


def question(call, *arguments, **more):
    with pytest.raises(loginmod.InputRequiredError) as raised:
        call(*arguments, **more)
    return raised.value


def begin(manager):
    asked = question(manager.login, typed(), resumable=True)
    return asked.ticket, asked.shown["secret"].value.replace(" ", "")


def test_an_enrolment_moves_between_nodes(manage, database_url, clock, caplog):
    caplog.set_level("DEBUG", "loginmod")
    one, two = (
        manage("password", totp(database_url), store={"url": "sqlite:///state.db"}) for _ in "12"
    )
    heard, trace = [], []
    one.add_listener(heard.append)
    ticket, secret = begin(one)
    again = question(two.resume, ticket, {"code": "000"}, trace=trace)
    assert secret in again.shown["qr"].value
    saving = question(two.resume, ticket, {"code": code(secret)}, trace=trace)
    codes = saving.shown["recovery_codes"].value.split()
    assert (len(set(codes)), dict(saving.fields)) == (10, {})
    assert outcome(one.login, typed(code=code(secret))) == DENIED
    clock(200)
    assert one.resume(saving.ticket, {}, trace=trace).identity.user_id == "john"
    assert two.login(typed(code=code(secret)))
    added = [each for each in heard if isinstance(each, events.FactorAdded)]
    assert [(each.factor, each.identity.user_id) for each in added] == [("totp", "john")]
    told = f"{caplog.text} {heard} {trace} {again.shown['qr']!r}"
    stored = str(execute(database_url, "SELECT * FROM loginmod_totp"))
    assert secret not in told
    for each in codes:
        assert each not in told + stored
        assert each.replace("-", "") not in stored


def test_the_first_code_is_used_up(manage):
    manager = manage("password", totp(recovery_codes=0))
    ticket, secret = begin(manager)
    assert manager.resume(ticket, {"code": (first := code(secret))})
    assert outcome(manager.login, typed(code=first)) == BAD


def test_four_wrong_codes_do_not_lock_the_last_step(manage):
    manager = manage("password", totp())
    ticket, secret = begin(manager)
    for _ in range(4):
        assert outcome(manager.resume, ticket, {"code": "1"}) == "WrongAnswerError"
    assert manager.resume(question(manager.resume, ticket, {"code": code(secret)}).ticket, {})


@pytest.mark.parametrize("how", ["authenticate", "commit", "listener"])
def test_a_login_that_does_not_succeed_enrols_nobody(manage, how):
    manager = manage("password", totp(), *["tests.support:Veto"] * (how == "commit"))
    phone, added = Phone(), []

    def veto(event):
        raise loginmod.AccessDeniedError

    if how == "listener":
        manager.add_listener(veto, events.AuthenticationSuccess)
    manager.add_listener(added.append, events.FactorAdded)
    call = manager.authenticate if how == "authenticate" else manager.login
    expected = "ok" if how == "authenticate" else DENIED
    assert outcome(call, typed(), callback_handler=phone) == expected
    assert (len(phone.codes), added) == (10, [])
    assert begin(manager)[1] != phone.secret


def test_a_wrong_password_is_shown_nothing(manage):
    phone = Phone()
    login = manage("password", totp()).login
    assert outcome(login, typed(password="wrong"), callback_handler=phone) == BAD
    assert phone.secret is None


def test_one_of_several_enrolments_wins(manage, database_url, clock):
    manager = manage("password", totp(database_url, recovery_codes=0))
    begun = [begin(manager) for _ in range(4)]
    found = in_parallel(
        lambda each: outcome(manager.resume, each[0], {"code": code(each[1])}), begun
    )
    assert sorted(found) == [DENIED] * 3 + ["ok"]
    clock(60)
    assert manager.login(typed(code=code(begun[found.index("ok")][1])))


def test_a_factor_made_just_before_the_commit_is_kept(manage):
    manager, phone, made = manage("password", totp()), Phone(), []

    def answer(callback):
        if callback.prompt == "Recovery codes":
            made.append(enrol(manager.security))
        return phone(callback)

    assert outcome(manager.login, typed(), callback_handler=answer) == DENIED
    assert manager.login(typed(code=code(made[0])))


def test_an_entry_point_that_cannot_ask_refuses(manage):
    with pytest.raises(loginmod.AccessDeniedError) as raised:
        manage("password", totp()).login(typed())
    assert "cannot enrol with this way of signing in" in raised.value.reason
    lenient = manage("password", totp(allow_unenrolled=True))
    assert lenient.login(typed())
    assert begin(lenient)


@pytest.mark.parametrize("kind", ["remember-me", "api-token", "system"])
def test_only_the_users_own_login_enrols(manage, kind):
    tokens = {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}}
    modules, store = ["password", "remember-me", "system", tokens], {"url": "sqlite:///state.db"}
    earlier = manage(*modules, store=store)
    given = {
        "remember-me": lambda: loginmod.RememberMeCredentials(
            earlier.login(typed(), remember=True).remember_token
        ),
        "api-token": lambda: loginmod.ApiTokenCredentials(
            earlier.security.tokens().create("john").token
        ),
        "system": lambda: loginmod.SystemCredentials("john"),
    }[kind]()
    with pytest.raises(loginmod.AccessDeniedError) as raised:
        manage(*modules, totp(exempt=[]), store=store).login(given, callback_handler=Phone())
    assert "cannot enrol" in raised.value.reason


def test_a_recovery_code_works_once_even_in_a_race(manage, database_url):
    manager, phone = manage("password", totp(database_url)), Phone()
    manager.login(typed(), callback_handler=phone)

    def attempt(given):
        return outcome(manager.authenticate, typed(code=given))

    assert in_parallel(attempt, phone.codes[:4]) == ["ok"] * 4
    assert sorted(in_parallel(attempt, [phone.codes[4]] * 4)) == [BAD] * 3 + ["ok"]
    assert attempt(phone.codes[5].replace("-", " ")) == "ok"
    assert [attempt(each) for each in phone.codes[:4]] == [BAD] * 4


def test_wrong_recovery_codes_count_as_wrong_codes(manage):
    manager, phone = manage("password", totp()), Phone()
    manager.login(typed(), callback_handler=phone)
    tries = ["1" * 20, "111111"] * 5 + [phone.codes[0]]
    found = [
        outcome(manager.login, typed(code=each), Client(f"192.0.2.{n}"))
        for n, each in enumerate(tries)
    ]
    assert found == [BAD] * 10 + ["AccountLockedError"]
    manager.unlock("john")
    assert manager.login(typed(code=phone.codes[0]))


def test_a_login_context_enrols_too(stack):
    security = stack("password", totp())
    assert loginmod.LoginContext(security, "main", typed(), callback_handler=Phone()).login()
    assert outcome(loginmod.LoginContext(security, "main", typed()).login) == ASKED


def test_listeners_do_not_get_what_an_unanswered_question_showed(manage):
    manager, heard = manage("password", totp()), []
    manager.add_listener(heard.append, events.AuthenticationFailure)
    question(manager.login, typed(), callback_handler=lambda _: None)
    assert [dict(each.error.shown) for each in heard] == [{}]


def test_the_version_3_sample_opens(manage, database_url):
    sample = json.loads((DATA / "totp-v3.json").read_text())
    manager = manage("password", totp(database_url, keys=sample["key"]))
    enrol(manager.security)
    update = "UPDATE loginmod_totp SET secret = :secret, recovery_codes = :recovery_codes"
    execute(database_url, (update, sample["columns"]))
    for given in (code(sample["secret"]), *sample["codes"]):
        assert manager.login(typed(code=given))
