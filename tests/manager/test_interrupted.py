"""What another node finishes when one stops part-way. `make drills` kills real processes."""

import contextlib
import itertools
import threading

import pytest

import loginmod
from loginmod.pausing.pauses import CLAIM_SECONDS, QUESTION_SECONDS
from loginmod.sessions.owed_revocations import TAKE_OVER_SECONDS
from loginmod.stores.memory import MemoryStore
from tests.own_modules import Helper
from tests.passwords import AGEING, CHANGING, NEW, OTHER, Ageing, question, raised, twice
from tests.support import outcome, raises, typed

WEB = {"public_url": "https://example.org", "chain": ["form", "password-link"]}
LATER = QUESTION_SECONDS + CLAIM_SECONDS + 1


class Killed(BaseException):
    pass


class Life:
    """Once its steps are used up nothing has any effect, as in a process that was killed."""

    steps = None

    @classmethod
    def step(cls):
        if cls.steps == 0:
            raise Killed
        if cls.steps:
            cls.steps -= 1


@pytest.fixture
def dies_after(monkeypatch):
    swap = MemoryStore.swap
    monkeypatch.setattr(MemoryStore, "swap", lambda *call: Life.step() or swap(*call))

    @contextlib.contextmanager
    def dies_after(steps):
        Life.steps = steps
        try:
            with contextlib.suppress(Killed):
                yield
        finally:
            Life.steps = None

    return dies_after


class Asks(Helper):
    last_call, in_login = None, staticmethod(lambda: None)

    def login(self):
        for title in ("First", "Second"):
            if not self.challenge(title, agree=loginmod.ConfirmationCallback("Yes"))["agree"]:
                raise loginmod.AccessDeniedError
        self.in_login()
        return True

    def commit(self):
        return self._note("commit")

    def abort(self):
        return self._note("abort")

    def _note(self, phase):
        Life.step()
        Asks.last_call = phase
        return True


def second_ticket(manager, ticket):
    return raised(loginmod.InputRequiredError, manager.resume, ticket, {"agree": "yes"}).ticket


@pytest.mark.parametrize("last_answer", ["yes", "", None])
def test_a_paused_login_ends_in_commit_or_abort_wherever_it_stops(
    manage, clock, dies_after, last_answer
):
    manager, is_done = manage("password", f"{__name__}:Asks"), False
    for steps in itertools.count():
        ticket, Asks.last_call = question(manager).ticket, None
        with dies_after(steps):
            ticket = second_ticket(manager, ticket)
            if last_answer is None:
                clock(LATER)
                manager.end_expired()
            else:
                outcome(manager.resume, ticket, {"agree": last_answer})
            is_done = True
        has_session = bool(manager.sessions())
        clock(LATER)
        manager.end_expired()
        assert Asks.last_call in (["commit"] if has_session else ["commit", "abort"]), steps
        if is_done:
            break
    assert Asks.last_call == ("commit" if last_answer else "abort")


def test_a_slow_login_does_not_commit_once_another_node_has_begun_to_abort_it(
    manage, clock, monkeypatch
):
    manager = manage("password", f"{__name__}:Asks")
    ticket, pauses = second_ticket(manager, question(manager).ticket), manager._realm.pauses

    def overtaken():
        clock(CLAIM_SECONDS + 1)
        assert pauses.claim_to_abort(pauses.key(ticket))

    monkeypatch.setattr(Asks, "in_login", staticmethod(overtaken))
    assert outcome(manager.resume, ticket, {"agree": "yes"}) == "SessionEndedError"
    assert (Asks.last_call, manager.sessions()) == ("abort", [])


@pytest.fixture
def signed_in(manage):
    """Gives a manager and two sessions of john, whose password is "first"."""

    def signed_in():
        manager = manage(CHANGING, directories=AGEING, web=WEB)
        manager.security.directory("own").password = "first"
        return manager, *(manager.login(typed(password="first")) for _ in range(2))

    return signed_in


def change(way, manager, session, new=NEW):
    passwords = manager.security.passwords()
    if way == "signed in":
        passwords.change(session, "first", new)
    elif way == "link":
        passwords.use_link(passwords.create_link("john"), new)
    else:
        manager.security.directory("own").password = "secret"
        manager.resume(question(manager).ticket, twice(new))


WAYS = pytest.mark.parametrize("way", ["signed in", "link", "login"])


