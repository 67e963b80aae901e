"""What the reader of a guide has, and what they do with the application that it builds."""

import httpx

from tests.servers.ldap import ActiveDirectory
from tests.web.sites import Visitor, alert

INTRANET = f"OU=Intranet,{ActiveDirectory.ROOT}"
PASSWORD = "Correct-Horse-1"


def add_the_intranets_people(admin):
    admin.add(INTRANET, "organizationalUnit")
    secret = f'"{PASSWORD}"'.encode("utf-16-le")
    for name, more in {
        "svc-intranet": {},
        "mary": {"displayName": "Mary Major"},
        "john": {},
        "leaver": {"userAccountControl": 514},
        "temp": {"accountExpires": 130_000_000_000_000_000},
        "starter": {"pwdLastSet": 0},
    }.items():
        fields = {"sAMAccountName": name, "unicodePwd": secret, "userAccountControl": 512}
        admin.add(f"CN={name},{INTRANET}", "user", fields | more)
    for name, member in (("Helpdesk", "mary"), ("Intranet Admins", "Helpdesk")):
        fields = {"sAMAccountName": name, "member": f"CN={member},{INTRANET}"}
        admin.add(f"CN={name},{INTRANET}", "group", fields)


def visitor_of(app):
    return Visitor("http://site.test", transport=httpx.WSGITransport(app))


def visit_the_tutorials_site(app, _text):
    for name, password, status in (("mary", "correct horse", 200), ("john", "secret", 403)):
        visitor = visitor_of(app)
        assert visitor.sign_in(name, password, at="/").text == f"Hello, {name}."
        assert visitor.get("/drafts").status_code == status


def visit_the_intranet(app, text):
    for name, greeted, status in (("CORP\\mary", "Mary Major", 200), ("john", "john", 403)):
        visitor = visitor_of(app)
        page = visitor.sign_in(name, PASSWORD, at="/admin")
        assert (page.url.path, page.status_code) == ("/admin", status)
        assert visitor.get("/").text == f"Hello, {greeted}."
        visitor.sign_out()
        assert visitor.open("/").url.path == "/login"

    def says(name, password=PASSWORD):
        return alert(visitor_of(app).sign_in(name, password))

    (refusal,) = {says("john", "wrong"), says("nobody"), says("leaver"), says("temp")}
    expired = says("starter")
    assert expired != refusal
    assert f'"{refusal}"' in text, refusal
    assert f'"{expired}"' in text, expired
