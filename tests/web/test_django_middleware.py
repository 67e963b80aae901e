"""The whole filter inside Django, under WSGI and ASGI."""

import asyncio
import contextlib
import functools
import re

import pytest
from django.contrib import auth
from django.core.exceptions import ImproperlyConfigured
from django.test import RequestFactory, override_settings

import loginmod
from loginmod.web.filter import streams
from tests.passwords import AGEING, CHANGING, twice
from tests.support import code, enrol, people
from tests.web import django_site, sites
from tests.web.sites import bearer

pytestmark = pytest.mark.usefixtures("django_project")
TOKENS = {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}}
JSON = {"Accept": "application/json"}
LOOPS = set()


@pytest.fixture
def project(manage, host, visitor):
    with contextlib.ExitStack() as stack:

        def project(*modules, chain=("form",), web=None, domain=None, **options):
            web = {"chain": list(chain), "constraints": sites.PRIVATE} | (web or {})
            directories = people(mary=["/staff", "/bosses"])
            manager = manage("password", *modules, directories=directories, web=web, **domain or {})
            roles = {"staff_roles": "bosses", "superuser_roles": "bosses"}
            stack.enter_context(django_site.configured(manager.security, **roles | options))
            host.app = django_site.handler(host.kind)
            first = visitor(host.url)
            first.manager, first.another = manager, lambda: visitor(host.url)
            return first

        yield project
    users().all().delete()
    auth.models.Group.objects.all().delete()


def users():
    return auth.get_user_model().objects


@pytest.fixture
def signals():
    def receiver(signal, user=None, credentials=None, **_):
        heard.append((names[signal], credentials or (user and user.username)))

    heard = []
    names = {
        auth.user_logged_in: "in",
        auth.user_logged_out: "out",
        auth.user_login_failed: "failed",
    }
    for signal in names:
        signal.connect(receiver)
    yield heard
    for signal in names:
        signal.disconnect(receiver)


@pytest.mark.parametrize("login_url", ["/login", "/accounts/login/"])
@pytest.mark.parametrize("path", ["/mine?a=b", "/async", "/private/page"])
def test_a_guarded_view_leads_through_the_form_and_a_question(project, signals, path, login_url):
    john = project({"module": "totp", "options": {"url": "sqlite:///totp.db"}})
    secret = enrol(john.manager.security)
    with override_settings(LOGIN_URL=login_url):
        assert john.get(path, headers=JSON).status_code == 401
        assert john.sign_in(password="wrong", at=path).status_code == 401
        question = john.submit(john.sign_in(at=path), code="wrong")
        landed = john.submit(question, code=code(secret))
    assert (landed.url.raw_path.decode(), landed.json()["user"]) == (path, "john")
    assert "private" in landed.headers["cache-control"]
    assert users().get().last_login
    john.sign_out()
    assert john.who() is None
    assert signals == [("failed", {"username": "john"})] * 2 + [("in", "john"), ("out", "john")]


def test_a_user_enrols_and_djangos_own_form_takes_a_recovery_code(project):
    # Django must be set up before its forms are imported.
    from loginmod.web.django import AuthenticationForm

    john = project({"module": "totp", "options": {"url": "sqlite:///totp.db", "enroll": True}})
    given = {"username": "john", "password": "secret"}

    def backend_accepts():
        with override_settings(AUTHENTICATION_BACKENDS=["loginmod.web.django.Backend"]):
            return AuthenticationForm(data=given).is_valid()

    assert not backend_accepts()
    question = john.sign_in()
    saving = john.submit(question, code=code(re.search(r"secret=(\w+)", question.text)[1]))
    john.submit(saving)
    assert john.who() == "john"
    given["code"] = re.search(r"\d{4}(-\d{4}){4}", saving.text)[0]
    assert [backend_accepts() for _ in "12"] == [True, False]


def test_a_view_sees_the_session_and_none_of_our_cookies(project):
    seen = project().sign_in().json()
    assert (seen["current"], seen["roles"]) == ("john", ["staff"])
    assert seen["cookies"] == ["csrftoken", "sessionid"]


def test_a_missing_permission_is_403_and_no_loop(project):
    assert project().sign_in(at="/boss").status_code == 403


