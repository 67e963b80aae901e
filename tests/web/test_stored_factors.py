"""Samples of origins, of a trusted browser, and of logins that wait elsewhere."""

import json
import time

import pytest

import loginmod
from tests.elsewhere import PROMPT, PUSH
from tests.passwords import LOCAL, NEW
from tests.provisioning import EITHER, PROVISION, Legacy
from tests.support import DATA, outcome, typed
from tests.test_stored_formats import THEN, restore
from tests.web.sites import wsgi_only

pytestmark = wsgi_only
FACTORS = {"one_of": [{"module": PUSH, "options": {"trust_browser": 3600}}, PROMPT]}


@pytest.fixture
def empty(site, tmp_path, clock):
    def empty(*modules):
        clock(THEN + 10 - time.time())
        directories = LOCAL | {"legacy": Legacy(tmp_path).section}
        return site(modules=modules, directories=directories, public_url="http://site.test")

    return empty


def test_origins(empty, tmp_path):
    restore("origins-v1.sql", tmp_path / "users.db")
    visitor = empty(EITHER, PROVISION)
    manager = visitor.manager
    assert manager.login(typed("john@example.org", NEW)).identity.directory == "local"
    assert manager.login(typed("mary")).identity.roles == {"editors", "staff"}
    visitor.security.users().remove("john")
    assert outcome(manager.login, typed()) == "BadCredentialsError"


@pytest.fixture
def visitor_then(empty):
    visitor = empty(EITHER, FACTORS)
    visitor.sample = json.loads((DATA / "elsewhere-v1.json").read_text())
    for kind, key, text in visitor.sample["records"]:
        visitor.security.store.put(kind, key, loginmod.Record.decode(text))
    return visitor


def test_a_trusted_browser(visitor_then, phone):
    visitor_then.cookies.set("loginmod_trust", visitor_then.sample["trust"])
    assert (visitor_then.sign_in().json()["user"], phone.sent) == ("john", 0)


def test_a_wait_and_a_redirect(visitor_then, phone):
    manager, sample = visitor_then.manager, visitor_then.sample
    assert outcome(manager.resume, sample["waiting"], {}) == "InputRequiredError"
    phone.answer, phone.codes = "approved", {"made-up": "john"}
    assert manager.resume(sample["waiting"], {}).second_factor
    assert manager.resume(sample["redirected"], {"code": "made-up"}).second_factor
    assert phone.sent == 0
