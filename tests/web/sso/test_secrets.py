"""Providers' tickets and tokens go in, and must come out nowhere, nor in the console."""

import base64
import re
import secrets
from pathlib import Path
from urllib.parse import quote_plus

import flask
import pytest

from loginmod.web.filter.site import site_of
from tests.support import code, enrol
from tests.test_secrets import SQLITE
from tests.web.filter.test_signing_in import TOTP
from tests.web.sites import bearer, form_of, refused, wsgi_only
from tests.web.sso import played, test_josso, test_opensso
from tests.web.sso.saml_steps import answer

pytestmark = wsgi_only
gateway, opensso_server = test_josso.gateway, test_opensso.server


@pytest.fixture
def sso(sso, watch):
    """As usual, with a console and a store on disk. `.leaks()` reads the console first."""

    def watched(plugin, *others, site_options=None, **options):
        console = {"plugin": "console", "options": {"roles": "administrators"}}
        more = {"store": SQLITE} | (site_options or {})
        visitor = sso(plugin, *others, "form", console, site_options=more, **options)
        watch.follow(visitor.security)
        watch.saw("reprs", *(each.options for each in site_of(visitor.security).plugins))
        (mary := visitor.another()).sign_in("mary")

        def leaks():
            watch.read_console(mary, "john")
            return watch.leaks()

        visitor.leaks = leaks
        return watch.plant_cookies(visitor)

    return watched


def failed(watch, response):
    watch.saw("pages", response.text)
    return refused(response)


def quoting(status, template="{}"):
    """A broken provider, which answers by quoting the request."""

    def app(environ, start_response):
        request = flask.Request(environ)
        quoted = f"{request.url} {request.get_data(as_text=True)} {request.headers}"
        return flask.Response(template.format(quoted), status)(environ, start_response)

    return app


BROKEN = [quoting(500), quoting(200), quoting(400, "<a>{}"), quoting(302)]


def test_cas_tickets(sso, watch, cas_server):
    modules = {"modules": ["trusted", "password", TOTP | {"when": {"user": "user:john"}}]}
    john = sso("cas", server_url=f"{cas_server.url}/cas/", site_options=modules)
    secret = enrol(john.security)
    callback = john.sign_in(password="cas-secret", at="/private", follow=False).next_request.url
    watch.plant(callback.params["ticket"])
    copy = john.another(cookies=dict(john.cookies))
    assert john.submit(john.open(callback), code=code(secret)).json()["user"] == "john"
    assert failed(watch, copy.open(callback)) == 401
    watch.saw("pages", john.another().get(callback).text)
    assert john.leaks() == {}
    john.get(f"{cas_server.url}/cas/logout")
    assert john.who() is None
    callback = john.sign_in(password="cas-secret", at="/private", follow=False).next_request.url
    watch.plant(callback.params["ticket"])
    with cas_server.stopped():
        assert failed(watch, john.open(callback)) == 503
        assert john.leaks() == {}


@pytest.mark.parametrize("plugin", ["cas", "josso", "opensso"])
def test_a_provider_that_quotes_the_request(sso, stand_in, watch, plugin):
    ticket = watch.plant(secrets.token_hex(16))
    john = sso(plugin, server_url=stand_in.url, **{"requester": "a"} if plugin == "josso" else {})
    john.cookies["iPlanetDirectoryPro"] = ticket
    for stand_in.app in BROKEN:
        asked = john.get(f"/sso/{plugin}/login").next_request.url.params
        back = asked.get("service") or asked.get("josso_back_to") or asked["goto"]
        assert (
            failed(watch, john.open(f"{back}&ticket=ST-{ticket}&josso_assertion_id={ticket}"))
            == 503
        )
    assert john.leaks() == {}


def test_josso_tokens(sso, gateway, stand_in, watch, clock, monkeypatch):
    gateway.assertion, token = (
        watch.plant(secrets.token_hex(16)),
        watch.plant(secrets.token_hex(16)),
    )
    for name, parts in test_josso.SERVICES.items():
        changed = [part.replace("A<1", gateway.assertion).replace("S;1", token) for part in parts]
        monkeypatch.setitem(test_josso.SERVICES, name, changed)
    john = sso("josso", server_url=stand_in.url, requester="shop")
    assert john.open("/private").json()["user"] == "john"
    assert john.leaks() == {}
    clock(61)
    assert john.who() == "john"
    gateway.live = False
    clock(61)
    assert john.who() is None
    gateway.fault = "AssertionNotValidError"
    assert failed(watch, john.open("/private")) == 401
    assert john.leaks() == {}


def test_opensso_tokens(sso, opensso_server, stand_in, watch, clock):
    watch.plant(test_opensso.TOKEN)
    john = sso("opensso", server_url=stand_in.url, realm="/staff")
    assert john.open("/private").json()["user"] == "john"
    assert john.leaks() == {}
    opensso_server.verdict = "boolean=false"
    clock(61)
    assert john.who() is None
    assert failed(watch, john.open("/private")) == 401
    assert john.leaks() == {}


