import logging

import pytest

import loginmod
import loginmod.web
from tests.servers.redis import Redis
from tests.support import logouts
from tests.web.sites import set_cookies

calls = []


class Scripted(loginmod.web.Plugin):
    def retrieve(self, visit):
        calls.append(f"retrieve {self.options['name']}")
        match self.options.get("retrieve"):
            case "success":
                return loginmod.PasswordCredentials("john", "secret")
            case "refused":
                return loginmod.PasswordCredentials("john", "wrong")
            case "failure":
                raise loginmod.BadCredentialsError
            case "deferred":
                return loginmod.web.redirect("https://provider.example/")
            case "system":
                return loginmod.SystemCredentials("john")
            case "crash":
                raise ValueError(visit.request.query["token"])

    def prompt(self, visit):
        calls.append(f"prompt {self.options['name']}")
        return loginmod.web.Response(402) if "prompt" in self.options else None

    def logout(self, visit, session):
        calls.append(f"logout {self.options['name']} {session.identity.user_id}")


def scripted(name, enabled=True, **options):
    return {
        "plugin": f"{__name__}:Scripted",
        "enabled": enabled,
        "options": {"name": name} | options,
    }


@pytest.fixture(autouse=True)
def _no_calls():
    calls.clear()


def test_all_are_asked_for_credentials_before_any_prompts(site):
    visitor = site(
        scripted("a", retrieve="failure"),
        scripted("off", enabled=False, retrieve="success"),
        scripted("b", retrieve="refused", prompt="yes"),
        scripted("c", prompt="yes"),
    )
    assert visitor.get("/private").status_code == 402
    assert calls == ["retrieve a", "retrieve b", "retrieve c", "prompt a", "prompt b"]


def test_a_public_url_has_the_first_pass_only(site):
    assert site(scripted("a", prompt="yes")).who() is None
    assert calls == ["retrieve a"]


def test_success_ends_the_pass_and_a_session_skips_it(site):
    visitor = site(scripted("a", retrieve="success"), scripted("b"))
    assert [visitor.who(), visitor.who("/private")] == ["john", "john"]
    assert calls == ["retrieve a"]


def test_a_deferred_answer_is_sent_as_it_is(site):
    response = site(scripted("a", retrieve="deferred"), scripted("b")).get("/")
    assert response.headers["location"] == "https://provider.example/"
    assert calls == ["retrieve a"]


def test_with_no_prompt_the_answer_is_401(site):
    assert site(scripted("a")).get("/private").status_code == 401


def test_logout_runs_through_plugins_and_modules(site, tmp_path):
    visitor = site("form", scripted("a"), modules=["password", logouts(tmp_path / "out")])
    visitor.sign_in()
    copy = visitor.another(cookies=dict(visitor.cookies))
    assert "Signed out" in visitor.sign_out().text
    assert "logout a john" in calls
    assert (tmp_path / "out").read_text() == "john\n"
    assert [visitor.who(), copy.who()] == [None, None]


def test_the_web_cannot_reach_the_system_module(site):
    visitor = site(scripted("a", retrieve="system"), modules=["system"])
    assert visitor.get("/").status_code == 500


def test_a_plugin_that_crashes_refuses_and_leaks_nothing(site, caplog):
    response = site(scripted("a", retrieve="crash")).get("/?token=hunter2")
    assert response.status_code == 500
    ours = "".join(r.getMessage() for r in caplog.records if r.name == "loginmod")
    assert "ValueError" in ours
    assert "hunter2" not in ours + response.text


def test_dologin_demands_a_login(site):
    visitor = site()
    assert visitor.sign_in(at="/dologin?next=/news").json()["path"] == "/news"
    assert visitor.get("/dologin?next=/more").headers["location"] == "/more"


def test_the_applications_bare_401_becomes_a_prompt(site):
    visitor = site()
    assert visitor.get("/demand?a=1").headers["location"] == "/login?next=/demand%3Fa%3D1"
    assert visitor.get("/demand/bearer").headers["www-authenticate"] == "Bearer"
    assert visitor.sign_in(at="/demand").status_code == 401


def test_a_script_gets_401_and_does_not_change_the_target(site):
    visitor = site()
    visitor.get("/private/page")
    for headers in ({"Accept": "application/json"}, {"Sec-Fetch-Dest": "image"}):
        assert visitor.get("/private/other", headers=headers).status_code == 401
    assert visitor.sign_in().json()["path"] == "/private/page"


def test_the_applications_body_passes_unread_and_a_stream_keeps_the_session(site):
    visitor = site()
    visitor.sign_in()
    seen = visitor.post("/private/upload", content=b"x" * 3_000_000).json()
    assert (seen["body"], seen["current"]) == (3_000_000, "john")
    assert visitor.another().get("/").json()["current"] is None


def test_an_expired_session_is_prompted_and_its_cookie_deleted(site, clock):
    visitor = site()
    visitor.sign_in()
    clock(1801)
    response = visitor.get("/private")
    assert response.status_code == 302
    assert "Max-Age=0" in set_cookies(response)["loginmod_session"]


def test_visitors_who_never_sign_in_store_nothing(site):
    visitor = site()
    for n in range(20):
        visitor.cookies.clear()
        assert visitor.open(f"/private/{n}").status_code == 200
    assert not any(table.rows for table in visitor.security.store._tables.values())


def test_when_the_store_is_down_private_pages_say_so_and_the_cookie_stays(site, caplog):
    with Redis() as server:
        visitor = site(store={"url": server.url, "timeout": 0.5})
        visitor.sign_in()
        with server.frozen():
            response = visitor.get("/private")
            assert (response.status_code, set_cookies(response).get("loginmod_session")) == (
                503,
                None,
            )
            assert visitor.who() is None
        assert visitor.who("/private") == "john"
    assert any(record.levelno == logging.WARNING for record in caplog.records)


@pytest.mark.parametrize(
    ("status", "request_"),
    [
        (413, {"method": "POST", "url": "/login", "content": b"x" * 65537}),
        (414, {"method": "GET", "url": "/" + "x" * 16384}),
        (431, {"method": "GET", "url": "/", "headers": {"Cookie": "x" * 65537}}),
        (405, {"method": "DELETE", "url": "/login"}),
    ],
)
def test_limits(site, status, request_):
    assert site().request(**request_).status_code == status


def test_a_chunked_login_body_is_limited_too(site):
    assert site().post("/login", content=iter([b"x" * 40000] * 2)).status_code == 413
