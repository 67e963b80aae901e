import asyncio
import threading

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

import loginmod.web
from tests.support import People, in_parallel
from tests.web.sites import REMEMBERING


@pytest.fixture
def host(hosts):
    return hosts["asgi"]


@pytest.fixture
def handshake(host):
    def handshake(visitor, path, origin=None):
        cookie = {"Cookie": "; ".join(map("=".join, visitor.cookies.items()))}
        url = f"ws://127.0.0.1:{host.port}{path}"
        try:
            with connect(url, additional_headers=cookie, origin=origin, proxy=None) as socket:
                return socket.recv()
        except InvalidStatus as refusal:
            return refusal.response.status_code

    return handshake


def test_websockets_are_guarded(site, handshake):
    visitor = site(constraints=[{"path": "/private/*"}, {"path": "/admin", "roles": "boss"}])
    assert [handshake(visitor, path) for path in ("/", "/private")] == ["None", 403]
    visitor.sign_in()
    assert [handshake(visitor, path) for path in ("/private", "/admin")] == ["john", 403]


def test_another_sites_page_is_not_signed_in(site, host, handshake):
    visitor = site(websocket_origins="https://friend.example")
    visitor.sign_in()
    origins = host.url, "https://friend.example", "https://evil.example", "null"
    assert [handshake(visitor, "/private", o) for o in origins] == ["john", "john", 403, 403]
    assert handshake(visitor, "/", "https://evil.example") == "None"


def test_a_handshake_does_not_spend_the_remember_me_token(site, handshake, clock):
    visitor = site("form", "remember-me", modules=REMEMBERING)
    visitor.sign_in(rememberme="on")
    visitor.restart()
    assert handshake(visitor, "/private") == 403
    clock(60)
    assert visitor.who() == "john"


def test_a_slow_directory_holds_up_nobody_else(site, monkeypatch):
    visitor = site("form", "basic")
    visitor.sign_in()
    entered, answered, check = threading.Event(), threading.Event(), People.check_password

    def slow(*arguments):
        entered.set()
        assert answered.wait(20)
        return check(*arguments)

    def meanwhile():
        assert entered.wait(20)
        user = visitor.who()
        answered.set()
        return user

    monkeypatch.setattr(People, "check_password", slow)
    steps = [lambda: visitor.another().who(auth=("mary", "secret")), meanwhile]
    assert in_parallel(lambda step: step(), steps) == ["mary", "john"]


def test_lifespan_events_pass(stack):
    seen = []

    async def app(scope, receive, send):
        seen.append(scope)

    middleware = loginmod.web.ASGIMiddleware(app, stack("password", web={}))
    asyncio.run(middleware({"type": "lifespan"}, None, None))
    assert seen == [{"type": "lifespan"}]
