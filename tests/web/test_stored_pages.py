"""A sample of what the pages keep in the store, written by the real code."""

import json
import time

import pytest

import loginmod
from tests.passwords import LOCAL
from tests.support import DATA
from tests.test_stored_formats import THEN, restore
from tests.web.plugins.test_account import act, shown
from tests.web.sites import OPTIONAL_APP, wsgi_only

pytestmark = wsgi_only


@pytest.fixture
def empty(site, tmp_path, clock):
    clock(THEN + 10 - time.time())
    restore("users-v3.sql", tmp_path / "users.db")
    modules = ["password", "remember-me", "api-token", OPTIONAL_APP]
    return site("form", "remember-me", "account", modules=modules, directories=LOCAL)


@pytest.fixture
def visitor_then(empty):
    empty.sample = json.loads((DATA / "pages-v1.json").read_text())
    for kind, key, text in empty.sample["records"]:
        empty.security.store.put(kind, key, loginmod.Record.decode(text))
    empty.headers["Cookie"] = empty.sample["cookies"]
    return empty


def test_a_response_and_then_the_note_that_its_form_was_sent(visitor_then, clock):
    sample = visitor_then.sample
    assert shown(visitor_then.post("/account", data=sample["form"])) == sample["token"]
    clock(60)
    assert visitor_then.post("/account", data=sample["form"]).status_code == 409


def test_an_unconfirmed_app(visitor_then):
    assert shown(act(visitor_then, "app-begin")) == visitor_then.sample["secret"]


def test_a_remembered_device(visitor_then):
    assert "Firefox on Linux" in visitor_then.get("/account").text