def test_the_admin_sites_logout_ends_the_session_and_its_remember_me(project, signals):
    mary = project("remember-me", chain=["form", "remember-me"])
    assert "Site administration" in mary.sign_in("mary", at="/admin/", rememberme="on").text
    mary.restart()
    assert "Logged out" in mary.submit(mary.get("/admin/")).text
    assert mary.open("/admin/").url.path == "/login"
    assert signals == [("in", "mary"), ("in", "mary"), ("out", "mary")]


def test_djangos_own_superuser_still_signs_in_and_takes_over_the_browser(project):
    users().create_superuser("root", password="own")
    visitor = project()
    visitor.sign_in(at="/mine?cart=johns")
    page = visitor.sign_in("root", "own", at="/admin/login/?next=/mine")
    assert (page.json()["user"], page.json()["cart"]) == ("root", None)
    assert "Site administration" in visitor.get("/admin/").text
    assert (visitor.manager.sessions(), visitor.get("/private/page").status_code) == ([], 302)
    assert visitor.sign_in().json()["user"] == "john"
    visitor.manager.revoke_user("john")
    assert visitor.who() is None


def test_djangos_session_data_stays_with_one_user(project):
    visitor = project()
    visitor.get("/?cart=guests")
    before = visitor.cookies["sessionid"]
    assert visitor.sign_in().json()["cart"] == "guests"
    assert visitor.cookies["sessionid"] != before
    assert visitor.sign_in("mary").json()["cart"] is None
    visitor.get("/?cart=marys")
    visitor.manager.revoke_user("mary")
    assert [visitor.get("/").json()[key] for key in ("user", "cart")] == [None, None]


def test_a_name_that_is_djangos_own_or_inactive_is_refused(project):
    users().create_superuser("john", password="own")
    visitor = project()
    assert visitor.sign_in().status_code == 401
    assert visitor.sign_in("mary").json()["user"] == "mary"
    users().filter(username="mary").update(is_active=False)
    assert visitor.get("/private/page").status_code == 401
    assert visitor.manager.sessions() == []


def test_acting_as_another_user_changes_request_user(project):
    rules = {"substitution": [{"who": "user:mary", "may_become": "user:john"}]}
    mary = project(domain=rules)
    mary.sign_in("mary")
    session = mary.manager.substitute_user(mary.manager.sessions()[0], "john")
    assert [mary.get("/").json()[key] for key in ("user", "rights")] == ["john", [False]]
    mary.manager.end_substitution(session)
    assert mary.who() == "mary"


@pytest.mark.parametrize("path", ["/rest", "/rest/stock"])
def test_rest_framework_needs_a_csrf_token_only_where_a_browser_could_be_used(project, path):
    script = project(TOKENS, chain=["api-token", "basic", "form"])
    token = script.manager.security.tokens().create("john").token
    refusal = script.post(path, json={})
    expected = (401, 'Bearer realm="loginmod"') if path == "/rest" else (403, None)
    assert (refusal.status_code, refusal.headers.get("www-authenticate")) == expected
    assert script.post(path, json={}, headers=bearer(token)).json() == {"user": "john"}
    assert script.post(path, json={}, auth=("john", "secret")).json() == {"user": "john"}
    forged = script.post(path, auth=("john", "secret"), headers={"Origin": "http://other.test"})
    assert (forged.status_code, dict(script.cookies)) == (403, {})
    script.post("/login", json={"username": "john", "password": "secret"})
    assert script.post(path, json={}, headers=bearer("anything")).status_code == 403
    csrf = {"X-CSRFToken": script.cookies["csrftoken"]}
    assert script.post(path, json={}, headers=csrf).json() == {"user": "john"}


def test_a_token_with_fewer_roles_has_fewer_rights_and_takes_none_away(project):
    mary = project(TOKENS, chain=["api-token", "form"])
    mary.sign_in("mary")
    for group, permission in (("staff", "view_user"), ("bosses", "add_user")):
        auth.models.Group.objects.get(name=group).permissions.add(
            auth.models.Permission.objects.get(codename=permission)
        )
    token = mary.manager.security.tokens().create("mary", roles=["staff"]).token
    seen = mary.another().get("/?save", headers=bearer(token)).json()
    assert (seen["roles"], seen["rights"]) == (["staff"], [False, "auth.view_user"])
    assert mary.another().get("/admin/", headers=bearer(token)).status_code == 302
    seen = mary.get("/").json()
    assert (seen["roles"], seen["rights"][0]) == (["bosses", "staff"], True)


