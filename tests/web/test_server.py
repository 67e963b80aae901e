"""`loginmod serve`, set up as its page of the manual says."""

import contextlib
import json
import signal

import pytest

import loginmod
from loginmod.web.server import Server
from tests.examples import documented
from tests.servers.process import free_port
from tests.servers.web import Nginx, Serve
from tests.support import people


def application(environ, start_response):
    start_response("200 OK", [("Content-Type", "application/json")])
    user, roles = environ.get("HTTP_X_AUTH_USER"), environ.get("HTTP_X_AUTH_ROLES")
    return [json.dumps({"user": user, "roles": roles}).encode()]


@pytest.fixture
def cluster_site(hosts, redis, tmp_path, monkeypatch, visitor):
    nginx, file = Nginx(), tmp_path / "security.yaml"
    monkeypatch.setenv("SITE_URL", url := f"http://127.0.0.1:{nginx.port}")
    monkeypatch.setenv("STORE_DB_URL", f"{redis.url}/9")
    file.write_text(documented("forward-auth.md", "security.yaml"))
    with loginmod.load(file) as security:
        security.users("local").add("john", "secret", [loginmod.Membership.parse("a")])
    hosts["wsgi"].app = application
    with contextlib.ExitStack() as stack:
        nodes = [stack.enter_context(Serve(file)) for _ in range(2)]
        nginx.http = (
            documented("forward-auth.md", "site.conf")
            .replace("server 127.0.0.1:8000;", "".join(f"server {n.url[7:]};" for n in nodes))
            .replace(":8080", f":{nginx.port}")
            .replace(":3000", f":{hosts['wsgi'].port}")
        )
        stack.enter_context(nginx)
        yield visitor(url), nodes


def test_a_visit_through_nginx_outlives_a_node(cluster_site, visitor):
    john, nodes = cluster_site
    forged = {"X-Auth-User": "root", "X-Original-URI": "/", "X-Forwarded-Uri": "/"}
    assert john.get("/a", headers=forged).status_code == 302
    assert john.get("/a", headers={"Accept": "application/json"}).status_code == 401
    assert john.open("/a?" + "b" * 3500).status_code == 200
    landed = john.sign_in(at="/a%2Fb?c=1&d=%26", rememberme="true")
    assert landed.url.raw_path == b"/a%2Fb?c=1&d=%26"
    assert john.get("/a", headers=forged).json() == {"user": "john", "roles": "a"}
    for path in ("/admin", "//admin/x", "/a/../admin/x", "/%61dmin/x"):
        assert john.spelt(path, headers=forged).status_code == 403
    assert "Signed in as john" in john.get("/loginmod/").text
    for node in nodes:
        assert visitor(node.url, cookies=dict(john.cookies)).get("/auth").status_code == 403

    nodes[0].stop(signal.SIGKILL)
    assert {john.who("/a") for _ in range(6)} == {"john"}
    john.restart()
    assert john.open("/a").json()["user"] == "john"
    john.submit(john.get("/loginmod/"))
    assert john.open("/a").url.path == "/loginmod/login"


def test_it_serves_a_file_with_no_web_section_and_stops_cleanly(stack, tmp_path, visitor):
    stack("password")
    with Serve(tmp_path / "security.yaml") as server:
        john = visitor(server.url)
        assert john.get("/health").text == "ok\n"
        assert "Signed in as john" in john.sign_in(at="/").text
        assert john.get("/other").status_code == 404
        server.process.terminate()
        assert server.process.wait(20) == 0


@pytest.fixture
def served(stack, hosts, visitor):
    def served(**top):
        web = {"chain": ["basic", "form"], "constraints": [{"path": "/admin", "roles": "boss"}]}
        directories = people(**{"zoë\r\nx": ["a,b"]})
        hosts["wsgi"].app = Server(stack("password", directories=directories, web=web, **top))
        return visitor(hosts["wsgi"].url)

    return served


def test_traefik_gets_a_redirect_and_its_header_counts(served):
    john = served()

    def ask(uri):
        return john.get("/auth/redirect", headers={"X-Forwarded-Uri": uri})

    assert ask("/a?b=c").headers["location"] == "/dologin?next=/a%3Fb%3Dc"
    john.sign_in()
    assert [ask("/a").status_code, ask("/admin").status_code] == [200, 403]


def test_names_stay_text_in_headers(served):
    response = served().get("/auth", auth=("zoë\r\nx", "secret"), headers={"X-Original-URI": "/"})
    assert response.headers["x-auth-user"] == "zo%C3%AB%0D%0Ax"
    assert response.headers["x-auth-roles"] == "a%2Cb"


def test_health_follows_the_store(served):
    assert (
        served(store={"url": f"redis://127.0.0.1:{free_port()}"}).get("/health").status_code == 503
    )


@pytest.mark.parametrize("chain", [["form"], ["form", "account"]])
def test_the_home_page_and_the_account_page_link_to_each_other(stack, hosts, visitor, chain):
    hosts["wsgi"].app = Server(stack("password", web={"chain": chain}))
    john = visitor(hosts["wsgi"].url)
    assert ('href="/account"' in john.sign_in().text) == ("account" in chain)
    assert ('href="/">Back to the site' in john.get("/account").text) == ("account" in chain)
