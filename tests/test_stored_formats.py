"""Samples of each stored format, written by the real code. Every release must open them."""

import contextlib
import json
import sqlite3
import time

import attrs
import pytest
import redis as redis_client
from django.contrib import auth
from django.test import override_settings

import loginmod
from loginmod.admin import Administration
from loginmod.manager.authenticators import Authenticators, totp_options
from loginmod.manager.session_start import all_roles
from loginmod.model.account import Account
from loginmod.sessions.revocations import Mark
from loginmod.web.plugins import passkey as passkey_plugin
from loginmod.web.sso.records import Records
from tests.authenticator import Authenticator, passwordless
from tests.own_modules import own
from tests.passwords import CHANGING, LOCAL, NEW, raised, twice
from tests.servers.sql import execute
from tests.support import DATA, People, code, outcome, people, typed
from tests.web.test_django_sessions import BACKEND, is_signed_in

#: When the samples were written: the start of 2100, so that no server finds them expired.
THEN = 4102444800


def restore(name, file):
    with contextlib.closing(sqlite3.connect(file)) as database:
        database.executescript((DATA / name).read_text())


def manager_over(manage, store_url):
    return manage(
        *("password", "remember-me"),
        {"module": "totp", "options": {"url": "sqlite:///state.db", "allow_unenrolled": True}},
        {"module": "identity-registering", "options": {"single_login": True}},
        directories=people(mary=["/sales"], zoe=[], max=[]),
        store={"url": store_url},
        substitution=[{"who": "user:john", "may_become": "user:mary"}],
        listeners=[{"listener": "session-log", "options": {"url": "sqlite:///state.db"}}],
    )


@pytest.fixture(params=["sqlite", "redis"])
def opened(request, manage, tmp_path, clock):
    clock(THEN + 40 - time.time())
    restore("state-v1.sql", tmp_path / "state.db")
    sample = json.loads((DATA / "state-v1.json").read_text())
    if request.param == "sqlite":
        return manager_over(manage, "sqlite:///state.db"), sample["secrets"]
    url = f"{request.getfixturevalue('redis').url}/8"
    with redis_client.from_url(url) as link:
        link.flushdb()
        for command in sample["redis"]:
            link.execute_command(*command)
    return manager_over(manage, url), sample["secrets"]


def test_a_session_its_registration_and_its_row_in_the_log(opened, tmp_path):
    manager, secrets = opened
    session = manager.session(secrets["session"])
    assert (session.real_identity.user_id, session.identity.roles) == ("john", {"sales"})
    assert (dict(session.attributes), session.client.ip) == ({"cart": [1, "é"]}, "192.0.2.7")
    assert [each.key for each in manager.sessions("john")] == [session.key]
    assert outcome(manager.login, typed()) == "AlreadyLoggedInError"
    Records(manager._realm, "cas").end_sessions("ST-1")
    query = "SELECT user_id, trim(acted_as, char(10)), ended_by FROM loginmod_session_log"
    assert execute(f"sqlite:///{tmp_path}/state.db", query) == [("john", "mary", "logout")]


def test_a_token_a_lock_a_revocation_and_a_spent_ticket(opened, clock):
    manager, secrets = opened
    assert outcome(manager.login, typed("max")) == "AccountLockedError"
    assert manager._realm.revocations.any_since(Mark(THEN - 1, 0), [Account("mary")])
    spend = Records(manager._realm, "cas").mark_used
    assert outcome(spend, "it", "assertion", THEN + 600) == "BadCredentialsError"
    clock(3600)
    token = loginmod.RememberMeCredentials(secrets["token"])
    assert manager.login(token).identity.user_id == "john"


def test_an_enrolment_and_a_login_that_waits_for_its_code(opened):
    manager, secrets = opened
    answers = {"code": code(secrets["totp"])}
    assert manager.resume(secrets["ticket"], answers).identity.user_id == "zoe"


def paused_stack(manage):
    modules = own("KeepsForCommit"), "password", own("Terms"), "custom-membership"
    return manage(*modules, store={"url": "sqlite:///paused.db"})


def test_a_paused_login(manage, clock):
    clock(THEN + 40 - time.time())
    manager, sample = paused_stack(manage), json.loads((DATA / "paused-v1.json").read_text())
    manager.security.store.put(
        sample["kind"], sample["key"], loginmod.Record.decode(sample["record"])
    )
    answers = {"team": "red", "nickname": "Jo", "agree": "yes"}
    assert manager.resume(sample["ticket"], answers).identity.roles == {"kept", "staff", "users"}