class AsksDjango(loginmod.LoginModule):
    proves_identity = False

    async def login(self):
        LOOPS.add(asyncio.get_running_loop())
        if await users().filter(username="closed").aexists():
            raise loginmod.AccessDeniedError
        return True


def test_an_async_module_can_use_the_orm_and_keeps_one_loop(project):
    LOOPS.clear()
    john = project(f"{__name__}:AsksDjango")
    assert john.sign_in().json()["user"] == "john"
    users().create_user("closed")
    assert (john.another().sign_in().status_code, len(LOOPS)) == (401, 1)


@sites.wsgi_only
def test_aauthenticate_runs_a_module_on_its_callers_loop(project):
    from loginmod.web.django import Backend

    async def main():
        assert await Backend().aauthenticate(None, username="john", password="secret")
        return asyncio.get_running_loop()

    project(f"{__name__}:AsksDjango")
    assert asyncio.run(main()) in LOOPS


def test_a_stream_has_the_session_and_ends_with_it(project, monkeypatch):
    monkeypatch.setattr(streams, "INTERVAL", 0.05)
    (john := project()).sign_in()
    with john.stream("GET", "/stream") as response:
        lines = response.iter_lines()
        assert next(lines) == "john"
        john.manager.revoke_user("john")
        assert sum(1 for _ in zip(range(2000), lines, strict=False)) < 2000


def test_single_sign_on_and_the_providers_logout_from_the_admin_site(project, host, oidc_provider):
    ours = {
        "issuer": oidc_provider.url,
        "client_id": host.port,
        "client_secret": "a:secret+with/signs",
    }
    chain = [{"plugin": "oidc", "options": ours | {"attributes": {"email": "email"}}}]
    mary = project("trusted", chain=chain, web={"public_url": host.url})
    page = mary.submit(mary.submit(mary.open("/admin/"), login="mary", password="x"))
    assert ("Site administration" in page.text, users().get().email) == (
        True,
        "mary@example.org",
    )
    assert str(mary.submit(page).url).startswith(f"{oidc_provider.url}/session/end")
    assert mary.who() is None


@sites.wsgi_only
def test_the_wrong_place_in_the_list_is_named(project):
    from loginmod.web.django import Middleware

    project()
    with pytest.raises(ImproperlyConfigured, match="after AuthenticationMiddleware"):
        Middleware(lambda request: None)(RequestFactory().get("/"))


def test_session_data_stays_with_one_user_at_an_entry_point_without_a_session(project):
    visitor = project(chain=["basic", "form"])
    john, mary, wrong = ("john", "secret"), ("mary", "secret"), ("mary", "wrong")
    visitor.get("/?cart=johns", auth=john)
    assert visitor.get("/", auth=john).json()["cart"] == "johns"
    assert visitor.get("/", auth=mary).json()["cart"] is None
    visitor.sign_in(at="/mine?cart=johns")
    visitor.manager.revoke_user("john")
    assert visitor.get("/", auth=wrong).json()["cart"] is None


def test_session_data_stays_with_one_user_who_signed_in_on_another_host(project):
    john = project()
    john.sign_in(at="/mine?cart=johns")
    (mary := john.another()).sign_in("mary")
    cookies = f"sessionid={john.cookies['sessionid']}; "
    cookies += f"loginmod_session={mary.cookies['loginmod_session']}"
    seen = john.another().get("/", headers={"Cookie": cookies}).json()
    assert (seen["user"], seen["cart"]) == ("mary", None)


def test_a_token_with_fewer_roles_brings_its_user_up_to_date(project):
    script = project(TOKENS, chain=["api-token"], flags={"is_active": "bosses"})
    tokens = script.manager.security.tokens()
    marys, johns = (bearer(tokens.create(name, roles="staff").token) for name in ("mary", "john"))
    assert script.get("/", headers=marys).json()["roles"] == ["staff"]
    assert users().get().is_superuser
    assert script.get("/", headers=johns).status_code == 401


