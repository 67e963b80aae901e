"""Ending access while a server is down, and between nodes whose clocks differ."""

import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

import loginmod
from loginmod import ApiTokenCredentials, RememberMeCredentials, events
from loginmod.sessions.owed_revocations import TAKE_OVER_SECONDS
from tests.namesakes import APP, BY_MAIL, MAIL, TOKENS, create_staff
from tests.own_modules import Helper, own
from tests.passwords import CHANGING, LOCAL, NEW, question, raised, twice
from tests.servers.sql import execute
from tests.support import code, enrol, in_parallel, outcome, typed

WEB = {"public_url": "https://example.org", "chain": ["form", "password-link"]}
SHARED = {"url": "sqlite:///state.db"}
CHANGES = {
    "disable": lambda users: users.set_enabled("john", False),
    "set-password": lambda users: users.set_password("john", NEW),
    "remove-user": lambda users: users.remove("john"),
}


class Keys(Helper):
    """A user's own module, whose database may be down."""

    error, calls = None, ()

    def login(self):
        return True

    @classmethod
    def on_user_revoked(cls, options, domain, user):
        if cls.error:
            raise cls.error
        cls.calls += (user.user_id,)


@pytest.fixture
def node(manage, monkeypatch):
    """Call it for one more node. The first adds john."""
    monkeypatch.setattr(Keys, "calls", ())

    def node(*modules, store=SHARED, **more):
        modules = f"{__name__}:Keys", TOKENS, "password", "remember-me", *modules
        manager = manage(*modules, directories=LOCAL, store=store, web=WEB, **more)
        manager.users = manager.security.users()
        if "john" not in manager.users:
            manager.users.add("john", "secret", ["staff", "admins"])
        return manager

    return node


@pytest.mark.parametrize("error", [ConnectionRefusedError(), KeyError("a bug")])
@pytest.mark.parametrize("change", CHANGES)
def test_the_account_changes_first_and_the_rest_is_owed(node, monkeypatch, clock, change, error):
    manager, other, heard = node(), node(), []
    manager.add_listener(heard.append, events.AccountChanged)
    session, tokens = manager.login(typed()), manager.security.tokens()
    tokens.create("john")
    monkeypatch.setattr(Keys, "error", error)
    failure = raised(loginmod.DirectoryUnavailableError, CHANGES[change], manager.users)
    assert "the rest is owed" in str(failure)
    assert "Keys" in str(failure)
    assert outcome(other.login, typed()) != "ok"
    assert (other.session(session.id), tokens.list()) == (None, [])
    assert [event.action for event in heard] == [change]

    monkeypatch.setattr(Keys, "error", None)
    clock(TAKE_OVER_SECONDS + 1)
    other.end_expired()
    assert Keys.calls == ("john",)


def test_a_removed_name_is_not_given_away_while_the_removal_is_unfinished(node, monkeypatch):
    manager = node(APP)
    enrol(manager.security)
    with monkeypatch.context() as patch:
        patch.setattr(Keys, "error", ConnectionRefusedError())
        raised(loginmod.DirectoryUnavailableError, manager.users.remove, "john")
        error = raised(loginmod.DirectoryUnavailableError, manager.users.add, "john", "secret")
        assert "nothing was changed" in str(error)
    manager.users.remove("john")
    raised(LookupError, manager.users.remove, "john")
    manager.users.add("john", "secret")
    assert outcome(manager.login, typed()) == "ok"


def test_without_a_shared_store_a_removal_can_be_repeated(node, monkeypatch):
    users = node(store={}).users
    with monkeypatch.context() as patch:
        patch.setattr(Keys, "error", ConnectionRefusedError())
        assert "repeat" in str(raised(loginmod.DirectoryUnavailableError, users.remove, "john"))
    assert not users.get("john").enabled
    users.remove("john")
    assert "john" not in users


