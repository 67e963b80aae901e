import base64
import re
import time

import pytest
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Utils

import loginmod
from tests.servers.certificates import issue, issue_rsa
from tests.servers.web import Nginx
from tests.web.sites import REMEMBERING, form_of, refused, wsgi_only
from tests.web.sso.saml_steps import SIGNATURE, answer, resigned, send

OTHER_AUDIENCE = (
    "<saml:AudienceRestriction><saml:Audience>a</saml:Audience></saml:AudienceRestriction>"
)


@pytest.mark.parametrize("secure", [False, True])
def test_a_login_and_a_logout(saml, idp, secure):
    visitor = saml(
        signed=secure, encrypted=secure, require_encryption=secure, groups_attribute="groups"
    )
    page = answer(visitor)
    assert (b"EncryptedAssertion" in base64.b64decode(form_of(page)[1]["SAMLResponse"])) == secure
    landed = visitor.submit(page)
    assert landed.url.raw_path == b"/private?a=b"
    assert (landed.json()["user"], landed.json()["roles"]) == (
        "john",
        ["partners", "sales", "staff"],
    )
    assert "Signed out" in visitor.sign_out().text
    assert 'name="password"' in visitor.open("/private").text


@wsgi_only
def test_only_a_signed_logout_request_ends_the_session_and_only_once(saml, idp):
    visitor = saml(signed=True)
    visitor.submit(answer(visitor))
    (other := visitor.another()).submit(answer(other))
    response = visitor.get(
        f"{idp.url}/saml2/idp/SingleLogoutService.php?ReturnTo={idp.metadata_url}"
    )
    while "/sso/saml/logout" not in (url := response.headers["location"]):
        response = visitor.get(url)
    unsigned, altered = (
        re.sub("&Signature=[^&]*", "", url),
        url.replace("RelayState=", "RelayState=x"),
    )
    assert [visitor.get(each).status_code for each in (unsigned, altered)] == [401, 401]
    assert visitor.who() == "john"
    assert visitor.open(url).url == idp.metadata_url
    assert [visitor.who(), other.who()] == [None, "john"]
    assert refused(visitor.get(url)) == 401


@wsgi_only
@pytest.mark.parametrize(
    ("old", "new", "sign", "reason"),
    [
        (SIGNATURE, "", False, "No Signature"),
        (">john<", ">mary<", False, "Signature validation failed"),
        ("(?s)<saml:Assertion.*</saml:Assertion>", r"\g<0>\g<0>", False, "1 assertion"),
        ("^(<[?].*?>)?", '<!DOCTYPE a [<!ENTITY e "x">]>', False, "not valid"),
        ("(?s).+", "not XML", False, "not valid"),
        ("<saml:Audience>", "<saml:Audience>other:", True, "not a valid audience"),
        ("<saml:AudienceRestriction>.*</saml:AudienceRestriction>", "", True, "no audience"),
        ("</saml:Conditions>", rf"{OTHER_AUDIENCE}\g<0>", True, "leaves us out"),
        ('NotOnOrAfter="20..', 'NotOnOrAfter="2001', True, "expired"),
        ('NotBefore="20..', 'NotBefore="2099', True, "not yet valid"),
        (' InResponseTo="[^"]*"', "", True, "does not answer"),
        ('( Recipient="[^"]*") InResponseTo="[^"]*"', r"\1", True, "does not answer"),
        ('(Recipient="[^"]*)', r"\1/other", True, "does not answer"),
        ("urn:example:idp", "urn:example:other", True, "Invalid issuer"),
        ("urn:example:idp", "", True, "Invalid issuer"),
        (">john<", ">john<!-- -->.evil<", True, "has no user 'john.evil'"),
    ],
)
def test_a_spoilt_response_admits_nobody(saml, idp, logged, old, new, sign, reason):
    def change(xml):
        xml, count = re.subn(old, new, xml)
        assert count
        return resigned(xml, idp) if sign else xml

    assert refused(send(saml(), change)) == 401
    assert reason in logged()


@wsgi_only
def test_only_the_providers_key_counts(saml, idp):
    assert send(saml(), lambda xml: resigned(xml, idp)).json()["user"] == "john"
    assert refused(send(saml(), lambda xml: resigned(xml, idp, idp.our_pair.values()))) == 401


@wsgi_only
@pytest.mark.parametrize("drift", [-120, 120])
def test_a_little_clock_drift_is_allowed(saml, monkeypatch, drift):
    monkeypatch.setattr(Utils, "now", lambda: int(time.time()) + drift)
    assert send(saml(), str).json()["user"] == "john"


@wsgi_only
def test_a_response_is_not_taken_twice_on_any_node(saml, logged):
    shared = {"site_options": {"store": {"url": "sqlite:///state.db"}}}
    visitor = saml(**shared)
    page = answer(visitor)
    copy = visitor.another(cookies=dict(visitor.cookies))
    assert visitor.submit(page).json()["user"] == "john"
    saml(**shared)
    assert refused(copy.submit(page)) == 401
    assert "replayed" in logged()