@sites.wsgi_only
def test_subjects_that_differ_in_case_are_different_users(project):
    from loginmod.web.django.options import read_options
    from loginmod.web.django.users import up_to_date

    project()
    options = read_options()
    subjects = [loginmod.Identity(name, case_sensitive=True) for name in ("idp:aB", "idp:ab")]
    found = [up_to_date(options.realm, each, options) for each in subjects]
    assert [user.username for user in found] == ["idp:aB", "idp:ab"]


@sites.wsgi_only
def test_a_database_that_ignores_accents_gives_nobody_anothers_user(project, monkeypatch):
    visitor, other = project(), users().create_user("jöhn")
    monkeypatch.setattr("loginmod.web.django.rows.named", lambda identity: other)
    assert visitor.sign_in().status_code == 401


@sites.wsgi_only
def test_a_new_user_is_filled_in_before_the_first_save(project, request):
    from django.db.models.signals import post_save

    from loginmod.web.django import populate_user

    def fill(user, **_):
        # The column is NOT NULL, like a required field of a project's own model.
        user.last_name = "Filled" if user.username == "john" else None

    def note(instance, created, **_):
        saved.extend([instance.last_name] if created else [])

    visitor, saved, model = project(), [], auth.get_user_model()
    for signal, receiver in ((populate_user, fill), (post_save, note)):
        signal.connect(receiver, model)
        request.addfinalizer(functools.partial(signal.disconnect, receiver, model))
    assert (visitor.sign_in().json()["roles"], saved) == (["staff"], ["Filled"])
    assert visitor.another().sign_in("mary").status_code == 401


@sites.wsgi_only
def test_an_async_module_uses_the_connection_of_its_caller(project):
    from django.db import transaction

    from loginmod.web.django import Backend

    project(f"{__name__}:AsksDjango")
    # As in Django's TestCase, or with ATOMIC_REQUESTS.
    with transaction.atomic():
        users().create_user("closed")
        assert Backend().authenticate(None, "john", "secret") is None


@sites.wsgi_only
def test_an_expired_password_is_changed_on_the_way_in(manage, host, visitor):
    manager = manage(CHANGING, directories=AGEING, web={"constraints": sites.PRIVATE})
    with django_site.configured(manager.security):
        host.app = django_site.handler(host.kind)
        john = visitor(host.url)
        page = john.submit(john.sign_in(at="/mine"), **twice())
        assert (page.status_code, page.url.path) == (200, "/mine")
        assert john.get("/mine").status_code == 200
    users().all().delete()
    auth.models.Group.objects.all().delete()


ODD_COOKIES = [
    "theme=dark; Priority=High; Secure; HttpOnly",
    "chips=1; Partitioned; Secure; HttpOnly; SameSite=None",
    'a[b]={"c": 1}; Path=/; Secure',
]


class Baker(loginmod.web.Plugin):
    def retrieve(self, visit):
        if "bake" in visit.request.query:
            headers = [("Set-Cookie", cookie) for cookie in ODD_COOKIES]
            return loginmod.web.Response(200, b"", headers)
        return None


def test_the_applications_own_cookie_header_is_untouched(project):
    john = project()
    john.sign_in()
    for cookie in ODD_COOKIES:
        answer = john.get("/private/page", params={"cookie": cookie})
        assert "private" in answer.headers["cache-control"]
        assert cookie in answer.headers.get_list("set-cookie")


def test_a_plugins_cookies_keep_every_attribute(project):
    answer = project(chain=[f"{__name__}:Baker", "form"]).get("/?bake")
    sent = [sorted(line.strip().split("; ")) for line in answer.headers.get_list("set-cookie")]
    assert sent == [sorted(cookie.split("; ")) for cookie in ODD_COOKIES]


def test_a_token_in_basic_is_no_excuse_from_csrf_for_a_browser(project):
    script = project(TOKENS, chain=[{"plugin": "api-token", "options": {"basic": True}}, "form"])
    pair = "john", script.manager.security.tokens().create("john").token
    assert script.post("/rest", json={}, auth=pair).json() == {"user": "john"}
    foreign = {"Origin": "https://other.example.org"}
    assert script.post("/rest", json={}, auth=pair, headers=foreign).status_code == 403
