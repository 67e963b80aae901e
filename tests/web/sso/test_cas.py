import base64
import zlib

import httpx
import pytest
from werkzeug import Response

from tests.support import code, enrol, people
from tests.web.filter.test_signing_in import TOTP
from tests.web.sites import refused, wsgi_only


@pytest.fixture
def server(cas_server):
    return cas_server


@pytest.fixture
def cas(sso, server):
    return lambda *others, **options: sso(
        "cas", *others, server_url=f"{server.url}/cas/", **options
    )


def sign_in(visitor, at="/private", **more):
    return visitor.sign_in(password="cas-secret", at=at, **more)


@pytest.mark.parametrize("version", [2, 3])
def test_a_login_and_a_logout(cas, server, version):
    visitor = cas(version=version)
    landed = sign_in(visitor, "/private/a?b=c%26d")
    assert landed.url.raw_path == b"/private/a?b=c%26d"
    assert (landed.json()["user"], landed.json()["roles"]) == ("john", ["staff"])
    assert "Signed out" in visitor.sign_out().text
    assert visitor.open("/private").url.port == server.port
    assert visitor.security.store.keys("sso-link") == []


@wsgi_only
def test_the_identity_and_groups_may_come_from_the_server(cas):
    seen = sign_in(cas(accounts="provider", group_map={"sales": "/platform/users"})).json()
    assert (seen["user"], seen["roles"]) == ("cas:john", ["platform/administrators", "users"])
    assert seen["attributes"]["groups"] == ["sales", "platform/administrators"]


def test_a_logout_at_the_server_ends_that_session_on_every_node(cas, server, tmp_path):
    shared = {"site_options": {"store": {"url": "sqlite:///state.db"}}}
    visitor = cas(**shared)
    sign_in(visitor)
    sign_in(other := cas(**shared))
    visitor.get(f"{server.url}/cas/logout")
    assert [visitor.who(), other.who()] == [None, "john"]


@wsgi_only
def test_a_logout_during_the_second_step_is_not_missed(cas, server):
    visitor = cas(site_options={"modules": ["trusted", TOTP]})
    secret, page = enrol(visitor.security), sign_in(visitor)
    visitor.get(f"{server.url}/cas/logout")
    visitor.submit(page, code=code(secret), follow=False)
    assert visitor.who() is None
    assert visitor.manager.sessions() == []


@wsgi_only
def test_a_second_factor_can_follow(cas):
    visitor = cas(accounts="provider", site_options={"modules": ["trusted", TOTP]})
    secret = enrol(visitor.security, "cas:john")
    assert "sales" in visitor.submit(sign_in(visitor), code=code(secret)).json()["roles"]


@wsgi_only
def test_renew_cannot_be_left_out(cas):
    sign_in(visitor := cas())
    visitor.cookies.delete("loginmod_session")
    cas(renew=True)
    assert 'name="password"' in visitor.open("/private").text
    without = visitor.get("/private").headers["location"].replace("&renew=true", "")
    assert refused(visitor.open(without)) == 401


@wsgi_only
def test_a_ticket_works_once_and_only_in_the_browser_that_asked(cas, logged):
    visitor = cas()
    callback = sign_in(visitor, follow=False).headers["location"]
    other, copy = visitor.another(), visitor.another(cookies=dict(visitor.cookies))
    other.get("/private")
    assert ('name="password"' in other.open(callback).text, other.who()) == (True, None)
    assert visitor.open(callback).json()["user"] == "john"
    assert refused(copy.open(callback)) == 401
    assert "INVALID_TICKET" in logged()
    assert callback.partition("ticket=")[2] not in logged()


@wsgi_only
def test_a_user_whom_the_directory_lacks_is_not_sent_round_again(cas, logged):
    visitor = cas("form")
    del visitor.security.directory("people").groups["john"]
    page = sign_in(visitor)
    assert refused(page) == 401
    assert 'href="/login?next=/private"' in page.text
    assert "has no user 'john'" in logged()


@wsgi_only
def test_two_tabs_log_in_side_by_side(cas):
    sign_in(visitor := cas())
    visitor.cookies.delete("loginmod_session")
    tabs = [visitor.get(f"/private/{n}").headers["location"] for n in range(2)]
    assert [visitor.open(tab).json()["path"] for tab in tabs] == ["/private/0", "/private/1"]


@wsgi_only
def test_the_form_offers_a_button(site, host, server):
    options = {"server_url": f"{server.url}/cas", "label": "Campus"}
    chain = "form", {"plugin": "cas", "options": options}
    visitor = site(
        *chain, modules=["password", "trusted"], public_url=host.url, directories=people()
    )
    link = "/sso/cas/login?next=/private/x"
    assert f'href="{link}">Continue with Campus' in visitor.open("/private/x").text
    assert sign_in(visitor, link).json()["path"] == "/private/x"
    assert (
        host.url
        in visitor.get(link, headers={"Host": "evil.example"}).next_request.url.params["service"]
    )


SUCCESS = "<serviceResponse><authenticationSuccess>{}</authenticationSuccess></serviceResponse>"