@pytest.mark.parametrize("padding", [0, 2000], ids=["token in a cookie", "token in the store"])
def test_openid_codes_tokens_and_the_client_secret(sso, stand_in, watch, padding):
    client_secret, the_code, access, refresh = (watch.plant(secrets.token_hex(16)) for _ in "1234")
    john = played.site(sso, stand_in, {"client_secret": client_secret})

    def attempt(tokens=None, userinfo=None, **claims):
        john.publish()
        asked = john.get("/sso/oidc/login").next_request.url.params
        id_token = john.token(**{"nonce": asked["nonce"], "a": "x" * padding} | claims)
        watch.plant(id_token.rpartition(".")[2], id_token[30:100])
        given = {"id_token": id_token, "access_token": access, "refresh_token": refresh}
        john.answers.update(token=tokens or given, userinfo=userinfo or {"sub": "john"})
        return john.open(asked["redirect_uri"], params={"state": asked["state"], "code": the_code})

    quoted = {"error": "invalid_grant", "error_description": f"{the_code} {client_secret}"}
    for fault in [
        {"key": played.OTHER_KEY},
        {"exp": 1},
        {"aud": "others"},
        {"nonce": "another"},
        {"tokens": (quoted, 400)},
        {"tokens": (quoted | {"error": "invalid_client"}, 401)},
        {"tokens": {"access_token": access, "refresh_token": refresh}},
        {"tokens": f"access_token={access}&refresh_token={refresh}"},
        {"userinfo": ({"error": "invalid_token", "error_description": access}, 401)},
        {"userinfo": {"sub": "mary"}},
    ]:
        assert failed(watch, attempt(**fault)) in (401, 503), fault
    assert attempt().json()["user"] == "oidc:john"
    assert john.leaks() == {}
    for events, status in [(None, 400), (played.EVENT, 200)]:
        token = john.token(jti="1", events=events)
        watch.plant(token.rpartition(".")[2])
        assert john.post("/sso/oidc/logout", data={"logout_token": token}).status_code == status
    assert john.who() is None
    assert john.leaks() == {}


def test_a_client_secret_that_the_provider_quotes_as_it_was_sent(sso, stand_in, watch):
    secret = watch.plant("a secret/with+signs=that get encoded")
    john = played.site(sso, stand_in, {"client_secret": secret})
    basic = base64.b64encode(f"us:{quote_plus(secret)}".encode()).decode()
    watch.plant(basic)
    for sent in (quote_plus(secret), basic):
        refusal = {"error": "invalid_client", "error_description": f"not valid: {sent}"}
        assert failed(watch, john.attempt(tokens=(refusal, 401))) == 503
    assert "not valid" in watch.text("log")
    assert john.leaks() == {}


def test_bearer_tokens(sso, issuer, stand_in, watch):
    script = sso("bearer", issuer=issuer.url, audience="api")
    faults = [{"exp": 1}, {"aud": "others"}, {"sub": "nobody"}, {"key": played.OTHER_KEY}]
    tokens = [issuer.token(**fault) for fault in [{}, *faults]]
    watch.plant(*(token[30:] for token in tokens))
    tokens += [tokens[0][:-5], f"x{tokens[0]}", f"{tokens[0]}.a"]
    responses = [script.get("/private", headers=bearer(token)) for token in tokens]
    assert [each.status_code for each in responses] == [200] + [401] * 7
    watch.saw("pages", *(each.text for each in responses), *(each.headers for each in responses))
    assert script.leaks() == {}


def test_saml_assertions_and_our_key(saml, idp, watch):
    john = saml(signed=True)
    watch.plant("".join(Path(idp.our_pair["key_file"]).read_text().splitlines()[3:-1]))

    def send(change):
        page = answer(visitor := watch.plant_cookies(john.another()))
        xml = base64.b64decode(form_of(page)[1]["SAMLResponse"]).decode()
        # An assertion is worth nothing without its signature.
        watch.plant(*re.findall("SignatureValue>([^<]{20,})<", xml))
        copy = john.another(cookies=dict(visitor.cookies))
        message = base64.b64encode(change(xml).encode()).decode()
        return [each.submit(page, SAMLResponse=message) for each in (visitor, copy)]

    landed, replayed = send(lambda xml: xml)
    assert (landed.json()["user"], failed(watch, replayed)) == ("john", 401)
    for change in [
        lambda xml: xml.replace(">john<", ">mary<"),
        lambda xml: xml.replace("</ds:SignatureValue>", "!</ds:SignatureValue>"),
        lambda xml: xml[: xml.rindex("</ds:SignatureValue>")],
        lambda xml: xml.replace("status:Success", "status:Responder"),
    ]:
        assert failed(watch, send(change)[0]) == 401
    assert john.leaks() == {}