@wsgi_only
def test_an_unsolicited_response_is_never_used(saml, idp, host):
    visitor = saml()
    state = visitor.get("/private").next_request.url.params["RelayState"]
    url = f"{idp.url}/saml2/idp/SSOService.php?spentityid={host.url}/sso/saml/metadata"
    page = visitor.sign_in(password="idp-secret", at=url)
    assert refused(visitor.submit(page, RelayState=state)) == 401
    # A dashboard's tile starts a login of our own, which the provider answers at once.
    again = visitor.submit(page, RelayState="/private/tile")
    assert visitor.who() is None
    assert visitor.submit(again).json()["path"] == "/private/tile"
    assert visitor.submit(page).json()["user"] == "john"


@wsgi_only
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"user_attribute": ""}, "transient"),
        ({"user_attribute": "groups"}, "2 values"),
        ({"signed": True, "require_encryption": True}, "not encrypted"),
    ],
)
def test_what_the_options_demand(saml, logged, options, reason):
    assert refused(send(saml(**options), str)) == 401
    assert reason in logged()


@wsgi_only
def test_the_session_ends_when_the_provider_says(saml, clock):
    visitor = saml(
        site_options={"domain": {"sessions": {"idle_timeout": 1e6, "absolute_timeout": 1e6}}}
    )
    send(visitor, str)
    clock(7 * 3600)
    assert visitor.who() == "john"
    clock(2 * 3600)
    assert visitor.who() is None


@wsgi_only
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_metadata_from_a_file(saml, idp, visitor, tmp_path, encoding):
    text = visitor(idp.url).get(idp.metadata_url).text
    (tmp_path / "idp.xml").write_text(text, encoding, newline="\r\n")
    assert send(saml(metadata_file="idp.xml"), str).json()["user"] == "john"
    (tmp_path / "idp.xml").write_text(
        re.sub(r"(?s)<md:KeyDescriptor.*</md:KeyDescriptor>", "", text)
    )
    with pytest.raises(loginmod.ConfigError, match="no signing certificate"):
        saml(metadata_file="idp.xml")


@wsgi_only
def test_a_damaged_certificate_in_the_metadata(saml, idp, visitor, tmp_path):
    text = visitor(idp.url).get(idp.metadata_url).text
    key = re.search(r"(?s)<md:KeyDescriptor.*?</md:KeyDescriptor>", text)[0]
    damaged = re.sub(r"(<ds:X509Certificate>).{40}", r"\1", key)
    (tmp_path / "idp.xml").write_text(text.replace(key, damaged))
    with pytest.raises(loginmod.ConfigError, match="signing certificate is damaged"):
        saml(metadata_file="idp.xml")
    (tmp_path / "idp.xml").write_text(text.replace(key, damaged + key))
    assert send(saml(metadata_file="idp.xml"), str).json()["user"] == "john"


@wsgi_only
def test_a_key_that_is_not_the_certificates_does_not_load(saml, idp):
    with pytest.raises(loginmod.ConfigError, match="must be the RSA key"):
        saml(signed=True, key_file=str(idp.key))


@wsgi_only
def test_a_new_key_of_the_provider_is_fetched(saml, idp, clock):
    visitor = saml()
    visitor.get("/private")
    issue_rsa(idp.folder, "idp")
    clock(61)
    assert send(visitor, str).json()["user"] == "john"


@wsgi_only
def test_the_post_from_another_site_works_in_a_browser(saml, host, chromium, tmp_path):
    nginx, (_, certificate, key) = Nginx(), issue(tmp_path)
    nginx.http = f"""server {{ listen 127.0.0.1:{nginx.port} ssl; ssl_certificate {certificate};
        ssl_certificate_key {key}; location / {{ proxy_pass {host.url}; }} }}"""
    saml(site_options={"public_url": (url := f"https://localhost:{nginx.port}")})
    with nginx:
        page = chromium.new_context(ignore_https_errors=True).new_page()
        page.goto(f"{url}/private")
        page.fill("[name=username]", "john")
        page.fill("[name=password]", "idp-secret")
        page.keyboard.press("Enter")
        page.wait_for_url(f"{url}/private")
        assert '"user": "john"' in page.content()


@wsgi_only
def test_the_previous_user_is_gone_though_the_post_brings_no_cookie_of_theirs(saml):
    visitor = saml("form", "remember-me", site_options={"modules": ["trusted", *REMEMBERING]})
    visitor.sign_in("mary", rememberme="on")
    marys = visitor.another(cookies=dict(visitor.cookies))
    page = visitor.sign_in("john", "idp-secret", at="/sso/saml/login")
    for name in ("loginmod_session", "loginmod_remember"):
        visitor.cookies.delete(name)
    assert (visitor.submit(page).json()["user"], marys.who()) == ("john", None)


@wsgi_only
def test_our_metadata_does_not_run_out_and_a_bad_logout_request_is_refused(saml):
    visitor = saml()
    assert "validUntil" not in visitor.get("/sso/saml/metadata").text
    assert refused(visitor.post("/sso/saml/logout", data={"SAMLRequest": "a"})) == 401


@wsgi_only
def test_a_no_break_space_after_the_name_is_not_stripped(saml):
    visitor = saml()
    assert refused(visitor.submit(answer(visitor, "spaced"))) == 401
