import pytest

import loginmod
from loginmod import RememberMeCredentials as Token
from tests.support import in_parallel, outcome, people, typed


@pytest.fixture
def manager(manage):
    return manage("password", "remember-me", "identity-registering")


@pytest.fixture
def token(manager):
    return Token(manager.login(typed(), remember=True).remember_token)


def test_a_token_rotates_and_lasts_one_day_in_all(manager, token, clock):
    for _ in range(2):
        clock(40_000)
        session = manager.login(token)
        assert (session.identity.user_id, session.via) == ("john", "remember-me")
        assert session.remember_token != token.token
        token = Token(session.remember_token)
    clock(7000)
    assert outcome(manager.login, token) == "BadCredentialsError"


def test_a_replaced_token_that_comes_back_ends_everything(manager, token, clock):
    thief = manager.login(token)
    assert manager.session(thief.id)
    clock(31)
    assert outcome(manager.login, token) == "BadCredentialsError"
    assert manager.sessions() == []
    assert outcome(manager.login, Token(thief.remember_token)) == "BadCredentialsError"


def test_parallel_use_is_not_theft_and_one_request_gets_the_next_token(
    manage, store_options, clock
):
    manager = manage("password", "remember-me", store=store_options)
    token = Token(manager.login(typed(), remember=True).remember_token)
    sessions = in_parallel(manager.login, [token] * 10)
    (following,) = filter(None, (session.remember_token for session in sessions))
    clock(60)
    assert manager.login(Token(following))


def test_a_damaged_token_is_not_theft(manager, token):
    text = token.token
    flipped = text[:30] + ("a" if text[30] != "a" else "b") + text[31:]
    for damaged in ("", text[:-1], flipped, text + "\n", "é" * 75, "x" * 10**6):
        assert outcome(manager.login, Token(damaged)) == "BadCredentialsError"
    assert manager.login(token)


def test_logout_revokes_the_token_and_expiry_does_not(manager, token, clock):
    clock(2000)
    assert manager.end_expired() == 1
    session = manager.login(token)
    manager.logout(session)
    assert outcome(manager.login, Token(session.remember_token)) == "BadCredentialsError"


def test_a_failed_login_leaves_the_token_usable(manager, token, clock):
    def veto(event):
        raise loginmod.AccessDeniedError

    manager.add_listener(veto, loginmod.events.AuthenticationSuccess)
    assert outcome(manager.login, token) == "AccessDeniedError"
    manager.remove_listener(veto)
    clock(60)
    assert manager.login(token).remember_token


def test_the_account_is_read_again_where_it_was_verified(manage):
    second = {"type": "tests.support:People", "password": "other", "group": "/second"}
    directories = people() | {"second": second}
    modules = [
        {"module": "password", "flag": "sufficient", "options": {"directory": name}}
        for name in directories
    ]
    manager = manage(*modules, "remember-me", directories=directories)
    session = manager.login(typed(password="other"), remember=True)
    groups = manager.security.directory("second").groups
    groups["john"] = {loginmod.Membership.parse("/moved")}
    session = manager.login(Token(session.remember_token))
    assert session.identity.roles == {"moved"}
    groups.clear()
    assert outcome(manager.login, Token(session.remember_token)) == "BadCredentialsError"


def test_remembering_needs_the_module(manage):
    with pytest.raises(loginmod.ConfigError, match="no remember-me module"):
        manage().login(typed(), remember=True)


def test_a_token_whose_successor_never_arrived_is_not_theft(manage, store_options, clock):
    single = {"module": "identity-registering", "options": {"single_login": True}}
    manager = manage("password", "remember-me", single, store=store_options)
    first = manager.login(typed(), remember=True)
    token = Token(first.remember_token)
    clock(2000)
    manager.end_expired()
    for _ in range(3):
        session = manager.login(token)
        clock(32)
    assert [each.key for each in manager.sessions()] == [session.key]
    manager.logout(session)


@pytest.mark.parametrize("used", ["the new token", "its session", "a successor that seemed lost"])
def test_two_holders_are_noticed_once_both_have_used_their_copies(manager, token, clock, used):
    password_session, thief = manager.login(typed()), manager.login(token)
    clock(32)
    if used == "the new token":
        manager.login(Token(thief.remember_token))
    elif used == "its session":
        manager.session(thief.id)
    else:
        manager.session(manager.login(token).id)
        assert manager.session(thief.id) is None
        token = Token(thief.remember_token)
    assert outcome(manager.login, token) == "BadCredentialsError"
    assert manager.session(password_session.id) is None


def test_restored_tabs_after_a_lost_response_are_not_theft(manager, token, clock):
    manager.login(token)
    clock(32)
    sessions = in_parallel(manager.login, [token] * 10)
    (following,) = filter(None, (session.remember_token for session in sessions))
    assert manager.login(Token(following))


@pytest.mark.parametrize("kept", [0, 1, 2])
def test_any_one_of_several_slow_responses_may_be_the_last_to_arrive(manager, token, clock, kept):
    sent = []
    for _ in range(3):
        sent.append(Token(manager.login(token).remember_token))
        clock(32)
    assert outcome(manager.login, sent.pop(kept)) == "ok"
    assert outcome(manager.login, sent[0]) == "BadCredentialsError"
