"""Every method takes any name that a user logs in with, and tells two users of one name apart."""

from unittest.mock import Mock

import pytest

import loginmod
from loginmod import ApiTokenCredentials, RememberMeCredentials
from loginmod.admin import Administration
from tests.authenticator import Authenticator, passwordless
from tests.namesakes import (
    APP,
    BY_MAIL,
    EITHER,
    HASTY,
    MAIL,
    TOKENS,
    TWO,
    Hasty,
    add_sams,
    create_staff,
    in_staff,
)
from tests.passwords import LOCAL
from tests.support import People, enrol, outcome, people, typed

WEB = {"public_url": "https://example.org", "chain": ["form", "password-link"]}


@pytest.fixture
def by_mail(manage, tmp_path):
    create_staff(tmp_path)
    passkeys = passwordless(url="sqlite:///passkeys.db")
    return manage(TOKENS, "password", "remember-me", passkeys, APP, directories=BY_MAIL)


@pytest.fixture
def sams(manage):
    modules = TOKENS, {"stack": EITHER}, passwordless(url="sqlite:///passkeys.db"), APP
    manager = manage(*modules, directories=TWO, web=WEB)
    add_sams(manager.security)
    return manager


def add_passkey(security, user):
    passkeys = security.passkeys()
    answer = Authenticator().answer(passkeys.begin_registration(user).options)
    return passkeys.finish_registration(user, answer)


@pytest.mark.parametrize("name", [MAIL, " Bob@Example.org ", "bob"])
@pytest.mark.parametrize("is_blocked", [False, True])
def test_revoking_by_any_login_name(by_mail, tmp_path, name, is_blocked):
    session = by_mail.login(typed(MAIL), remember=True)
    token = by_mail.security.tokens().create(name).token
    in_staff(tmp_path, f"UPDATE staff SET enabled = {int(not is_blocked)}")
    assert [each.key for each in by_mail.sessions(name)] == [session.key]
    assert by_mail.revoke_user(name) == 1
    in_staff(tmp_path, "UPDATE staff SET enabled = 1")
    assert by_mail.session(session.id) is None
    for old in ApiTokenCredentials(token), RememberMeCredentials(session.remember_token):
        assert outcome(by_mail.login, old) == "BadCredentialsError"


def test_tokens_and_factors_are_found_by_mail(by_mail):
    security, admin = by_mail.security, Administration(by_mail.security)
    token = security.tokens().create("bob")
    passkey = add_passkey(security, by_mail.login(typed(MAIL)).identity)
    enrol(security, "bob")
    assert len(admin.sessions("main", MAIL)) == 1
    assert admin.factors("main", MAIL) == {"totp": 1, "passkey": 1}
    assert admin.remove_factors("main", MAIL, "totp") == 1
    assert security.passkeys().remove(passkey.id, MAIL)
    assert security.tokens().revoke(token.id, MAIL)
    assert admin.factors("main", "bob") == {"totp": 0, "passkey": 0}


@pytest.mark.parametrize(("guessed", "unlocked"), [(MAIL, "bob"), ("bob", MAIL)])
def test_a_lock_is_lifted_under_the_other_name(by_mail, guessed, unlocked):
    for _ in range(5):
        outcome(by_mail.login, typed(guessed, "wrong"))
    assert outcome(by_mail.login, typed(guessed)) == "AccountLockedError"
    assert by_mail.unlock(unlocked) == 1
    assert outcome(by_mail.login, typed(guessed)) == "ok"


class MailServer(loginmod.LoginModule):
    """Verifies users who are in no directory, and names them without the domain."""

    def login(self):
        name = self.password_credentials().username.partition("@")[0]
        self.shared_state.publish(loginmod.Identity(name))
        return True


def test_a_user_of_no_directory_is_found_by_the_name_that_they_typed(manage, store_options):
    manager = manage(f"{__name__}:MailServer", store=store_options)
    bob, other = manager.login(typed(MAIL)), manager.login(typed("eve@example.org"))
    assert manager.revoke_user(MAIL) == 1
    assert (manager.session(bob.id), bool(manager.session(other.id))) == (None, True)


@pytest.mark.parametrize("name", ["", " ", "nobody", "a\0b", "\ud800", "x" * 100_000])
def test_revoke_user_never_raises_for_a_name(by_mail, name):
    session = by_mail.login(typed(MAIL))
    assert by_mail.revoke_user(name) == 0
    assert by_mail.session(session.id)


