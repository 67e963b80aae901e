"""The manual's recipes for forward-auth, each in the real proxy."""

import json
import re

import pytest
import yaml

from loginmod.web.server import Server
from tests.examples import documented
from tests.servers.web import Caddy, Nginx, RecentCaddy, Traefik
from tests.support import people
from tests.web.sites import Visitor, set_cookies
from tests.web.test_hosts import manuals_web

HOSTS = [f"{name}.example.test" for name in ("auth", "wiki", "admin", "other")]
PREFLIGHT = {"Origin": "http://a.test", "Access-Control-Request-Method": "PUT"}


async def application(scope, receive, send):
    """Answers with every value of the user, the roles and the cookies that it was sent.

    Like some CGI servers, it takes any punctuation in a header's name for a hyphen.
    """
    seen = {"x-auth-user": [], "x-auth-roles": [], "cookie": []}
    for name, value in scope["headers"]:
        seen.get(re.sub("[^a-z0-9]", "-", name.decode()), []).extend(filter(None, [value.decode()]))
    headers = [(b"content-type", b"text/plain"), (b"set-cookie", b"own=1")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": json.dumps([*seen.values()]).encode()})


def follow_recipe(proxy, server_port, application_port):
    """Configure the proxy as the manual says, once for each of `HOSTS`."""
    ports = {":8080": proxy.port, ":8000": server_port, ":3000": application_port}

    def recipe(name):
        text = documented("forward-auth.md", name)
        return re.sub("|".join(ports), lambda match: f":{ports[match[0]]}", text)

    def for_each_host(block):
        return "\n".join(block.replace("wiki.example.org", host) for host in HOSTS)

    if isinstance(proxy, Nginx):
        upstream, _, block = recipe("site.conf").partition("\n\n")
        proxy.http = f"{upstream}\n{for_each_host(block)}"
    elif isinstance(proxy, Caddy):
        proxy.sites = for_each_host(recipe("Caddyfile"))
    else:
        routes = yaml.safe_load(recipe("traefik-routes.yaml"))
        routes["http"]["routers"] = {
            f"{name}-{number}": router | {"rule": router["rule"].replace("wiki.example.org", host)}
            for name, router in routes["http"]["routers"].items()
            for number, host in enumerate(HOSTS)
        }
        proxy.routes = yaml.safe_dump(routes)


@pytest.fixture(scope="module", params=[Nginx, Caddy, RecentCaddy, Traefik])
def proxy(request, hosts):
    proxy = request.param()
    follow_recipe(proxy, hosts["wsgi"].port, hosts["asgi"].port)
    with proxy:
        yield proxy


@pytest.fixture
def family(proxy, hosts, stack):
    """Call it with the first label of a host's name, for that host's URL. Mary has no roles."""
    web = manuals_web("http", f":{proxy.port}") | {"allow_preflights": True}
    web["constraints"].append({"methods": "DELETE", "roles": "administrators"})
    security = stack("password", "remember-me", directories=people(mary=[]), web=web)
    hosts["wsgi"].app, hosts["asgi"].app = Server(security), application
    return lambda name: f"http://{name}.example.test:{proxy.port}"


class Script(Visitor):
    """Reaches each host at the proxy's own address."""

    def __init__(self, port):
        super().__init__(f"http://127.0.0.1:{port}")

    def ask(self, method, name, path="/", headers=None, **more):
        host = {"Host": f"{name}.example.test:{self.base_url.port}"}
        return self.request(method, path, headers=host | (headers or {}), **more)

    def log_in(self, user):
        given = {"username": user, "password": "secret"}
        reply = self.ask("POST", "auth", "/loginmod/login", json=given)
        self.headers["Cookie"] = set_cookies(reply)["loginmod_session"].partition(";")[0]


@pytest.fixture
def script(proxy, family):
    with Script(proxy.port) as script:
        yield script


@pytest.mark.parametrize(
    "prefix", ["X-Auth-", "x-auth-", "X_Auth_", "X-Auth_", "X_Auth-", "X.Auth.", "X~Auth!"]
)
def test_a_visitor_cannot_forge_the_user_or_the_roles(script, prefix):
    forged = {f"{prefix}User": "root", f"{prefix}Roles": "administrators"}
    assert script.ask("OPTIONS", "wiki", headers=PREFLIGHT | forged).json() == [[], [], []]
    for user, roles in (("mary", []), ("john", ["staff"])):
        script.log_in(user)
        assert script.ask("GET", "wiki", headers=forged).json() == [[user], roles, []]


def test_a_visitor_cannot_have_the_user_or_the_roles_dropped(script):
    script.log_in("john")
    dropped = {"Connection": "X-Auth-User, X-Auth-Roles"}
    assert script.ask("GET", "wiki", headers=dropped).json() == [["john"], ["staff"], []]


def test_a_visitor_cannot_forge_the_host_or_the_method(script):
    refusal = script.ask("POST", "wiki", json={})
    assert (refusal.status_code, "www-authenticate" in refusal.headers) == (401, True)
    claim = PREFLIGHT | {"X-Forwarded-Method": "OPTIONS"}
    assert script.ask("GET", "wiki", headers=claim).status_code == 302
    script.log_in("john")
    forged = {"X-Forwarded-Host": "wiki.example.test", "X-Forwarded-Method": "GET"}
    assert script.ask("GET", "wiki", headers=forged).json()[0] == ["john"]
    # A proxy drops the headers that `Connection` names.
    dropped = {"Connection": "X-Forwarded-Host, X-Forwarded-Method, X-Forwarded-Uri"}
    for method, name in (("GET", "admin"), ("GET", "other"), ("DELETE", "wiki")):
        for headers in (forged, forged | dropped):
            assert script.ask(method, name, headers=headers).status_code == 403


def test_one_login_serves_every_listed_host(family, chromium):
    def seen(url):
        response = page.goto(url)
        return response.json() if response.ok else response.status

    page = chromium.new_page()
    page.goto(first := f"{family('wiki')}/page?a=b%26c#part")
    assert page.url.startswith(f"{family('auth')}/loginmod/login")
    page.get_by_label("User name").fill("john")
    page.get_by_label("Password").fill("secret")
    page.get_by_label("Remember me").check()
    with page.expect_navigation():
        page.get_by_role("button").click()
    assert page.url == first
    for name in ("wiki", "auth", "auth"):
        user, _, cookies = seen(f"{family(name)}/again")
        assert (user, "loginmod" in "".join(cookies)) == (["john"], False)
    assert "".join(cookies).strip("; ") == "own=1"
    assert [seen(f"{family(name)}/") for name in ("admin", "other")] == [403, 403]

    page.context.clear_cookies(name="loginmod_session")
    assert seen(f"{family('wiki')}/remembered")[0] == ["john"]
    page.goto(f"{family('auth')}/loginmod/logout")
    with page.expect_navigation():
        page.get_by_role("button").click()
    page.goto(f"{family('wiki')}/page")
    assert page.url.startswith(f"{family('auth')}/loginmod/login")
