import re

import pytest

from tests.web.sites import form_of


def message(page):
    return page.status_code, re.search(r'role="alert">(.*?)<', page.text)[1]


def test_every_failure_reads_the_same_and_an_outage_differs(site, caplog):
    visitor = site()
    attempts = [("john", "wrong"), ("nobody", "x"), ("disabled", "secret"), ("", ""), ("a\0", "x")]
    (failure,) = {message(visitor.sign_in(*attempt)) for attempt in attempts}
    assert failure == (401, "Sign-in failed. Check your details and try again.")
    assert "the account is disabled" in caplog.text
    visitor.security.directory("people").down = True
    assert message(visitor.sign_in()) == (503, "Sign-in is unavailable right now. Try again later.")


def test_paths_and_field_names_can_be_changed(site):
    options = {"login_path": "/in", "username_field": "j_username", "password_field": "j_password"}
    visitor = site(
        {"plugin": "form", "options": options}, logout_path="/out", after_logout_path="/bye"
    )
    page = visitor.open("/private")
    assert 'name="j_password"' in page.text
    assert visitor.submit(page, j_username="john", j_password="secret").json()["user"] == "john"
    assert visitor.submit(visitor.get("/out")).json()["path"] == "/bye"


def test_a_password_in_the_query_is_not_read(site):
    visitor = site()
    visitor.get("/login?username=john&password=secret")
    assert visitor.security.directory("people").checks == 0


def test_a_multipart_form_works(site):
    visitor = site()
    action, fields = form_of(visitor.get("/login"))
    visitor.post(action, data=fields | {"username": "john", "password": "secret"}, files={"a": b""})
    assert visitor.who() == "john"


@pytest.mark.parametrize("kind", ["multipart/form-data", "application/x-www-form-urlencoded", "a"])
@pytest.mark.parametrize("body", [b"\xff=\xfe", b"a=1&" * 5000, b"--x\r\n"], ids=len)
def test_a_garbled_form_is_a_refusal(site, kind, body):
    headers = {"Content-Type": f"{kind}; boundary=x"}
    assert site().post("/login", content=body, headers=headers).status_code == 403


@pytest.mark.parametrize("path", ["/login", "/logout"])
def test_a_post_from_elsewhere_is_refused(site, host, path):
    visitor = site(public_url=host.url)
    visitor.sign_in()
    page, mary = visitor.get(path), {"username": "mary", "password": "secret"}
    foreign = form_of(visitor.another().get("/login"))[1]["csrf_token"]
    for forged in (
        {"csrf_token": ""},
        {"csrf_token": foreign},
        {"headers": {"Sec-Fetch-Site": "same-site"}},
        {"headers": {"Origin": "http://evil.example"}},
    ):
        assert visitor.submit(page, **forged, **mary).status_code == 403
        assert visitor.who() == "john"
    visitor.submit(page, headers={"Origin": host.url}, **mary)
    assert visitor.who() != "john"


def test_the_application_can_make_its_own_logout_form(site):
    visitor = site()
    visitor.post("/logout", data={"csrf_token": visitor.sign_in().json()["csrf"]})
    assert visitor.who() is None


def test_spellings_share_a_lock_that_does_not_grow(site, clock):
    visitor = site()
    for name in ("john", "JOHN", "john ", "John", " john"):
        visitor.sign_in(name, "wrong")
    clock(30)
    response = visitor.sign_in()
    assert response.status_code == 429
    assert 0 < int(response.headers["retry-after"]) <= 30
    clock(31)
    assert visitor.sign_in().json()["user"] == "john"


@pytest.mark.parametrize(
    ("proxies", "address"), [(["127.0.0.1", "10.0.0.0/8"], "192.0.2.7"), ([], "127.0.0.1")]
)
def test_the_address_is_read_from_the_right_and_only_from_a_proxy(site, proxies, address):
    visitor = site(trusted_proxies=proxies)
    visitor.sign_in(headers={"X-Forwarded-For": "198.51.100.1, 192.0.2.7, 10.1.1.1"})
    assert [session.client.ip for session in visitor.manager.sessions()] == [address]


def test_too_many_fields_are_named_as_the_cause(site):
    visitor, fields = site(), {f"a{number}": "" for number in range(101)}
    parts = visitor.post("/login", files=dict.fromkeys(fields, (None, "")))
    assert (parts.status_code, "over the limit" in parts.text) == (413, True)
    assert "up to 100 text fields" in visitor.post("/login", json=fields).json()["detail"]
