import base64

import pytest

API = {"plugin": "basic", "options": {"prompt_paths": "/private/api/*"}}


def test_it_prompts_on_its_paths_and_is_read_everywhere(site):
    visitor = site(API, "form")
    challenge = visitor.get("/private/api").headers["www-authenticate"]
    assert challenge == 'Basic realm="loginmod", charset="UTF-8"'
    assert visitor.get("/private/api", auth=("john", "wrong")).status_code == 401
    assert visitor.get("/private/page").status_code == 302
    assert visitor.who("/private/page", auth=("john", "secret")) == "john"


def test_it_leaves_no_session(site):
    single = {"module": "identity-registering", "options": {"single_login": True}}
    visitor = site("basic", modules=["password", single])
    assert [visitor.who(auth=("john", "secret")) for _ in range(2)] == ["john", "john"]
    assert (dict(visitor.cookies), list(visitor.manager.sessions())) == ({}, [])
    assert "www-authenticate" in visitor.get("/private").headers


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_both_encodings_and_a_colon_in_the_password(site, encoding):
    directories = {"people": {"type": "tests.support:People", "password": "pä:ß"}}
    header = "bAsIc  " + base64.b64encode("john:pä:ß".encode(encoding)).decode()
    assert site("basic", directories=directories).who(headers={"Authorization": header}) == "john"


@pytest.mark.parametrize("header", ["Basic", "Basic !", "Basic am9obg==", "Basic Og==", "Bearer x"])
def test_a_malformed_header_is_prompted(site, header):
    assert site("basic").get("/private", headers={"Authorization": header}).status_code == 401


def test_its_users_are_api_clients(site):
    checks = [{"check": "api", "options": {"allow": "role:administrators"}}]
    visitor = site("basic", "form", domain={"checks": checks})
    assert [visitor.who(auth=(user, "secret")) for user in ("john", "mary")] == [None, "mary"]
    assert visitor.sign_in().json()["user"] == "john"
