"""The sample of the records that order revocations. Every release must open it."""

import json
import time

import pytest

import loginmod
from loginmod.sessions.owed_revocations import TAKE_OVER_SECONDS
from tests.manager.test_naming import MailServer
from tests.passwords import LOCAL, NEW
from tests.support import DATA, outcome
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
    manager, sample = writer(manage), json.loads((DATA / "revocations-v1.json").read_text())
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