@pytest.mark.parametrize("change", CHANGES)
def test_while_the_store_is_down_nothing_changes(node, monkeypatch, change):
    manager = node()
    with monkeypatch.context() as patch:
        patch.setattr(
            manager.security.store, "swap", Mock(side_effect=loginmod.StoreUnavailableError)
        )
        patch.setattr(
            manager.security.store, "put", Mock(side_effect=loginmod.StoreUnavailableError)
        )
        error = raised(loginmod.StoreUnavailableError, CHANGES[change], manager.users)
    assert "nothing was changed" in str(error)
    assert outcome(manager.login, typed()) == "ok"


@pytest.fixture
def undeleted(node, tmp_path):
    """A token whose table was down when john's password was set."""
    manager, url = node(), f"sqlite:///{tmp_path}/tokens.db"
    token = ApiTokenCredentials(manager.security.tokens().create("john").token)
    execute(url, "ALTER TABLE loginmod_api_tokens RENAME TO away")
    raised(loginmod.DirectoryUnavailableError, manager.users.set_password, "john", NEW)
    manager.security.close()
    execute(url, "ALTER TABLE away RENAME TO loginmod_api_tokens")
    return token


@pytest.mark.parametrize("days", [0, 89])
def test_a_token_whose_table_was_down_does_not_come_back_with_it(node, undeleted, clock, days):
    clock(days * 86400)
    manager = node()
    context = loginmod.LoginContext(manager.security, "main", undeleted)
    assert outcome(context.login) == "BadCredentialsError"
    assert outcome(manager.authenticate, undeleted) == "BadCredentialsError"
    assert outcome(manager.login, typed(password=NEW)) == "ok"


def test_a_new_token_outlives_the_revocation_that_was_owed(node, undeleted, clock):
    manager = node()
    token = ApiTokenCredentials(manager.security.tokens().create("john").token)
    clock(TAKE_OVER_SECONDS + 1)
    manager.end_expired()
    results = [outcome(manager.authenticate, each) for each in (token, undeleted)]
    assert results == ["ok", "BadCredentialsError"]


def test_a_session_that_is_still_to_be_ended_creates_no_token(node, clock):
    manager = node()
    john, tokens = manager.login(typed()).identity, manager.security.tokens()
    with pytest.raises(KeyboardInterrupt), manager._realm.revoker.after(john):
        raise KeyboardInterrupt
    clock(TAKE_OVER_SECONDS + 1)
    assert outcome(tokens.create, john) == "AccessDeniedError"
    assert manager.authenticate(ApiTokenCredentials(tokens.create("john").token))


def test_a_module_that_cannot_unlock_stops_neither_the_others_nor_the_event(node, monkeypatch):
    manager, heard = node(APP), []
    secret = enrol(manager.security)
    for n in range(10):
        outcome(manager.login, typed(code="abcdef"), loginmod.Client(f"192.0.2.{n}"))
    manager.add_listener(heard.append, events.AccountChanged)
    monkeypatch.setattr(Keys, "unlock_user", lambda *_: 1 / 0)
    assert "Keys" in raised(loginmod.LoginError, manager.unlock, "john").reason
    assert [event.action for event in heard] == ["unlock"]
    assert outcome(manager.login, typed(code=code(secret))) == "ok"


@pytest.mark.parametrize("by", ["link", "account page", "login"])
def test_users_are_told_that_their_password_changed_though_a_module_fails(
    manage, monkeypatch, caplog, by
):
    manager = manage(f"{__name__}:Keys", CHANGING, directories=LOCAL, store=SHARED, web=WEB)
    passwords = manager.security.passwords()
    manager.security.users().add("john", "secret", must_change=by == "login")
    monkeypatch.setattr(Keys, "error", ConnectionRefusedError())
    if by == "link":
        passwords.use_link(passwords.create_link("john"), NEW)
    elif by == "login":
        manager.resume(question(manager).ticket, twice())
    else:
        passwords.change(manager.login(typed()), "secret", NEW)
    assert "the rest is owed" in caplog.text
    assert outcome(manager.login, typed(password=NEW)) == "ok"


