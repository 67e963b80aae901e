import random

import pytest

from loginmod.web.http.cookies import MAX_CONTEXT, MAX_ENTRIES, Context, Cookies
from tests.web.sites import set_cookies


def test_cookies_are_httponly_samesite_and_never_cached(site):
    response = site().sign_in(follow=False)
    cookie = set_cookies(response)["loginmod_session"]
    assert "HttpOnly" in cookie
    assert "SameSite=Lax" in cookie
    assert "Secure" not in cookie
    assert response.headers["cache-control"] == "no-store"


@pytest.mark.parametrize(
    ("web", "secure"),
    [
        ({"public_url": "https://example.org"}, True),
        ({"trusted_proxies": "127.0.0.1"}, True),
        ({}, False),
    ],
)
def test_on_https_they_are_secure_and_bound_to_the_host(site, web, secure):
    response = site(**web).get("/login", headers={"X-Forwarded-Proto": "https"})
    cookies = set_cookies(response).items()
    assert {(n.startswith("__Host-"), "; Secure" in c) for n, c in cookies} == {(secure, secure)}


def test_a_login_gets_a_new_id_and_ends_the_old_session(site):
    visitor = site()
    visitor.sign_in()
    copy = visitor.another(cookies=dict(visitor.cookies))
    assert visitor.sign_in("mary").json()["user"] == "mary"
    assert copy.who() is None


@pytest.mark.parametrize("value", ["", "planted", '"', "a" * 5000, "%00", "e30"])
def test_a_damaged_cookie_is_ignored_and_deleted(site, value):
    visitor = site("form", "remember-me", modules=["password", "remember-me"])
    for name in ("loginmod_session", "loginmod_remember", "loginmod_c_next"):
        response = visitor.get("/login", headers={"Cookie": f"other={{a b; {name}={value}"})
        assert response.status_code == 200
        assert "Max-Age=0" in set_cookies(response)[name]


def test_the_context_stays_small_and_keeps_the_newest(clock):
    generator, jar = random.Random(1), {}

    def cookies():
        return Cookies("; ".join(f"x_{name}={value}" for name, value in jar.items()), "x", False)

    for n in range(200):
        values = {"url": "é" * generator.choice([1, 1, 1, 50, 400])}
        changed = cookies()
        assert Context(changed).put(f"n{n}", values)
        jar |= {
            name: line.split(";")[0].partition("=")[2] for name, line in changed.changes.items()
        }
        jar = {name: value for name, value in jar.items() if value}
        assert Context(cookies()).get(f"n{n}") == values
        assert len(jar) <= MAX_ENTRIES
        assert sum(map(len, jar.values())) <= MAX_CONTEXT
    assert not Context(cookies()).put("large", {"url": "x" * 4000})
    clock(601)
    assert Context(cookies()).get("n199") == {}
