"""Damaged cookies, Negotiate tokens and other parts of a request, and damaged DNs."""

import base64
import json
import logging
import time

import pytest
from werkzeug.test import Client

import loginmod.web
from loginmod.directories.ldap import syntax
from loginmod.web.http.cookies import Context, Cookies, SharingCookies, without_own
from loginmod.web.sso.spnego.token import authenticator
from tests.fuzzing import json_mutations, mutations, showing
from tests.own_modules import own
from tests.web import sites


def entry(value):
    return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")


HEADERS = [
    f'x_session=abc; other="a;b"; x_c_next={entry([4e9, {"url": "/a"}])};x_csrf=d'.encode(),
    b"__Host-x_session=abc; __Secure-x_session=def; x_session=ghi; __Host-x_c_a=e30",
]
WORDS = [b";", b"; ", b"=", b"x_", b"x_session=", b"__Host-", b"x_c_", b","]


def plain_reading(header, prefix):
    """The site's cookies, found with no regular expression. The first of a name counts."""
    found = {}
    for cookie in header.split(";"):
        name, equals, value = cookie.removeprefix(" ").partition("=")
        rest = name.removeprefix(prefix)
        is_a_word = rest.isascii() and rest.replace("-", "a").replace("_", "a").isalnum()
        if equals and name.startswith(prefix) and is_a_word and len(rest) <= 100:
            found.setdefault(rest, value)
    return found


@pytest.mark.parametrize(("secure", "prefix"), [(False, "x_"), (True, "__Host-x_")])
def test_a_cookie_header_is_read_as_a_plain_split_reads_it(run, secure, prefix):
    for data in mutations(HEADERS, *run, WORDS):
        with showing(header := data.decode("latin-1")):
            cookies = Cookies(header, "x", secure)
            assert {n: cookies.get(n) for n in cookies.names()} == plain_reading(header, prefix)
            assert Cookies(without_own(header, "x"), "x", secure).names() == []
            sharing = SharingCookies(header, "x", secure, "session", "example.org")
            sharing.drop("session")
            Context(sharing).get("next")
            assert Context(sharing).put("new", {"url": "/"})
            assert all(line.isascii() and line.isprintable() for line in sharing.changes.values())


def test_what_the_context_stores_it_reads_back(run):
    for data in mutations([b"/a?b=c;d"], *run):
        with showing(values := {"url": data.decode(errors="replace")}):
            cookies = Cookies("", "x", False)
            kept = Context(cookies).put("next", values)
            header = "".join(cookies.changes.values()).partition(";")[0]
            assert Context(Cookies(header, "x", False)).get("next") == (values if kept else {})


@pytest.fixture
def app(stack, caplog):
    """A site with a form and a question. A crash that it catches fails the test too."""
    modules = "password", "remember-me", own("Terms")
    web = {"chain": ["form", "basic", "remember-me"], "constraints": sites.PRIVATE}
    checks = [{"check": "brute-force", "enabled": False}]
    security = stack(*modules, web=web, domain={"checks": checks})
    yield Client(loginmod.web.WSGIMiddleware(sites.wsgi, security), use_cookies=False)
    records = caplog.get_records("call")
    assert [each.getMessage() for each in records if each.levelno >= logging.ERROR] == []


def test_damaged_context_cookies_sign_nobody_in_and_lead_to_no_other_site(run, app):
    seed, count = run
    values = {"url": "/a", "ticket": "t" * 43, "demand": "300"}
    for value in json_mutations([time.time() + 600, values], seed, count // 12):
        names = "next", "step", "step-up"
        header = "; ".join(f"loginmod_c_{name}={entry(value)}" for name in names)
        for path in ("/private", "/login", "/login/code", "/dologin"):
            with showing((path, value)):
                response = app.get(path, headers={"Cookie": header, "Accept": "text/html"})
                assert response.status_code in ((200,) if path == "/login" else (302, 303))
                assert response.headers.get("Location", "/login").startswith("/login")


REQUESTS = {
    "HTTP_COOKIE": b"loginmod_session=abc; loginmod_remember=a.b; loginmod_csrf=d",
    "HTTP_AUTHORIZATION": b"Basic " + base64.b64encode(b"john:wrong"),
    "HTTP_X_FORWARDED_FOR": b"192.0.2.1, [2001:db8::1]:80",
    "QUERY_STRING": b"next=/a%20b&c=%ff",
    "PATH_INFO": b"/private/a;b/%2e%2e/c",
}


@pytest.mark.parametrize("part", REQUESTS)
def test_a_damaged_request_gets_no_server_error_and_no_user(run, app, part):
    seed, count = run
    for data in mutations([REQUESTS[part]], seed, count // 6, [*WORDS, b"%", b"/", b"..", b":"]):
        with showing(data):
            response = app.get("/private", environ_overrides={part: data.decode("latin-1")})
            assert response.status_code < 500
            if response.status_code == 200:
                assert (part, response.json["user"]) == ("PATH_INFO", None)
                assert not response.json["path"].startswith("/private/")


def test_a_damaged_login_body_signs_nobody_in(run, app):
    seed, count = run
    bodies = {
        "application/json": b'{"username": "john", "password": "wrong", "next": "/a", "a": true}',
        "application/x-www-form-urlencoded": b"username=john&password=wrong&csrf_token=a",
        "multipart/form-data; boundary=b": (
            b'--b\r\nContent-Disposition: form-data; name="username"\r\n\r\njohn\r\n--b--\r\n'
        ),
    }
    for kind, body in bodies.items():
        for data in mutations([body], seed, count // 12, [b"\\ud800", b"[", b"%", b"&", b"--b"]):
            with showing(data):
                assert 400 <= app.post("/login", data=data, content_type=kind).status_code < 500


def der(tag, *contents):
    content = b"".join(contents)
    size = bytes([len(content)]) if len(content) < 128 else b"\x82" + len(content).to_bytes(2)
    return bytes([tag]) + size + content


def nested(content, *tags):
    return der(tags[0], nested(content, *tags[1:])) if tags else content


def test_a_negotiate_token_is_refused_or_gives_a_part_of_itself(run):
    secret, oid = bytes(range(140)), der(6, bytes.fromhex("2a864886f712010202"))
    request = der(0xA3, b"ticket") + nested(secret, 0xA4, 0x30, 0xA2, 0x04)
    kerberos = der(0x60, oid, b"\1\0", nested(request, 0x6E, 0x30))
    spnego = der(0x60, bytes.fromhex("06062b0601050502"), nested(kerberos, 0xA0, 0x30, 0xA2, 0x04))
    assert authenticator(kerberos) == authenticator(spnego) == secret
    for data in mutations([kerberos, spnego], *run, [b"\x30\0", b"\xa2\0", b"\x30\x80", b"\x1f"]):
        with showing(data):
            try:
                found = authenticator(data)
            except ValueError:
                continue
            assert found in data


def test_a_dn_is_parsed_or_not_and_no_name_adds_a_component(run):
    samples = [rb'cn=Doe\, J\C3\A9+uid=j, ou="a,b",2.5.4.3=#04,dc=org', b"john", b" #a+b=c "]
    for data in mutations(samples, *run, [b",", b"+", b"=", b"\\2c", b"\\", b'"']):
        with showing(text := data.decode(errors="replace")):
            assert syntax.is_under(text, text)
            filled = syntax.fill_dn("uid={username},dc=org", text)
            assert syntax.parse_dn(filled) == ((("uid", text.strip()),), (("dc", "org"),))