def test_no_parallel_request_passes_while_a_revocation_is_overdue(node, store_options, clock):
    manager = node(store=store_options)
    token = ApiTokenCredentials(manager.security.tokens().create("john").token)
    john = manager.security.directory("local").require("john")
    with pytest.raises(KeyboardInterrupt), manager._realm.revoker.after(john):
        raise KeyboardInterrupt
    clock(TAKE_OVER_SECONDS + 1)
    other = node(store=store_options) if store_options else manager
    results = in_parallel(other.authenticate, [token] * 20)
    assert {type(each) for each in results} == {loginmod.BadCredentialsError}


class ReadsThenWaits(loginmod.LoginModule):
    """Takes any token, and lets something happen between reading it and passing."""

    accepts, meanwhile = (ApiTokenCredentials,), None

    def login(self):
        self.shared_state.publish(loginmod.Identity("john"))
        type(self).meanwhile()
        return True


@pytest.mark.parametrize("call", ["authenticate", "login"])
def test_a_token_that_was_read_before_its_deletion_is_refused(manage, monkeypatch, call):
    """The request begins while the module is deleting tokens, and ends after the revocation."""
    manager = manage(f"{__name__}:ReadsThenWaits")
    has_read, is_revoked, request = threading.Event(), threading.Event(), []

    def delete_tokens(*_):
        request.append(pool.submit(outcome, getattr(manager, call), ApiTokenCredentials("old")))
        assert has_read.wait(10)

    monkeypatch.setattr(ReadsThenWaits, "meanwhile", lambda: (has_read.set(), is_revoked.wait(10)))
    monkeypatch.setattr(ReadsThenWaits, "on_user_revoked", delete_tokens)
    with ThreadPoolExecutor() as pool:
        manager.revoke_user("john")
        is_revoked.set()
    assert [each.result() for each in request] == ["BadCredentialsError"]


@pytest.mark.parametrize("skew", [-5, -3600, 3600])
def test_a_paused_login_is_refused_whatever_the_other_clock_says(node, store_options, clock, skew):
    a = node(own("HurriedPin"), store=store_options)
    b = node(own("HurriedPin"), store=store_options) if store_options else a
    ticket = question(b).ticket
    clock(skew)
    a.users.set_password("john", NEW)
    clock(-skew)
    assert outcome(b.resume, ticket, {"pin": "2468"}) in ("LoginError", "SessionEndedError")
    assert b.resume(question(b, password=NEW).ticket, {"pin": "2468"})


def test_a_link_ends_whatever_the_other_clock_says(node, clock):
    a, b = node(), node().security.passwords()
    link = b.create_link("john")
    clock(-5)
    a.revoke_user("john")
    clock(5)
    assert outcome(b.use_link, link, NEW) == "SessionEndedError"


def test_a_clock_that_was_ahead_refuses_nobody_afterwards(node, clock):
    a, b = node(), node()
    clock(3600)
    a.revoke_user("john")
    clock(-3600)
    passwords = b.security.passwords()
    assert passwords.use_link(passwords.create_link("john"), NEW)
    session = b.login(typed(password=NEW))
    assert b.session(session.id)
    assert b.revoke_user("john") == 1


def test_a_store_that_has_lost_its_counter_still_orders_revocations(node):
    manager = node(own("HurriedPin"))
    manager.revoke_user("john")
    assert manager.security.store.take("revocation-number-v1", "main")
    assert manager.resume(question(manager).ticket, {"pin": "2468"})
    ticket = question(manager).ticket
    manager.revoke_user("john")
    assert outcome(manager.resume, ticket, {"pin": "2468"}) == "LoginError"


def test_a_lost_group_ends_the_sessions_at_once_and_leaves_the_tokens(node):
    manager, other = node(), node()
    session = other.login(typed(), remember=True)
    token = manager.security.tokens().create("john").token
    manager.users.revoke("john", "admins")
    assert other.session(session.id) is None
    for kept in ApiTokenCredentials(token), RememberMeCredentials(session.remember_token):
        assert other.login(kept).identity.roles == {"staff"}