@pytest.mark.parametrize("error", [ConnectionRefusedError(), KeyError("a bug")])
def test_a_directory_that_fails_does_not_stop_a_revocation_by_id(manage, monkeypatch, error):
    manager = manage()
    manager.login(typed())
    monkeypatch.setattr(People, "find_user", Mock(side_effect=error))
    assert manager.revoke_user("john") == 1


@pytest.mark.parametrize(
    "error", [ConnectionRefusedError, loginmod.AccountDisabledError, loginmod.BadCredentialsError]
)
def test_a_live_session_says_whose_name_it_is_if_the_directory_will_not(manage, monkeypatch, error):
    manager = manage(TOKENS, "password", directories=HASTY)
    manager.login(typed(MAIL))
    manager.security.tokens().create("bob")
    monkeypatch.setattr(Hasty, "error", error)
    assert (manager.revoke_user(MAIL), manager.security.tokens().list()) == (1, [])


def test_sessions_under_the_id_end_before_a_directory_is_asked(manage, monkeypatch):
    manager, live = manage(), []
    manager.login(typed())
    monkeypatch.setattr(People, "find_user", lambda *_: live.append(manager.sessions()))
    manager.revoke_user("john")
    assert live == [[]]


def test_a_lock_is_lifted_under_the_typed_name_while_the_directory_is_down(by_mail, tmp_path):
    for _ in range(5):
        outcome(by_mail.login, typed(MAIL, "wrong"))
    in_staff(tmp_path, "ALTER TABLE staff RENAME TO away")
    assert by_mail.unlock(MAIL) == 1


def test_a_mistyped_name_fires_no_event(by_mail):
    heard = []
    by_mail.add_listener(heard.append)
    assert (by_mail.revoke_user("bpb"), by_mail.unlock("bpb"), heard) == (0, 0, [])


def test_a_revocation_reaches_a_stacked_directory_though_the_first_has_the_name(manage, tmp_path):
    create_staff(tmp_path)
    first = {"module": "password", "flag": "optional", "options": {"directory": "local"}}
    options = {"directory": "staff", "password_stacking": True, "when_stacked": "pass"}
    manager = manage(first, {"module": "password", "options": options}, directories=LOCAL | BY_MAIL)
    manager.security.users("local").add(MAIL, "another")
    manager.login(typed(MAIL))
    assert manager.revoke_user(MAIL) == 1


def test_revoke_user_covers_all_namesakes_and_a_change_covers_one(sams):
    local, company = (sams.login(typed("sam", password)) for password in TWO)
    sams.security.users("local").set_password("sam", "local")
    assert (sams.session(local.id), bool(sams.session(company.id))) == (None, True)
    sams.login(typed("sam", "local"))
    assert sams.revoke_user("sam") == 2


def test_what_needs_one_account_names_both(sams):
    both = "'sam' of 'local' and 'sam' of 'company'"
    with pytest.raises(ValueError, match=both):
        sams.security.tokens().create("sam")
    with pytest.raises(loginmod.ConfigError, match=both):
        sams.security.passwords().create_link("sam")
    assert sams.security.tokens().create("sam", directory="company").user.directory == "company"
    sams.security.users("local").remove("sam")
    assert sams.security.passwords().create_link("sam")


@pytest.mark.parametrize("kind", ["totp", "passkey"])
def test_removing_one_sams_factor_leaves_the_others(sams, kind):
    security, admin = sams.security, Administration(sams.security)
    for name in TWO:
        sam = security.directory(name).require("sam")
        add_passkey(security, sam) if kind == "passkey" else enrol(security, sam)
    with pytest.raises(ValueError, match=r"'local'.*'company'"):
        admin.remove_factors("main", "sam", kind)
    assert admin.remove_factors("main", "sam", kind, directory="local") == 1
    assert [admin.factors("main", "sam", directory=name)[kind] for name in TWO] == [0, 1]


@pytest.mark.parametrize("name", ["john", "zoe"])
def test_a_token_for_a_user_of_a_stacked_directory(manage, name):
    first = {"module": "password", "flag": "optional", "options": {"directory": "local"}}
    stacking = {"password_stacking": True, "when_stacked": "pass"}
    second = {"module": "password", "options": {"directory": "people", **stacking}}
    manager = manage(TOKENS, first, second, directories=LOCAL | people())
    manager.security.users().add("zoe", "secret")
    user = manager.authenticate(typed(name))
    token = manager.security.tokens().create(name).token
    assert manager.authenticate(ApiTokenCredentials(token)).directory == user.directory
