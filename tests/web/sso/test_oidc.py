import time
from unittest.mock import Mock

import pytest
from joserfc import jwk

import loginmod
from tests.web.sites import refused, wsgi_only
from tests.web.sso.played import EVENT, KEY, OTHER_KEY


@pytest.fixture
def server(oidc_provider):
    return oidc_provider


@pytest.fixture
def oidc(sso, server, host):
    ours = {"issuer": server.url, "client_id": host.port, "client_secret": "a:secret+with/signs"}
    return lambda **options: sso("oidc", **ours | options)


def sign_in(visitor, user="john"):
    return visitor.submit(visitor.submit(visitor.open("/private?a=b"), login=user, password="x"))


def test_a_login_and_a_logout(oidc, server):
    visitor = oidc()
    landed = sign_in(visitor)
    assert (landed.json()["user"], landed.url.raw_path) == ("john", b"/private?a=b")
    page = visitor.sign_out()
    assert "id_token_hint" in page.url.params
    assert "Signed out" in visitor.submit(page, logout="yes").text
    assert 'name="login"' in visitor.open("/private").text


def test_a_logout_at_the_provider_ends_that_session(oidc, server):
    sign_in(visitor := oidc())
    sign_in(other := visitor.another())
    visitor.submit(visitor.open(f"{server.url}/session/end"), logout="yes")
    assert [visitor.who(), other.who()] == [None, "john"]


@wsgi_only
def test_userinfo_gives_groups_and_only_a_verified_address_names_a_user(oidc, logged):
    visitor = oidc(accounts="provider", user_attribute="email")
    seen = sign_in(visitor).json()
    assert (seen["user"], seen["roles"]) == ("oidc:john@example.org", ["sales"])
    assert "nonce" not in seen["attributes"]
    assert refused(sign_in(visitor.another(), "mary")) == 401
    assert "has not verified" in logged()


@wsgi_only
def test_a_wrong_client_secret_is_the_operators_fault(oidc, logged):
    assert refused(sign_in(oidc(client_secret="hunter2"))) == 503
    assert "invalid_client" in logged()
    assert "hunter2" not in logged()


@wsgi_only
def test_an_outage_and_then_a_new_key(oidc, server):
    visitor = oidc()
    sign_in(visitor)
    with server.stopped():
        assert visitor.who() == "john"
    assert sign_in(visitor.another()).json()["user"] == "john"
    with server.stopped():
        assert refused(oidc().open("/private")) == 503


@pytest.fixture
def played(play):
    return play()


@wsgi_only
def test_nested_claims_and_a_little_drift(played):
    seen = played.attempt(iat=int(time.time()) + 60, realm={"roles": ["a", 1]}).json()
    assert seen["attributes"]["realm.roles"] == ["a", "1"]


@wsgi_only
@pytest.mark.parametrize(
    ("spoilt", "status", "reason"),
    [
        ({"key": OTHER_KEY}, 401, "not signed"),
        (
            {"key": jwk.OctKey.import_key(KEY.as_der(private=False).hex()), "alg": "HS256"},
            401,
            "not signed",
        ),
        ({"iss": "https://other.example"}, 401, "iss"),
        ({"aud": "them"}, 401, "aud"),
        ({"aud": ["us", "them"]}, 401, "azp"),
        ({"azp": "them"}, 401, "azp"),
        ({"exp": 1000}, 401, "expired"),
        ({"exp": None}, 401, "exp"),
        ({"sub": None}, 401, "sub"),
        ({"nonce": "other"}, 401, "nonce"),
        ({"nonce": None}, 401, "nonce"),
        ({"userinfo": {"sub": "mary"}}, 401, "another user"),
        ({"userinfo": {"groups": ["x" * 1000] * 200}}, 401, "131,072"),
        ({"query": {"iss": "https://other.example"}}, 401, "issuer"),
        ({"query": {"error": "access_denied"}}, 401, "access_denied"),
        ({"discovery": {"authorization_response_iss_parameter_supported": True}}, 401, "issuer"),
        ({"discovery": {"issuer": "https://other.example"}}, 503, "must be equal"),
        ({"discovery": {"token_endpoint": "http://other.example"}}, 503, "needs https"),
        ({"_claim_names": {"groups": "source"}}, 503, "too many"),
    ],
)
def test_a_spoilt_answer_admits_nobody(played, logged, spoilt, status, reason):
    assert refused(played.attempt(**spoilt)) == status
    assert reason in logged()


@wsgi_only
def test_only_a_true_logout_token_ends_a_session(played):
    def send(**claims):
        token = played.token(**{"events": EVENT, "jti": "1"} | claims)
        return played.another().post("/sso/oidc/logout", data={"logout_token": token}).status_code

    played.attempt()
    spoilt = {
        "key": OTHER_KEY,
        "events": None,
        "nonce": "a",
        "sub": None,
        "aud": "them",
        "iat": 9,
        "exp": None,
    }
    assert {send(**{name: value}) for name, value in spoilt.items()} == {400}
    assert played.who() == "oidc:john"
    assert (send(), played.who()) == (200, None)
    played.attempt()
    assert (send(), played.who()) == (400, "oidc:john")


@wsgi_only
def test_a_logout_can_be_sent_again_after_an_outage(played, monkeypatch):
    played.attempt()
    form, sender = {"logout_token": played.token(events=EVENT, jti="1")}, played.another()
    with monkeypatch.context() as patch:
        patch.setattr(
            played.security.store, "keys", Mock(side_effect=loginmod.StoreUnavailableError)
        )
        assert sender.post("/sso/oidc/logout", data=form).status_code == 503
    assert (sender.post("/sso/oidc/logout", data=form).status_code, played.who()) == (200, None)
