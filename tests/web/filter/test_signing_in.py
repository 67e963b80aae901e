import pytest

import loginmod
from loginmod.pausing.pauses import Pauses
from tests.support import code, enrol
from tests.web.sites import REMEMBERING

TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}
PAUSED = Pauses(None, "main").kind


@pytest.fixture
def visitor_with_app(site):
    visitor = site("form", "remember-me", "basic", modules=[*REMEMBERING, TOTP])
    visitor.secret = enrol(visitor.security)
    return visitor


def test_the_second_step_keeps_the_target_and_the_box_but_no_password(visitor_with_app):
    visitor = visitor_with_app
    page = visitor.sign_in(at="/private/x?y=1", rememberme="true")
    assert visitor.who() is None
    store = visitor.security.store
    (kept,) = (store.read(PAUSED, key) for key in store.keys(PAUSED))
    assert "secret" not in kept + page.text
    page = visitor.submit(page, code="000000")
    assert page.status_code == 401
    assert visitor.submit(page, code=code(visitor.secret)).url.raw_path == b"/private/x?y=1"
    assert visitor.security.directory("people").checks == 1
    visitor.restart()
    assert visitor.who() == "john"


def test_a_code_alone_opens_nothing(visitor_with_app):
    visitor, other = visitor_with_app, visitor_with_app.another()
    visitor.sign_in()
    fields = {"code": code(visitor.secret)}
    assert other.post("/login/code", data=fields, follow_redirects=True).url.path == "/login"
    assert visitor.post("/login/code", data=fields).status_code == 403
    assert [visitor.who(), other.who()] == [None, None]


def test_the_wait_runs_out(visitor_with_app, clock):
    visitor = visitor_with_app
    page = visitor.sign_in()
    clock(301)
    assert visitor.submit(page, code=code(visitor.secret)).url.path == "/login"


def test_guessing_codes_ends_in_a_lock(visitor_with_app):
    visitor = visitor_with_app
    page = visitor.sign_in()
    for _ in range(5):
        visitor.submit(page, code="000000")
    assert visitor.submit(page, code=code(visitor.secret)).status_code == 429


def test_a_user_who_is_revoked_while_waiting_stays_out(visitor_with_app):
    visitor = visitor_with_app
    page = visitor.sign_in()
    visitor.manager.revoke_user("john")
    assert visitor.submit(page, code=code(visitor.secret)).status_code == 401


def test_basic_is_no_way_around_it(visitor_with_app):
    assert visitor_with_app.who(auth=("john", "secret")) is None


def fail_once_to_delete(store, key, monkeypatch):
    swap, faults = store.swap, [loginmod.StoreUnavailableError()]

    def faulty(kind, name, old, new):
        if name == key and new is None and faults:
            raise faults.pop()
        return swap(kind, name, old, new)

    monkeypatch.setattr(store, "swap", faulty)


def test_no_session_is_left_if_the_previous_one_cannot_be_ended(site, monkeypatch):
    visitor = site("form", "remember-me", modules=REMEMBERING)
    visitor.sign_in()
    (johns,), store = visitor.manager.sessions(), visitor.security.store
    fail_once_to_delete(store, johns.key, monkeypatch)
    assert visitor.sign_in("mary", rememberme="on").status_code == 503
    assert (visitor.manager.sessions("mary"), store.keys("remember-me")) == ([], [])


def test_no_session_is_left_if_the_ticket_cannot_be_spent(visitor_with_app, monkeypatch):
    visitor, store = visitor_with_app, visitor_with_app.security.store
    page = visitor.sign_in(rememberme="on")
    fail_once_to_delete(store, *store.keys(PAUSED), monkeypatch)
    assert visitor.submit(page, code=code(visitor.secret)).status_code == 503
    assert (visitor.manager.sessions(), store.keys("remember-me")) == ([], [])
