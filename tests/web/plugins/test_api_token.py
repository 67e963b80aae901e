import os
import subprocess

import pytest

from tests.servers.process import program
from tests.support import typed
from tests.web.sites import bearer, wsgi_only

TOKENS = {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}}


def test_a_token_signs_in_each_request_until_it_is_revoked(site, logged):
    script = site("api-token", "form", modules=["password", TOKENS])
    token = script.security.tokens().create("john")
    assert script.who("/private", headers=bearer(token.token)) == "john"
    assert (dict(script.cookies), script.manager.sessions()) == ({}, [])
    script.security.tokens().revoke(token.id)
    for path in ("/private", "/"):
        refusal = script.get(path, headers=bearer(token.token))
        assert (refusal.json()["status"], refusal.headers.get_list("www-authenticate")) == (
            401,
            ['Bearer realm="loginmod", error="invalid_token"'],
        )
    assert ("has been revoked" in logged(), token.token[-20:] in logged()) == (True, False)


def test_its_users_are_api_clients_and_basic_is_offered_beside_it(site):
    checks = [{"check": "api", "options": {"allow": "role:administrators"}}]
    script = site("basic", "api-token", modules=["password", TOKENS], domain={"checks": checks})
    tokens = [script.security.tokens().create(name).token for name in ("john", "mary")]
    assert [script.get("/private", headers=bearer(each)).status_code for each in tokens] == [
        401,
        200,
    ]
    offered = script.post("/private", json={}).headers.get_list("www-authenticate")
    assert [challenge.split()[0] for challenge in offered] == ["Basic", "Bearer"]


IN_BASIC = {"plugin": "api-token", "options": {"basic": True}}


def schemes(response):
    return [each.split()[0] for each in response.headers.get_list("www-authenticate")]


@pytest.mark.parametrize("chain", [("basic", IN_BASIC), (IN_BASIC, "basic"), (IN_BASIC, "form")])
def test_a_token_in_basic_is_no_guess_at_a_password(site, logged, chain):
    script = site(*chain, modules=["password", TOKENS])
    token = script.security.tokens().create("john", roles=[])
    for pair in [("john", token.token), ("__token__", token.token), (token.token, "")]:
        assert script.who("/private", auth=pair) == "john"
    script.security.tokens().revoke(token.id)
    for text in [token.token, token.token[:-1]] * 6:
        refusal = script.get("/private", auth=("john", text))
        assert (refusal.status_code, schemes(refusal)) == (401, ["Basic", "Bearer"])
    assert token.token[-20:] not in logged()
    as_password = script.get("/private", auth=("john", "secret"))
    assert as_password.status_code == (200 if "basic" in chain else 401)
    assert script.manager.login(typed())


def test_without_the_option_it_is_not_taken(site, logged):
    script = site("api-token", "basic", modules=["password", TOKENS])
    token = script.security.tokens().create("john").token
    assert script.get("/private", auth=("john", token)).status_code == 401
    assert script.get("/private", auth=(token, "")).status_code == 401
    assert ("option `basic`" in logged(), token[-20:] in logged()) == (True, False)


@pytest.mark.parametrize(
    ("headers", "status", "offered"),
    [
        ({"User-Agent": "Docker-Client/28", "Accept": ""}, 401, ["Basic"]),
        ({"User-Agent": "pip/25", "Accept": "a/b+json, text/html; q=0.01"}, 401, ["Basic"]),
        ({"User-Agent": "git-lfs/3", "Accept": "a/b+json"}, 401, ["Basic", "Bearer"]),
        ({"User-Agent": "Mozilla/5.0", "Accept": "text/html"}, 302, []),
        ({"User-Agent": "Mozilla/5.0", "Accept": "application/json"}, 401, ["Bearer"]),
        ({"Authorization": "Bearer unknown"}, 401, ["Bearer"]),
    ],
)
def test_programs_are_asked_for_basic_and_browsers_are_not(site, headers, status, offered):
    answer = site(IN_BASIC, "form", modules=["password", TOKENS]).get("/private", headers=headers)
    assert (answer.status_code, schemes(answer)) == (status, offered)


def test_the_sites_realm_and_the_applications_json_are_kept(site):
    basic = {"plugin": "basic", "options": {"realm": "Corp"}}
    script = site(IN_BASIC, basic, "form", modules=["password", TOKENS])
    answer = script.get("/demand", headers={"Accept": "application/json"})
    assert (answer.status_code, answer.json()["path"]) == (401, "/demand")
    for each in (answer, script.get("/private")):
        assert each.headers["www-authenticate"].startswith('Basic realm="Corp"')


@wsgi_only
def test_git_gets_in_with_a_token(site, host, tmp_path):
    script = site(IN_BASIC, "form", modules=["password", TOKENS])
    token = script.security.tokens().create("john")
    url = f"{host.url}/private/repo.git".replace("//", f"//john:{token.token}@")
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "GIT_TERMINAL_PROMPT": "0"}

    def complaint():
        command = program("git", "git"), "ls-remote", url
        return subprocess.run(command, env=environment, capture_output=True, text=True).stderr

    assert "Authentication failed" not in complaint()
    assert script.security.tokens().list()[0].last_used_at
    script.security.tokens().revoke(token.id)
    assert "Authentication failed" in complaint()
