"""Samples of the records that end access or lift locks. Every release must open them."""

import json
import time

import pytest

import loginmod
from loginmod.sessions.owed_revocations import TAKE_OVER_SECONDS
from tests.manager.test_naming import MailServer
from tests.namesakes import BY_MAIL, MAIL, create_staff
from tests.passwords import LOCAL, NEW
from tests.support import DATA, outcome, typed
from tests.test_stored_formats import THEN, restore


def writer(manage):
    """The configuration that wrote the sample."""
    mail_server = f"{MailServer.__module__}:MailServer"
    return manage(
        {"module": "password", "flag": "sufficient"},
        {"module": "remember-me", "flag": "sufficient"},
        {"module": mail_server, "flag": "sufficient"},
        directories=LOCAL,
        store={"url": "sqlite:///records.db"},
        web={"public_url": "https://example.org", "chain": ["form", "password-link"]},
    )


@pytest.fixture
def manager(manage, tmp_path, clock):
    clock(THEN + 20 - time.time())
    restore("users-v3.sql", tmp_path / "users.db")
    return with_sample(writer(manage), "revocations-v1.json")


def with_sample(manager, name):
    sample = json.loads((DATA / name).read_text())
    for kind, key, text in sample["records"]:
        manager.security.store.put(kind, key, loginmod.Record.decode(text))
    manager.secrets = sample["secrets"]
    return manager


def test_the_numbers_decide_and_not_the_times(manager):
    """The clock went back before max was revoked, and before mary's link was made."""
    use = manager.security.passwords().use_link
    assert outcome(use, manager.secrets["max's link"], NEW) == "SessionEndedError"
    assert use(manager.secrets["mary's link"], NEW).user_id == "mary"


def test_an_owed_revocation_that_ends_only_sessions(manager, clock):
    assert manager.session(manager.secrets["zoe's session"])
    clock(TAKE_OVER_SECONDS)
    manager.end_expired()
    assert manager.session(manager.secrets["zoe's session"]) is None
    assert manager.login(loginmod.RememberMeCredentials(manager.secrets["zoe's token"]))


def test_a_token_whose_successor_has_not_arrived(manager, clock):
    clock(60)
    assert manager.login(loginmod.RememberMeCredentials(manager.secrets["john's token"]))


def test_a_login_name(manager):
    assert manager.revoke_user("bob@example.org") == 1


def test_a_locked_address_and_a_slow_successor(manage, tmp_path, clock):
    clock(THEN + 80 - time.time())
    create_staff(tmp_path)
    web = {"public_url": "https://example.org", "chain": ["form", "password-link"]}
    manager = manage("password", "remember-me", directories=BY_MAIL, web=web)
    passwords = with_sample(manager, "locks-v1.json").security.passwords()
    assert manager.login(loginmod.RememberMeCredentials(manager.secrets["slow token"]))
    assert outcome(manager.login, typed(MAIL)) == "AccountLockedError"
    passwords.use_link(passwords.create_link("bob"), NEW)
    assert outcome(manager.login, typed(MAIL, NEW)) == "ok"