@pytest.mark.parametrize("which", ["session", "token"])
def test_an_old_record_is_bound_at_first_use(opened, monkeypatch, clock, which):
    manager, secrets = opened
    find, ids = People.find_user, {"john": "first"}
    monkeypatch.setattr(
        People, "find_user", lambda *call: attrs.evolve(find(*call), stable_id=ids.get(call[1]))
    )
    if which == "session":
        assert manager.session(secrets["session"])
        ids["john"] = "second"
        clock(301)
        assert manager.session(secrets["session"]) is None
    else:
        clock(3600)
        token = manager.login(loginmod.RememberMeCredentials(secrets["token"])).remember_token
        ids["john"] = "second"
        assert (
            outcome(manager.login, loginmod.RememberMeCredentials(token)) == "BadCredentialsError"
        )


def second_release(manage, key):
    """The configuration that wrote `users-v3.sql`, `totp-v3.sql` and `records-v1.json`."""
    totp = {"url": "sqlite:///totp.db", "keys": [key], "enroll": True}
    return manage(
        *(CHANGING, "remember-me", "trusted"),
        {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}},
        passwordless(url="sqlite:///passkeys.db"),
        {"module": "totp", "options": totp, "when": {"user": "role:careful"}},
        own("Terms") | {"when": {"user": "role:guests"}},
        directories=LOCAL,
        store={"url": "sqlite:///records.db"},
        substitution=[{"who": "user:john", "may_become": "user:mary"}],
        web={"public_url": "https://example.org", "chain": ["form", "password-link"]},
    )


@pytest.fixture
def second(manage, tmp_path, clock):
    """A manager over the second release's samples, with their made-up `.secrets`."""
    clock(THEN + 40 - time.time())
    restore("users-v3.sql", tmp_path / "users.db")
    restore("totp-v3.sql", tmp_path / "totp.db")
    sample = json.loads((DATA / "records-v1.json").read_text())
    manager = second_release(manage, sample["secrets"]["key"])
    manager.secrets, manager.records = sample["secrets"], sample["records"]
    for kind, key, text in sample["records"]:
        manager.security.store.put(kind, key, loginmod.Record.decode(text))
    return manager


def test_version_3_of_the_user_tables(second):
    john = second.authenticate(typed())
    assert (john.roles, john.stable_id) == ({"staff"}, second.secrets["john's id"])
    assert outcome(second.login, typed("late")) == "PasswordExpiredError"
    assert outcome(second.login, typed("gone")) == "AccountDisabledError"


def test_version_3_of_the_second_factor_table(second):
    used, unused = second.secrets["recovery codes"][:2]
    assert second.login(typed("zoe", code=code(second.secrets["totp"]))).second_factor
    assert second.login(typed("zoe", code=unused)).second_factor
    assert outcome(second.login, typed("zoe", code=used)) == "BadCredentialsError"


def test_a_session_with_its_proof_and_snapshots(second, clock):
    session = second.session(second.secrets["zoe's session"])
    assert (session.proved_by, session.second_factor) == (("password", "totp"), True)
    assert session.proved_at == pytest.approx(THEN, abs=30)
    clock(301)
    assert second.session(session.id)
    second.security.users().revoke("zoe", "careful")
    clock(301)
    assert second.session(session.id) is None


def test_a_session_with_a_role_limit(second):
    session = second.session(second.secrets["limited session"])
    assert (session.identity.role_limit, session.identity.roles) == ({"sales"}, {"sales"})
    assert all_roles(session) == {"sales", "staff"}


def test_a_session_that_acts_as_another_user(second):
    assert second.session(second.secrets["john's session"]).identity.user_id == "mary"
    second.revoke_user("mary")
    assert second.session(second.secrets["john's session"]).identity.user_id == "john"


def test_a_shared_answer_of_a_recheck(second):
    second.security.users().add("ann", None)
    # Only the stored answer says that ann has left, since the directory now has another ann.
    [snapshot] = second.secrets["ann's sightings"]
    error = raised(loginmod.LoginError, second._realm.rechecker.renewed, [snapshot], 300)
    assert error.is_missing


@pytest.mark.parametrize(("is_replaced", "result"), [(False, "ok"), (True, "BadCredentialsError")])
def test_a_remember_me_token_with_a_stable_id(second, tmp_path, is_replaced, result):
    if is_replaced:
        execute(f"sqlite:///{tmp_path}/users.db", "UPDATE loginmod_users SET stable_id = 'new'")
    assert outcome(second.login, loginmod.RememberMeCredentials(second.secrets["token"])) == result


