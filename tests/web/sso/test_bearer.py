"""A provider's JWT access tokens."""

import base64
import hashlib
import time

import pytest
from joserfc import jwk

import loginmod
from tests.servers.process import free_port
from tests.web.sites import bearer, wsgi_only

INVALID = 'Bearer realm="loginmod", error="invalid_token"'
LOGOUT = {"http://schemas.openid.net/event/backchannel-logout": {}}


@pytest.fixture
def api(sso, issuer):
    return lambda **options: sso(
        "bearer", "form", **{"issuer": issuer.url, "audience": "api"} | options
    )


def refusal(visitor, token, path="/private"):
    response = visitor.get(path, headers=bearer(token))
    return response.status_code, response.headers.get("www-authenticate")


@wsgi_only
def test_a_real_providers_access_token_works_and_its_id_token_does_not(sso, host, oidc_provider):
    resource, callback, verifier = (
        "https://api.example.org",
        f"{host.url}/sso/oidc/callback",
        "v" * 50,
    )
    challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).rstrip(b"=")
    # The ID token's audience is listed too, so that only its kind can refuse it.
    john = sso(
        "bearer", issuer=oidc_provider.url, audience=[resource, str(host.port)], scopes="orders"
    )
    shared = {"client_id": host.port, "redirect_uri": callback, "resource": resource}
    asked = {
        "response_type": "code",
        "scope": "openid orders",
        "code_challenge_method": "S256",
        "code_challenge": challenge.decode(),
    }
    page = john.open(f"{oidc_provider.url}/auth", params=shared | asked)
    code = john.submit(john.submit(page, login="john", password="x")).url.params["code"]
    grant = {"grant_type": "authorization_code", "code": code, "code_verifier": verifier}
    secret = str(host.port), "a%3Asecret%2Bwith%2Fsigns"
    tokens = john.post(f"{oidc_provider.url}/token", data=shared | grant, auth=secret).json()
    assert john.who("/private", headers=bearer(tokens["access_token"])) == "john"
    assert refusal(john, tokens["id_token"]) == (401, INVALID)


@pytest.mark.parametrize(
    "claims",
    [
        {"kind": "application/AT+JWT", "aud": ["other", "api"], "azp": "app"},
        {"kind": "JWT", "typ": "Bearer", "nonce": "as older Keycloak has"},
        {"kind": "JWT", "scp": "orders.read"},
        {"kind": "JWT", "azp": "daemon", "azpacr": "1"},
    ],
)
def test_an_access_token_signs_one_request_in(api, issuer, claims):
    john = api()
    assert john.who("/private", headers=bearer(issuer.token(**claims))) == "john"
    assert (dict(john.cookies), john.manager.sessions()) == ({}, [])


@wsgi_only
@pytest.mark.parametrize(
    "claims",
    [
        {"kind": "JWT"},
        {"kind": "JWT", "nonce": "n", "scope": "openid"},
        {"kind": "JWT", "typ": "ID", "scope": "openid"},
        {"kind": "JWT", "typ": "Refresh", "scope": "openid"},
        {"kind": "JWT", "token_use": "id"},
        {"kind": "JWT", "events": LOGOUT, "client_id": "app"},
        {"kind": "logout+jwt", "scope": "a"},
        {"aud": "other"},
        {"aud": "a"},
        {"aud": None},
        {"exp": int(time.time()) - 60},
        {"exp": None},
        {"exp": "never"},
        {"nbf": int(time.time()) + 86400},
        {"sub": None},
        {"sub": 7},
        {"sub": "nobody"},
        {"sub": "disabled"},
        {"client_id": "john"},
        {"cnf": {"jkt": "a"}},
        {"key": jwk.ECKey.generate_key()},
        {"key": jwk.OctKey.generate_key(), "alg": "HS256"},
    ],
    ids=lambda claims: " ".join(claims),
)
def test_any_other_token_is_invalid_even_on_a_public_path(api, issuer, claims, logged):
    token = issuer.token(**claims)
    assert refusal(api(), token, "/") == (401, INVALID)
    assert ("refused" in logged(), token in logged()) == (True, False)


@wsgi_only
@pytest.mark.parametrize("token", ["x", "a.b.c", "a b", "e30.W10.", "e30.e30."])
def test_a_token_for_nobody_here_counts_only_where_a_login_is_needed(api, token):
    john = api()
    assert (refusal(john, token), refusal(john, token, "/")) == ((401, INVALID), (200, None))


def test_the_other_errors_of_the_standard(api, issuer):
    constraints = [{"path": "/private"}, {"path": "/admin", "roles": "boss"}]
    john = api(scopes=["read", "write"], site_options={"constraints": constraints})
    assert john.post("/private", json={}).headers["www-authenticate"] == 'Bearer realm="loginmod"'
    lacking = 'Bearer realm="loginmod", error="insufficient_scope"'
    assert refusal(john, issuer.token(scope="read")) == (403, f'{lacking}, scope="read write"')
    assert refusal(john, issuer.token(scp=["write", "read"]), "/admin") == (403, lacking)
    down = api(jwks_url=f"http://127.0.0.1:{free_port()}/keys")
    assert refusal(down, issuer.token()) == (503, None)


@wsgi_only
def test_groups_and_names_come_from_the_claims(api, issuer):
    john = api(accounts="provider", user_attribute="email", groups_attribute="realm_access.roles")
    claims = {"email": "j@example.org", "realm_access": {"roles": ["sales"]}}
    seen = john.get("/", headers=bearer(issuer.token(**claims, email_verified=True))).json()
    assert (seen["user"], seen["roles"]) == ("bearer:j@example.org", ["sales"])
    assert refusal(john, issuer.token(**claims)) == (401, INVALID)


@wsgi_only
def test_a_new_key_is_fetched_but_not_for_every_bad_token(api, issuer, clock):
    john = api()
    for _ in range(5):
        refusal(john, issuer.token(key=jwk.ECKey.generate_key()))
    issuer.key = jwk.ECKey.generate_key()
    clock(31)
    assert (john.who(headers=bearer(issuer.token())), issuer.fetches) == ("john", 2)


@wsgi_only
def test_it_stands_beside_the_same_issuers_oidc_but_not_anothers(sso, issuer):
    def site(url):
        oidc = {"plugin": "oidc", "options": {"issuer": url, "client_id": "app"}}
        return sso("bearer", oidc, issuer=issuer.url, audience="api")

    assert site(issuer.url).who(headers=bearer(issuer.token())) == "john"
    with pytest.raises(loginmod.ConfigError, match="one account"):
        site("https://other.example.org")


@wsgi_only
def test_cognitos_token_is_for_the_client_that_it_names(api, issuer):
    john, cognitos = api(), {"kind": "JWT", "aud": None, "token_use": "access", "client_id": "api"}
    assert john.who("/private", headers=bearer(issuer.token(**cognitos))) == "john"
    others = [{"client_id": "other"}, {"client_id": None}, {"aud": "other"}]
    for change in [*others, {"token_use": None}, {"token_use": "id"}]:
        assert refusal(john, issuer.token(**cognitos | change)) == (401, INVALID)
