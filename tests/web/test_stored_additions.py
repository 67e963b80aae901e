"""Samples of the metrics' files, and of what 0.3.0 adds to older records and cookies."""

import base64
import json
import sys
import tempfile
import time

import pytest
from django.contrib import auth
from django.test import override_settings

import loginmod
from loginmod.admin import Administration
from loginmod.manager.authenticators import Authenticators
from tests.elsewhere import PROMPT, PUSH
from tests.monitoring import metrics_of, total
from tests.passwords import LOCAL
from tests.servers.sql import execute
from tests.support import DATA, code, outcome, typed
from tests.test_stored_formats import THEN, restore
from tests.web.sites import wsgi_only
from tests.web.test_django_sessions import BACKEND, is_signed_in

pytestmark = wsgi_only


@pytest.mark.skipif(sys.byteorder != "little", reason="the files are in the machine's byte order")
def test_a_worker_goes_on_counting_in_the_files_of_an_earlier_one(site, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    visitor, sample = site("form", "monitoring"), json.loads((DATA / "metrics-v1.json").read_text())
    visitor.sign_in()
    [folder] = tmp_path.glob("loginmod-metrics-v1-*/*")
    (folder / "1.keys").write_text(sample["keys"])
    (folder / "1.values").write_bytes(base64.b64decode(sample["values"]))
    # The first worker still has slot 0, so this one takes the sample's.
    second = site("form", "monitoring")
    second.sign_in()
    found = metrics_of(second.get("/metrics"))
    counts = [total(found, "logins_total", result=each) for each in ("success", "failure")]
    assert (counts, total(found, "locks_total")) == ([3 + 2, 5], 1)
    assert total(found, "module_seconds_count", module="password", entry="1") == 8 + 2


def writer(site, tmp_path):
    """The site that wrote `additions-v1.json`."""
    restore("users-v3.sql", tmp_path / "users.db")
    restore("totp-v3.sql", tmp_path / "totp.db")
    app = {"module": "totp", "options": {"url": "sqlite:///totp.db"}, "when": {"user": "role:none"}}
    prompt = {"module": PROMPT, "options": {"trust_browser": 3600}, "when": {"user": "user:john"}}
    push = {"module": PUSH, "when": {"user": "user:max"}}
    modules = {"one_of": ["password"]}, "remember-me", app, prompt, push
    store = {"url": "sqlite:///records.db"}
    more = {"directories": LOCAL, "store": store, "public_url": "http://site.test"}
    return site("form", "remember-me", modules=modules, **more)


@pytest.fixture
def then(site, tmp_path, clock):
    clock(THEN + 320 - time.time())
    visitor = writer(site, tmp_path)
    visitor.sample = json.loads((DATA / "additions-v1.json").read_text())
    for kind, key, text in visitor.sample["records"]:
        visitor.security.store.put(kind, key, loginmod.Record.decode(text))
    return visitor


@pytest.mark.parametrize("declines_trust", [False, True])
def test_the_return_of_a_browser(then, phone, declines_trust):
    phone.codes = {"made-up": "john"}
    for name, value in then.sample["cookies"].items():
        if declines_trust or name != "loginmod_distrust":
            then.cookies.set(name, value)
    assert then.open(f"{then.sample['return']}&code=made-up").json()["user"] == "john"
    assert ("loginmod_trust" in then.cookies) != declines_trust


def test_a_count_of_starts(then, phone):
    assert outcome(then.manager.login, typed("max"), resumable=True) == "AccountLockedError"
    assert phone.sent == 0


def test_an_unconfirmed_app_that_names_its_directory(then):
    session = then.manager.session(then.sample["max's session"])
    apps = Authenticators(then.manager._realm)
    apps.confirm(session, "a browser", code(then.sample["max's app"]))
    assert apps.is_enrolled(session)


def test_a_refusal_inside_a_group(then):
    [refusal] = Administration(then.security).refusals()
    assert (refusal.username, refusal.trace[0].number) == ("gone", "1.1")


def test_a_verdict_that_outlasts_an_outage(then, monkeypatch):
    """The directory took mary out of a group, and then went down. No new look-up is due yet."""
    monkeypatch.setattr(time, "time", lambda: THEN + 315)
    assert then.manager.session(then.sample["mary's session"]) is None


def test_a_removal_that_is_half_done(then, tmp_path, clock):
    def apps():
        query = "SELECT count(*) FROM loginmod_totp WHERE user_id = 'zoe'"
        return execute(f"sqlite:///{tmp_path}/totp.db", query)[0][0]

    assert apps() == 1
    clock(31)
    then.manager.end_expired()
    assert apps() == 0


@pytest.mark.usefixtures("django_project")
def test_a_django_user_whose_name_is_not_their_id(then, request):
    saved, users = then.sample["django"], auth.get_user_model().objects
    request.addfinalizer(users.all().delete)
    number = saved["session"]["_auth_user_id"]
    users.create(pk=number, username="max@example.org", password=saved["password"])
    with override_settings(LOGINMOD={"security": then.security}, AUTHENTICATION_BACKENDS=[BACKEND]):
        assert is_signed_in(saved["session"])
        then.manager.revoke_user("max")
        assert not is_signed_in(saved["session"])
