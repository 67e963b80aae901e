import time

import pytest

import loginmod
from loginmod import Client
from tests.support import code, enrol, in_parallel, outcome, typed

BAD = "BadCredentialsError"


def totp(url="sqlite:///totp.db", **options):
    return {"module": "totp", "options": {"url": url, **options}}


def test_a_code_works_once_even_in_a_race(manage, database_url):
    manager = manage("password", totp(database_url))
    given = typed(code=code(enrol(manager.security)))
    found = in_parallel(lambda _: outcome(manager.authenticate, given), range(4))
    assert sorted(found) == [BAD] * 3 + ["ok"]


def test_the_code_is_asked_for_only_after_a_right_password(manage):
    manager, asked = manage("password", totp()), []
    secret = enrol(manager.security)

    def answer(callback):
        asked.append(callback)
        return code(secret)

    assert outcome(manager.login, typed(password="wrong"), callback_handler=answer) == BAD
    assert asked == []
    assert manager.login(typed(), callback_handler=answer)
    assert asked == [loginmod.CodeCallback()]
    assert {outcome(manager.login, typed()) for _ in range(8)} == {"CodeRequiredError"}


@pytest.mark.parametrize(("seconds", "expected"), [(-90, BAD), (-25, "ok"), (25, "ok"), (90, BAD)])
def test_clocks_may_drift_a_little(manage, seconds, expected):
    manager = manage("password", totp())
    given = code(enrol(manager.security), time.time() + seconds)
    assert outcome(manager.login, typed(code=f" {given[:3]} {given[3:]}")) == expected


@pytest.mark.parametrize("given", ["1", "abcdef", "١٢٣٤٥٦", "1" * 10**5, "\0\ud800"], ids=range(5))
def test_what_is_not_a_code_is_a_wrong_one(manage, given):
    manager = manage("password", totp())
    enrol(manager.security)
    assert outcome(manager.login, typed(code=given)) == BAD


def test_a_user_who_has_not_enrolled_is_refused_by_default(manage):
    assert outcome(manage("password", totp()).login, typed()) == "AccessDeniedError"
    assert manage("password", totp(allow_unenrolled=True)).login(typed())


def test_guesses_are_limited_from_all_addresses_together(manage, clock):
    manager = manage("password", totp())
    secret = enrol(manager.security)
    found = [outcome(manager.login, typed(code="x"), Client(f"192.0.2.{n}")) for n in range(11)]
    assert found == [BAD] * 10 + ["AccountLockedError"]
    clock(301)
    assert manager.login(typed(code=code(secret)))


def test_a_remembered_user_is_not_asked_again_and_a_trusted_one_is(manage):
    manager = manage("password", "remember-me", "trusted", totp())
    session = manager.login(typed(code=code(enrol(manager.security))), remember=True)
    assert manager.login(loginmod.RememberMeCredentials(session.remember_token))
    assert outcome(manager.login, loginmod.TrustedCredentials("john")) == "CodeRequiredError"


@pytest.mark.parametrize("entry", ["totp", totp("sqlite://")])
def test_the_secrets_need_a_durable_database(manage, entry):
    with pytest.raises(loginmod.ConfigError, match="durable database"):
        manage("password", entry)
