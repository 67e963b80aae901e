"""WebSockets and endless responses end with their session."""

import asyncio
import base64
import threading
import time

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

import loginmod.web
from loginmod.web import asgi_watch
from loginmod.web.filter import streams
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.signing_in import CONFIRM_AT
from tests.servers.process import wait_for
from tests.support import People, people

asgi_only = pytest.mark.parametrize("host", ["asgi"], indirect=True)
finished = []


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    monkeypatch.setattr(streams, "INTERVAL", 0.05)
    monkeypatch.setattr(asgi_watch, "GRACE", 0.2)
    finished.clear()


async def asgi(scope, receive, send):
    try:
        if scope["type"] == "websocket":
            await receive()
            await send({"type": "websocket.accept"})
            while scope["path"] == "/echo" and "text" in (message := await receive()):
                await send({"type": "websocket.send", "text": message["text"]})
        else:
            await send({"type": "http.response.start", "status": 200, "headers": []})
            await send({"type": "http.response.body", "body": b"tick\n", "more_body": True})
            while scope["path"] == "/ticks":
                await send({"type": "http.response.body", "body": b"tick\n", "more_body": True})
                await asyncio.sleep(0.01)
        if scope["path"] == "/idle":
            await asyncio.Event().wait()
    finally:
        finished.append(scope["path"])


def wsgi(environ, start_response):
    start_response("200 OK", [])
    try:
        while True:
            yield b"tick\n"
            time.sleep(0.01)
    finally:
        finished.append(environ["PATH_INFO"])


@pytest.fixture
def john(site, host):
    rules = {"substitution": [{"who": "user:john", "may_become": "user:mary"}]}
    visitor = site("form", "basic", directories=people(mary=[]), domain=rules)
    visitor.sign_in()
    host.app.app = {"asgi": asgi, "wsgi": wsgi}[host.kind]
    return visitor


def open_socket(host, visitor, path, headers=None):
    headers = headers or {"Cookie": "; ".join(map("=".join, visitor.cookies.items()))}
    return connect(f"ws://127.0.0.1:{host.port}{path}", additional_headers=headers, proxy=None)


def close_code(socket):
    with pytest.raises(ConnectionClosed) as closed:
        socket.recv(20)
    return closed.value.rcvd.code


ENDINGS = {
    "logout": lambda john, clock: john.sign_out(),
    "revocation": lambda john, clock: john.manager.revoke_user("john"),
    "expiry": lambda john, clock: clock(1801),
    "deletion": lambda john, clock: (john.security.directory("people").groups.clear(), clock(301)),
    "substitution": lambda john, _: john.manager.substitute_user(*john.manager.sessions(), "mary"),
}


@asgi_only
@pytest.mark.parametrize("path", ["/echo", "/idle"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_websocket_is_closed(john, host, clock, path, ending):
    with open_socket(host, john, path) as socket:
        with pytest.raises(TimeoutError):
            socket.recv(0.2)
        ENDINGS[ending](john, clock)
        assert close_code(socket) == 1008
    wait_for(lambda: finished == [path], "the application to end")


@asgi_only
@pytest.mark.parametrize("ending", ["revocation", "deletion"])
def test_a_websocket_through_basic_is_closed(john, host, clock, ending):
    basic = {"Authorization": f"Basic {base64.b64encode(b'john:secret').decode()}"}
    with open_socket(host, john, "/echo", basic) as socket:
        with pytest.raises(TimeoutError):
            socket.recv(0.2)
        ENDINGS[ending](john, clock)
        assert close_code(socket) == 1008


@asgi_only
def test_messages_from_the_client_keep_the_session_alive(john, host, clock):
    with open_socket(host, john, "/echo") as socket:
        for _ in range(3):
            clock(1000)
            socket.send("hello")
            assert socket.recv(20) == "hello"
            wait_for(lambda: john.manager.sessions()[0].last_seen_at > time.time() - 100, "its use")


@asgi_only
def test_a_websocket_is_closed_if_the_store_stays_down(john, host, monkeypatch):
    def down(*arguments):
        raise loginmod.StoreUnavailableError

    with open_socket(host, john, "/echo") as socket:
        monkeypatch.setattr(john.security.store, "read", down)
        assert close_code(socket) == 1008


@pytest.mark.parametrize(
    ("host", "path"), [("wsgi", "/ticks"), ("asgi", "/ticks"), ("asgi", "/idle")], indirect=["host"]
)
def test_an_endless_response_ends(john, path):
    with john.stream("GET", path) as response:
        lines = response.iter_lines()
        assert next(lines) == "tick"
        john.manager.revoke_user("john")
        assert set(lines) <= {"tick"}
    wait_for(lambda: finished == [path], "the application to end")


@asgi_only
def test_a_recheck_does_not_run_on_the_event_loop(site, clock, monkeypatch):
    visitor, threads = site(), []
    visitor.sign_in()
    monkeypatch.setattr(People, "find_user", lambda *_: threads.append(threading.current_thread()))
    clock(301)
    assert visitor.who() is None
    assert [thread.name.partition("_")[0] for thread in threads] == ["loginmod"]


@asgi_only
def test_a_websocket_is_closed_at_the_providers_own_limit(john, host, clock):
    (session,) = john.manager.sessions()
    limit = {"notes": {CONFIRM_AT: time.time() + 60}}
    john.manager._realm.sessions.update(session, lambda _: limit)
    with open_socket(host, john, "/echo") as socket:
        clock(61)
        assert close_code(socket) == 1008


@pytest.mark.parametrize("cause", ["revoked", "expired", "access token expired"])
def test_a_stream_ends_with_the_token_that_opened_it(site, host, issuer, clock, cause):
    access = {"plugin": "bearer", "options": {"issuer": issuer.url, "audience": "api"}}
    tokens = {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}}
    visitor = site("api-token", access, modules=[tokens, "trusted"])
    host.app.app = {"asgi": asgi, "wsgi": wsgi}[host.kind]
    personal = visitor.security.tokens().create("john", days=0.005)
    text = issuer.token() if cause.startswith("access") else personal.token
    with visitor.stream("GET", "/ticks", headers={"Authorization": f"Bearer {text}"}) as response:
        lines = response.iter_lines()
        assert [next(lines) for _ in range(30)] == ["tick"] * 30
        if cause == "revoked":
            visitor.security.tokens().revoke(personal.id)
        else:
            clock(500)
        assert sum(1 for _ in zip(range(2000), lines, strict=False)) < 2000


def test_a_stream_is_still_watched_after_its_provider_was_down(john, host, monkeypatch):
    asked = []

    def confirm(self, visit, session):
        asked.append(session)
        if len(asked) == 1:
            raise loginmod.DirectoryUnavailableError("the provider is down")

    provider = type("Provider", (BuiltInPlugin,), {"confirm": confirm})(None)
    site, (session,) = john.security._site(), john.manager.sessions()
    monkeypatch.setattr(site, "plugins", [*site.plugins, provider])
    with john.stream("GET", "/ticks") as response:
        lines = response.iter_lines()
        assert next(lines) == "tick"
        site.realm.sessions.update(session, lambda _: {"notes": {CONFIRM_AT: time.time()}})
        assert sum(1 for _ in zip(range(500), lines, strict=False)) < 500
    assert len(asked) == 2
