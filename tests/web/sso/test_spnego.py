import base64
import json
import subprocess

import pytest

from tests.servers.process import program
from tests.servers.sso import Kdc
from tests.web.sites import wsgi_only


@pytest.fixture(scope="module")
def kdc():
    with Kdc() as server:
        yield server


@pytest.fixture
def spnego(sso, kdc, monkeypatch, tmp_path):
    monkeypatch.setenv("KRB5_CONFIG", str(kdc.config))
    monkeypatch.setenv("KRB5CCNAME", f"FILE:{tmp_path}/tickets")
    # So that it is our own record of replays that the tests see.
    monkeypatch.setenv("KRB5RCACHETYPE", "none")

    def spnego(*others, user="john", **options):
        kinit = [program("kinit", "krb5-user"), user]
        subprocess.run(kinit, input=user, text=True, capture_output=True, check=True)
        return sso("spnego", *others, **{"keytab": str(kdc.keytab), "realms": kdc.REALM} | options)

    return spnego


def negotiate(token):
    return {"headers": {"Authorization": f"Negotiate {base64.b64encode(token).decode()}"}}


def context(service="HTTP"):
    # Imported here, since `make quick` reads this file and has no gssapi.
    import gssapi

    name = gssapi.Name(
        service if "/" in service else f"{service}/localhost", gssapi.NameType.kerberos_principal
    )
    return gssapi.SecurityContext(name=name, usage="initiate")


@pytest.mark.parametrize("session", [True, False])
def test_curl_logs_in(spnego, host, session):
    visitor = spnego("form", session=session)
    curl = [program("curl", "curl"), "-s", "--noproxy", "*", "--negotiate", "-u", ":"]
    output = subprocess.check_output([*curl, f"http://localhost:{host.port}/private"])
    assert json.loads(output)["user"] == "john"
    assert len(visitor.manager.sessions()) == session


@wsgi_only
def test_the_server_proves_itself_and_a_token_works_once(spnego, logged):
    visitor, client = spnego(), context()
    sent = negotiate(token := client.step())
    client.step(base64.b64decode(visitor.get("/", **sent).headers["www-authenticate"].split()[1]))
    assert client.complete
    assert (visitor.who(), visitor.another().who(**sent)) == ("john", None)
    # A bit that nothing protects, among the request's options.
    altered = token.replace(b"\xa2\x07\x03\x05\x00\x20", b"\xa2\x07\x03\x05\x00\x21")
    assert altered != token
    assert visitor.another().who(**negotiate(altered)) is None
    assert logged().count("replayed") == 2


@wsgi_only
@pytest.mark.parametrize(
    ("options", "service", "reason"),
    [
        ({"realms": "OTHER.TEST"}, "HTTP", "not one of 'realms'"),
        ({"realms": ["OTHER.TEST", Kdc.REALM]}, "HTTP", "no user 'john@EXAMPLE.TEST'"),
        ({"user": "john/admin"}, "HTTP", "no user 'john/admin'"),
        ({"user": "stranger"}, "HTTP", "no user 'stranger'"),
        ({}, "host", "for the service"),
        ({}, "HTTP/elsewhere", "the ticket was refused"),
    ],
)
def test_a_ticket_that_will_not_do_leads_to_the_form(spnego, logged, options, service, reason):
    visitor = spnego("form", **options)
    assert visitor.open("/private", **negotiate(context(service).step())).url.path == "/login"
    assert reason in logged()


@wsgi_only
@pytest.mark.parametrize("token", [b"NTLMSSP\0\1\0\0\0", b"\x60\x10..NTLMSSP\0", b"garbage", b""])
def test_ntlm_falls_back_to_the_form(spnego, token):
    visitor = spnego("form")
    sent = {"headers": {name: value.strip() for name, value in negotiate(token)["headers"].items()}}
    page = visitor.open("/private", **sent)
    assert visitor.submit(page, username="john", password="secret").json()["path"] == "/private"


@wsgi_only
def test_a_browser_with_no_ticket_gets_to_the_form(spnego, host, chromium):
    assert spnego("form").get("/private").headers["www-authenticate"] == "Negotiate"
    page = chromium.new_page()
    page.goto(f"{host.url}/private")
    page.get_by_label("Password").wait_for()
    assert page.url == f"{host.url}/login?next=/private"
