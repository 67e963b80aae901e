"""Which pages may open a WebSocket as the user."""

import httpx
import pytest

import loginmod
from loginmod.web.server import Server
from tests.support import typed
from tests.web import sites

HANDSHAKE = {"Sec-WebSocket-Version": "13", "X-Original-URI": "/socket"}
PUBLIC = {"public_url": "https://app.test:8443"}


@pytest.mark.parametrize(
    ("web", "headers", "origin", "is_allowed"),
    [
        ({}, {"Host": "app.test"}, "http://app.test", True),
        ({}, {"Host": "app.test:80"}, "http://APP.test", True),
        ({}, {"Host": "[::1]:8000"}, "http://[::1]:8000", True),
        ({}, {"Host": "app.test"}, "http://app.test:3000", False),
        ({}, {"Host": "app.test"}, "https://app.test", False),
        ({}, {"Host": "app.test"}, "http://other.test", False),
        ({}, {"Host": "app.test"}, "null", False),
        ({}, {"Host": "[bad"}, "http://[bad", False),
        (
            {},
            {"X-Forwarded-Host": "app.test", "X-Forwarded-Proto": "https"},
            "https://app.test",
            True,
        ),
        (
            {},
            {"X-Forwarded-Host": "app.test", "X-Forwarded-Proto": "https"},
            "http://app.test",
            False,
        ),
        ({}, {"X-Forwarded-Host": "app.test", "X-Forwarded-Port": "81"}, "http://app.test", False),
        (PUBLIC, {"Host": "upstream"}, "https://app.test:8443", True),
        (PUBLIC, {"Host": "app.test"}, "https://app.test", False),
        ({"websocket_origins": "http://app.test:3000"}, {}, "http://app.test:3000", True),
    ],
)
@pytest.mark.parametrize("entry_point", ["filter", "forward-auth"])
def test_scheme_host_and_port_must_match(manage, entry_point, web, headers, origin, is_allowed):
    manager = manage(web={"constraints": [{"path": "/*"}]} | web)
    app = Server(manager.security)
    if entry_point == "filter":
        app = loginmod.web.WSGIMiddleware(sites.wsgi, manager.security)
    name = "__Host-loginmod_session" if "public_url" in web else "loginmod_session"
    headers = headers | {"Cookie": f"{name}={manager.login(typed()).id}", "Origin": origin}
    with sites.Visitor("http://site.test", transport=httpx.WSGITransport(app)) as visitor:
        assert visitor.get("/auth", headers=headers).status_code == 200, "it is no handshake"
        status = visitor.get("/auth", headers=headers | HANDSHAKE).status_code
    assert status == (200 if is_allowed else 403)