def test_a_database_that_refuses_the_write_ends_nothing(manage, database_url, clock):
    manager = manage(directories={"local": {"type": "sql", "url": database_url}}, web=WEB)
    manager.security.users().add("john", "secret")
    session, other = manager.login(typed()), manager.login(typed())
    passwords = manager.security.passwords()
    link = passwords.create_link("john")
    execute(database_url, _refusing_updates(database_url))
    for call in (
        lambda: passwords.change(session, "secret", NEW),
        lambda: passwords.use_link(link, NEW),
        lambda: passwords.use_link(link, NEW),
        lambda: manager.security.users().set_password("john", NEW),
    ):
        assert outcome(call) == "DirectoryUnavailableError"
    clock(TAKE_OVER_SECONDS + 1)
    manager.end_expired()
    assert manager.session(other.id)


def test_a_row_that_refers_to_the_user_stops_their_removal_and_ends_nothing(node, tmp_path, clock):
    manager, url = node(), f"sqlite:///{tmp_path}/users.db"
    session = manager.login(typed())
    execute(url, "CREATE TABLE orders (buyer REFERENCES loginmod_users (id))")
    execute(url, "INSERT INTO orders SELECT id FROM loginmod_users")
    error = raised(loginmod.DirectoryUnavailableError, manager.users.remove, "john")
    assert "FOREIGN KEY" in str(error)
    clock(TAKE_OVER_SECONDS + 1)
    manager.end_expired()
    assert manager.session(session.id)


def _refusing_updates(url):
    if url.startswith("postgresql"):
        return "ALTER TABLE loginmod_users ADD CHECK (false) NOT VALID"
    refusal = "SIGNAL SQLSTATE '45000'"
    if url.startswith("sqlite"):
        refusal = "BEGIN SELECT RAISE(ABORT, 'no'); END"
    return f"CREATE TRIGGER refuse BEFORE UPDATE ON loginmod_users FOR EACH ROW {refusal}"


def lock_out(manager, name):
    for _ in range(5):
        outcome(manager.login, typed(name, "wrong"), loginmod.Client("192.0.2.7"))


def from_the_locked_address(manager, name, password=NEW):
    return outcome(manager.login, typed(name, password), loginmod.Client("192.0.2.7"))


@pytest.mark.parametrize("by", ["link", "administrator"])
def test_a_reset_lifts_that_users_locks_and_no_others(node, by):
    manager, other = node(), node()
    manager.users.add("mary", "secret")
    for name in ("JOHN", "mary"):
        lock_out(other, name)
    if by == "link":
        passwords = manager.security.passwords()
        passwords.use_link(passwords.create_link("john"), NEW)
    else:
        manager.users.set_password("john", NEW)
    assert from_the_locked_address(other, "john") == "ok"
    assert from_the_locked_address(other, "mary", "secret") == "AccountLockedError"


def test_a_reset_lifts_the_lock_on_another_login_name(manage, tmp_path):
    create_staff(tmp_path)
    manager = manage(directories=BY_MAIL, web=WEB)
    lock_out(manager, MAIL)
    passwords = manager.security.passwords()
    passwords.use_link(passwords.create_link("bob"), NEW)
    assert from_the_locked_address(manager, MAIL) == "ok"


@pytest.mark.parametrize("guesses", [["jöhn"] * 5, ["jöhn"] * 4 + ["john"]])
def test_a_reset_gives_no_more_guesses_at_a_look_alike(node, guesses):
    manager = node()
    manager.users.add("jöhn", "secret")
    for name in guesses:
        from_the_locked_address(manager, name, "wrong")
    manager.users.set_password("john", NEW)
    assert from_the_locked_address(manager, "jöhn", "secret") == "AccountLockedError"


def test_a_reset_gives_no_more_guesses_at_the_second_factor(node):
    manager = node(APP)
    secret = enrol(manager.security)
    for n in range(10):
        outcome(manager.login, typed(code="abcdef"), loginmod.Client(f"192.0.2.{n}"))
    manager.users.set_password("john", NEW)
    assert outcome(manager.login, typed(password=NEW, code=code(secret))) == "AccountLockedError"
    manager.unlock("john")
    assert outcome(manager.login, typed(password=NEW, code=code(secret))) == "ok"