@wsgi_only
@pytest.mark.parametrize(
    ("answer", "status"),
    [
        (SUCCESS.format("<user>john<!-- -->.evil</user>"), 401),
        (SUCCESS.format("<user>john</user><user>mary</user>"), 401),
        (SUCCESS.format("<user>john</user><proxies/>"), 401),
        (SUCCESS.format(""), 401),
        ('<!DOCTYPE a [<!ENTITY u "john">]>' + SUCCESS.format("<user>&u;</user>"), 503),
        ('<serviceResponse><authenticationFailure code="INTERNAL_ERROR"/></serviceResponse>', 503),
        ("<html><user>john</user></html>", 503),
        ("yes\njohn\n", 503),
    ],
)
def test_an_odd_answer_admits_nobody(sso, stand_in, answer, status):
    stand_in.app = Response(answer)
    visitor = sso("cas", server_url=stand_in.url)
    service = visitor.get("/private").next_request.url.params["service"]
    assert refused(visitor.open(f"{service}&ticket=ST-1")) == status


@wsgi_only
def test_logout_reaches_the_server_after_our_session_has_expired(cas, server, clock):
    sign_in(visitor := cas())
    clock(1801)
    assert "Signed out" in visitor.sign_out().text
    assert visitor.open("/private").url.port == server.port


@wsgi_only
@pytest.mark.parametrize(
    ("name", "user"), [("\n  JOHN\n", "john"), ("john\u00a0", None), ("ｊohn", None)]
)
def test_the_name_must_be_exact(sso, stand_in, name, user):
    success = f"<authenticationSuccess><user>{name}</user></authenticationSuccess>"
    stand_in.app = Response(f"<serviceResponse>{success}</serviceResponse>")
    memory = {"type": "loginmod.testing:MemoryDirectory", "users": {"john": {}}}
    visitor = sso("cas", server_url=stand_in.url, site_options={"directories": {"d": memory}})
    service = httpx.URL(visitor.get("/private").headers["Location"]).params["service"]
    visitor.get(f"{service}&ticket=ST-1")
    assert visitor.who() == user


@wsgi_only
@pytest.mark.parametrize(
    ("answer", "code", "status"),
    [
        (
            '<serviceResponse><authenticationFailure code="INVALID_TICKET"/></serviceResponse>',
            400,
            401,
        ),
        (SUCCESS.format("<user>john</user>"), 400, 503),
        ("<html/>", 404, 503),
    ],
)
def test_a_refusal_may_come_with_status_400(sso, stand_in, answer, code, status):
    stand_in.app = Response(answer, code)
    visitor = sso("cas", server_url=stand_in.url)
    service = visitor.get("/private").next_request.url.params["service"]
    assert refused(visitor.open(f"{service}&ticket=ST-1")) == status


@wsgi_only
@pytest.mark.parametrize(("callback", "script"), [("jQuery1_2", "jQuery1_2(true);"), ("alert", "")])
@pytest.mark.parametrize(("name", "window"), [("logoutRequest", 15), ("SAMLRequest", -15)])
def test_the_browser_can_bring_the_logout_request(cas, name, window, callback, script):
    def send(xml):
        packed = base64.b64encode(zlib.compress(xml.encode(), wbits=window)).decode()
        return visitor.another().get(
            "/sso/cas/callback", params={name: packed, "callback": callback}
        )

    url = sign_in(visitor := cas(), follow=False).headers["location"]
    visitor.open(url)
    request = "<LogoutRequest><SessionIndex>{}</SessionIndex></LogoutRequest>".format
    assert (send(request("ST-other")).status_code, visitor.who()) == (200, "john")
    assert send(request("x" * 5_000_000)).status_code == 400
    assert (send(request(url.partition("ticket=")[2])).text, visitor.who()) == (script, None)


@wsgi_only
@pytest.mark.parametrize(("group", "status"), [("sales", 200), ("Sales", 401)])
def test_an_attribute_can_be_required(cas, group, status):
    assert sign_in(cas(require_claims={"groups": [group, "other"]})).status_code == status


def test_a_portals_link_and_the_back_button_lead_in(cas, server, host):
    visitor = cas()
    link = f"{server.url}/cas/login?service={host.url}/sso/cas/callback"
    landed = sign_in(visitor, link)
    assert landed.json()["user"] == "john"
    used = [each.url for each in landed.history if "ticket" in each.url.params]
    assert [visitor.open(url).json()["user"] for url in used] == ["john", "john"]
    assert len(visitor.manager.sessions()) == 1
    visitor.cookies.delete("loginmod_session")
    assert visitor.open(link).json()["user"] == "john"


@wsgi_only
@pytest.mark.parametrize("keeps_cookies", [True, False])
def test_an_unsolicited_answer_never_loops(sso, stand_in, host, keeps_cookies, logged):
    stand_in.app = Response(
        status=302, headers={"Location": f"{host.url}/sso/cas/callback?ticket=ST-1"}
    )
    visitor = sso("cas", server_url=stand_in.url)
    if not keeps_cookies:
        visitor.cookies.jar.set_cookie = lambda cookie: None
    for _ in range(2):
        page = visitor.open("/private")
        assert (refused(page), len(page.history) < 8) == (401, True)
    assert "even after a new start" in logged()
