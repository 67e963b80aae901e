"""One login for a family of hosts."""

import contextlib

import httpx
import pytest
import yaml

import loginmod
from loginmod.web.server import Server
from tests.examples import documented
from tests.support import people, typed
from tests.web.sites import Visitor, set_cookies


def manuals_web(scheme="https", port=""):
    text = documented("forward-auth.md", "hosts.yaml").replace("example.org", "example.test")
    web = yaml.safe_load(text)["web"]
    web["hosts"] = [host + port for host in web["hosts"]]
    return web | {"public_url": f"{scheme}://auth.example.test{port}/loginmod"}


@pytest.fixture
def served(manage):
    with contextlib.ExitStack() as stack:

        def served(**web):
            manager = manage(
                "password", "remember-me", directories=people(), web=manuals_web() | web
            )
            transport = httpx.WSGITransport(Server(manager.security))
            client = stack.enter_context(Visitor("https://auth.example.test", transport=transport))
            client.manager = manager
            return client

        yield served


@pytest.mark.parametrize(
    "target",
    [
        "https://other.example.test/",
        "http://wiki.example.test/",
        "https://wiki.example.test:444/",
        "https://wiki.example.test.evil.test/",
        "https://wiki.example.test@evil.test/",
        "https://evil.test\\@wiki.example.test/",
        "https://wiki.example.test/\n",
    ],
)
def test_nobody_is_sent_to_another_host(served, target):
    john = served()
    page = john.get("/loginmod/login")
    reply = john.submit(page, follow=False, username="john", password="secret", next=target)
    assert reply.headers["location"] == "/loginmod/"


def test_only_the_session_cookie_is_shared(served):
    john = served()
    cookies = set_cookies(john.sign_in(at="/loginmod/login", follow=False, rememberme="on"))
    assert {name: "Domain=example.test" in line for name, line in cookies.items()} == {
        "__Secure-loginmod_session": True,
        "__Host-loginmod_remember": False,
    }


def test_a_session_from_before_the_domain_goes_on_and_reaches_the_other_hosts(served):
    john = served()
    old = {"Cookie": f"__Host-loginmod_session={john.manager.login(typed()).id}"}
    reply = john.get("/loginmod/dologin?next=https://wiki.example.test/a", headers=old)
    assert reply.headers["location"] == "https://wiki.example.test/a"
    assert "Max-Age=0" in set_cookies(reply)["__Host-loginmod_session"]
    asked = {"X-Forwarded-Uri": "/a", "X-Forwarded-Host": "wiki.example.test"}
    assert john.get("/auth", headers=asked).headers["x-auth-user"] == "john"
    for origin, status in (("https://wiki.example.test", 200), ("https://admin.example.test", 403)):
        handshake = {"Origin": origin, "Sec-WebSocket-Key": "x"}
        assert john.get("/auth", headers=asked | handshake).status_code == status


def test_a_proxy_that_names_only_the_path_is_not_believed_about_the_rest(served):
    constraints = [{"methods": "DELETE", "host": "admin.example.test", "roles": "boss"}]
    john = served(hosts=[], constraints=constraints)
    john.sign_in(at="/loginmod/login")
    claims = {"X-Forwarded-Method": "GET", "X-Forwarded-Host": "wiki.example.test"}
    assert john.get("/auth", headers=claims | {"X-Forwarded-Uri": "/"}).status_code == 200
    assert john.get("/auth", headers=claims | {"X-Original-URI": "/"}).status_code == 403
    # Such a proxy also passes on an X-Forwarded-Uri that the visitor has added.
    both = {"X-Original-URI": "/", "X-Forwarded-Uri": "/"}
    assert john.get("/auth", headers=claims | both).status_code == 403


@pytest.mark.parametrize(
    ("web", "message"),
    [
        ({"hosts": ["wiki.badexample.test"]}, "wiki.badexample.test would not receive"),
        ({"cookie_domain": "wiki.example.test"}, "auth.example.test would not receive"),
        ({"cookie_domain": "test"}, "expected a domain"),
        ({"hosts": ["https://wiki.example.test"]}, "expected a host"),
    ],
)
def test_hosts_that_cannot_share_the_cookie_are_refused(served, web, message):
    with pytest.raises(loginmod.ConfigError, match=message):
        served(**web)