def test_a_revocation_and_a_removal(second):
    revocations = second._realm.revocations
    newcomer = loginmod.Identity("ann", directory="local", stable_id="another")
    assert revocations.latest([Account("ann", "local")]) / 1e6 == pytest.approx(THEN, abs=30)
    assert revocations.removed_at(newcomer) == pytest.approx(THEN, abs=30)


def test_a_lock_on_the_answers_of_a_providers_subject(second):
    assert (second.unlock("oidc:abc"), second.unlock("oidc:AbC")) == (0, 1)


def test_a_password_link(second):
    assert second.security.passwords().use_link(second.secrets["link"], NEW).user_id == "mary"
    assert second.authenticate(typed("mary", NEW))


def test_refusals_and_their_counter(second):
    administration = Administration(second.security)
    administration.record_refusals()
    outcome(second.login, typed("mary", "wrong"))
    new, old = administration.refusals()
    assert (new.username, old.username, old.ip) == ("mary", "gone", "192.0.2.7")
    assert (old.error, old.trace[0].result) == ("AccountDisabledError", "failed")


def test_an_app_that_is_being_set_up_on_the_account_page(second):
    session, apps = second.session(second.secrets["mary's session"]), Authenticators(second._realm)
    apps.confirm(session, "a browser", code(second.secrets["mary's totp"]))
    assert apps.is_enrolled(session)


def test_a_step_up_that_is_paused_in_an_enrolment(second):
    answers = {"code": code(second.secrets["max's totp"])}
    ticket = raised(
        loginmod.InputRequiredError, second.resume, second.secrets["max's ticket"], answers
    ).ticket
    session = second.resume(ticket, {})
    assert (session.second_factor, dict(session.attributes)) == (True, {"cart": [1, "é"]})
    assert second.session(second.secrets["max's session"]) is None


def test_a_login_that_is_paused_for_a_new_password(second):
    assert second.resume(second.secrets["late's ticket"], twice()).identity.user_id == "late"
    assert second.authenticate(typed("late", NEW))


def test_the_note_of_a_factor_that_an_abandoned_login_stored(second, clock):
    def apps():
        return Administration(second.security).factors("main", "eve")["totp"]

    # The note's key depends on the database's URL, and the sample was written in another folder.
    totp_options(second._realm.domain).enrolments.place = second.secrets["place"]
    assert apps() == 1
    clock(301)
    second.end_expired()
    assert apps() == 0


def test_what_a_killed_process_left_unfinished(second, clock):
    """A revocation of mary that spares one session, a login being resumed, one being aborted, and
    a revocation that a module has held up.
    """
    store = second.security.store
    records = json.loads((DATA / "unfinished-v1.json").read_text())["records"]
    for kind, key, text in records:
        store.put(kind, key, loginmod.Record.decode(text))
    assert outcome(second.resume, second.secrets["late's ticket"], twice()) == "SessionEndedError"
    clock(130)
    second.end_expired()
    assert second.session(second.secrets["mary's session"])
    assert second.session(second.secrets["limited session"]) is None
    assert [store.get(kind, key) for kind, key, _ in records] == [None] * 4


def test_the_challenges_of_passkeys(second):
    device, secrets = Authenticator(), second.secrets
    john = second.security.directory("local").require("john")
    second.security.passkeys().finish_registration(john, device.answer(secrets["registration"]))
    credentials = loginmod.PasskeyCredentials(device.answer(secrets["challenge"]))
    assert second.login(credentials).identity.user_id == "john"
    [text] = [text for kind, _, text in second.records if kind == "passkey-rate"]
    assert passkey_plugin._count_one_more(loginmod.Record.decode(text)).data["count"] == 2


def test_text_that_a_provider_has_sealed(second):
    assert Records(second._realm, "oidc").unseal(second.secrets["sealed"]) == "an ID token"


@pytest.mark.usefixtures("django_project")
def test_a_django_user_and_their_session(second, clock, request):
    saved, users = second.secrets["django"], auth.get_user_model().objects
    request.addfinalizer(users.all().delete)
    users.create(pk=saved["session"]["_auth_user_id"], username="mary", password=saved["password"])
    with override_settings(
        LOGINMOD={"security": second.security}, AUTHENTICATION_BACKENDS=[BACKEND]
    ):
        assert is_signed_in(saved["session"])
        # Only the stored record knows that she was in this group when she signed in.
        second.security.users().revoke("mary", "sales")
        clock(301)
        assert not is_signed_in(saved["session"])
