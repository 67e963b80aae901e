"""A page with `max_age` makes the provider ask again, although it has a session."""

import time

import pytest

from loginmod.sessions.session import stored
from tests.web import sites

pytestmark = sites.wsgi_only


@pytest.fixture(autouse=True)
def _recent(monkeypatch):
    monkeypatch.setattr(sites, "PRIVATE", [*sites.PRIVATE, {"path": "/recent/*", "max_age": 300}])


def aged(manager):
    """Return the only session, without its proof. The providers' clocks cannot be moved."""
    (session,) = manager.sessions()
    session.attributes["a"] = 1
    stored(session).storage.update(session, lambda data: {"notes": data["notes"] | {"proof": None}})
    return session


def assert_replaced(old, manager):
    (new,) = manager.sessions()
    assert (new.key != old.key, dict(new.attributes)) == (True, {"a": 1})
    assert new.proved_at == pytest.approx(new.created_at, abs=5)


def test_cas(sso, cas_server):
    visitor = sso("cas", "form", server_url=f"{cas_server.url}/cas/")
    visitor.sign_in(password="cas-secret", at="/private")
    assert visitor.manager.sessions()[0].proved_at is None
    old = aged(visitor.manager)
    assert visitor.sign_in(password="cas-secret", at="/recent/a").json()["path"] == "/recent/a"
    assert_replaced(old, visitor.manager)


def test_saml(saml):
    visitor = saml()
    visitor.submit(visitor.sign_in("john", "idp-secret", at="/private"))
    old, question = aged(visitor.manager), visitor.open("/recent/a")
    assert 'type="password"' in question.text
    back = visitor.submit(visitor.submit(question, username="john", password="idp-secret"))
    assert back.json()["path"] == "/recent/a"
    assert_replaced(old, visitor.manager)


def test_openid_connect(play):
    visitor = play()
    visitor.attempt(auth_time=1000)
    old = aged(visitor.manager)
    assert visitor.get("/recent/a").next_request.url.params["max_age"] == "150"
    visitor.attempt(auth_time=int(time.time()))
    assert visitor.who("/recent/a") == "oidc:john"
    assert_replaced(old, visitor.manager)


@pytest.mark.parametrize("claims", [{}, {"auth_time": 1000}, {"auth_time": "now"}])
def test_a_provider_that_does_not_ask_again_gets_a_refusal_and_no_loop(play, monkeypatch, claims):
    monkeypatch.setattr(sites, "PRIVATE", [{"path": "/*", "max_age": 300}])
    visitor = play()
    visitor.get("/private")
    assert visitor.attempt(**claims).status_code == 403
    assert visitor.asked["max_age"] == "150"