@WAYS
def test_no_session_outlives_its_password_wherever_the_change_stops(
    signed_in, clock, dies_after, way
):
    is_done = False
    for steps in itertools.count():
        manager, own, other = signed_in()
        with dies_after(steps):
            change(way, manager, own)
            is_done = True
        clock(TAKE_OVER_SECONDS + 1)
        manager.end_expired()
        if manager.security.directory("own").password == NEW:
            assert manager.session(other.id) is None, steps
            assert bool(manager.session(own.id)) == (way == "signed in")
        if is_done:
            break
    assert manager.session(other.id) is None


@WAYS
def test_nor_if_the_directorys_answer_is_lost(signed_in, clock, monkeypatch, way):
    def store_and_hang_up(directory, username, new):
        directory.password = new
        raise ConnectionResetError

    manager, own, other = signed_in()
    monkeypatch.setattr(Ageing, "reset_password", store_and_hang_up)
    assert outcome(change, way, manager, own) == "DirectoryUnavailableError"
    clock(TAKE_OVER_SECONDS + 1)
    manager.end_expired()
    assert manager.session(other.id) is None


@WAYS
@pytest.mark.parametrize("new", [NEW, OTHER])
def test_a_finished_or_refused_change_revokes_nothing_later(signed_in, clock, way, new):
    manager, own, session = signed_in()
    assert (outcome(change, way, manager, own, new) == "ok") == (new == NEW)
    if new == NEW:
        session = manager.login(typed(password=NEW))
    clock(TAKE_OVER_SECONDS + 1)
    manager.end_expired()
    assert manager.session(session.id)


def test_a_domain_that_only_takes_api_tokens_is_revoked_too(load, clock, monkeypatch):
    """Such a domain stores no session, so its own sweeper never starts."""
    tokens = {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}}
    domains = {"main": {"modules": ["password"]}, "api": {"modules": [tokens]}}
    config = {"directories": AGEING, "store": {"url": "sqlite:///state.db"}, "domains": domains}
    with load(config) as dying:
        dying.directory("own").password = "first"
        token = loginmod.ApiTokenCredentials(dying.tokens("api").create("john").token)
        session = loginmod.AuthenticationManager(dying, "main").login(typed(password="first"))
        monkeypatch.setattr(Ageing, "reset_password", lambda *_: Life.step())
        monkeypatch.setattr(Life, "steps", 0)
        raised(Killed, dying.passwords("main").change, session, "first", NEW)
    api, threads = loginmod.AuthenticationManager(load(config), "api"), set(threading.enumerate())
    assert outcome(api.authenticate, token) == "ok"
    clock(TAKE_OVER_SECONDS + 1)
    assert outcome(api.authenticate, token) == "BadCredentialsError"
    assert set(threading.enumerate()) <= threads


def test_a_damaged_record_does_not_hold_up_an_owed_revocation(signed_in, clock, monkeypatch):
    manager, own, other = signed_in()
    monkeypatch.setattr(Ageing, "reset_password", lambda *_: raises(ConnectionResetError)(None))
    assert outcome(change, "signed in", manager, own) == "DirectoryUnavailableError"
    damaged = loginmod.Record([], 2e10, due=1)
    assert manager.security.store.add(manager._realm.pauses.kind, "key", damaged)
    clock(TAKE_OVER_SECONDS + 1)
    assert outcome(manager.end_expired) == "StoreUnavailableError"
    assert manager.session(other.id) is None


class Flaky(Helper):
    is_down = True

    def login(self):
        return True

    @classmethod
    def on_user_revoked(cls, options, domain, user):
        if cls.is_down:
            raise loginmod.DirectoryUnavailableError("down")


def test_a_module_that_cannot_revoke_is_the_only_one_tried_again(manage, clock, monkeypatch):
    tokens = {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}}
    manager = manage("password", f"{__name__}:Flaky", tokens, directories=AGEING)
    manager.security.directory("own").password = "first"
    assert outcome(change, "signed in", manager, manager.login(typed(password="first"))) == "ok"

    def what_survives_a_sweep():
        session = manager.login(typed(password=NEW))
        token = loginmod.ApiTokenCredentials(manager.security.tokens().create("john").token)
        clock(TAKE_OVER_SECONDS + 1)
        outcome(manager.end_expired)
        return bool(manager.session(session.id)), outcome(manager.authenticate, token) == "ok"

    assert what_survives_a_sweep() == (True, True)
    monkeypatch.setattr(Flaky, "is_down", False)
    # Until now, one of the module's old tokens could have started a session.
    assert what_survives_a_sweep() == (False, True)
    assert what_survives_a_sweep() == (True, True)
