from wsgiref.validate import validator

import pytest
from werkzeug.test import Client

import loginmod.web


@pytest.mark.parametrize("path", ["/", "/private", "/login", "/demand"])
def test_both_sides_keep_to_the_specification(stack, path):
    def app(environ, start_response):
        status = "401 Unauthorized" if path == "/demand" else "200 OK"
        start_response(status, [("Content-Type", "text/plain")])
        yield environ.get("REMOTE_USER", "nobody").encode()

    security = stack("password", web={"constraints": [{"path": "/private"}]})
    client = Client(validator(loginmod.web.WSGIMiddleware(validator(app), security)))
    with client.get(path, environ_base={"REMOTE_USER": "root"}) as response:
        assert response.status_code == (200 if path in ("/", "/login") else 302)
        assert (response.data == b"nobody") == (path == "/")
    assert loginmod.current_session() is None


def test_it_needs_a_web_section(stack):
    with pytest.raises(loginmod.ConfigError, match="'web' section"):
        loginmod.web.WSGIMiddleware(None, stack("password"))
