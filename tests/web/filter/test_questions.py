"""The page that asks a module's question."""

import contextlib
import html
import itertools
import re

import httpx
import pytest
import yaml

import loginmod
from tests.own_modules import noted, own
from tests.servers.web import Serve
from tests.support import code, enrol
from tests.web.filter.test_signing_in import TOTP
from tests.web.sites import REMEMBERING, wsgi_only

ANSWERS = {"team": "blue & green", "nickname": "Jo", "agree": "yes"}


def start_again(visitor, page):
    return visitor.open(html.unescape(re.search(r'href="([^"]*)">Start again', page.text)[1]))


def test_any_question_is_shown_as_text_and_answered(site):
    visitor = site(modules=["password", own("Terms")])
    page = visitor.sign_in(at="/private/x?y=1")
    assert "Before you &lt;b&gt;start&lt;/b&gt;" in page.text
    assert "Signing in as <strong>john</strong>" in page.text
    page = visitor.submit(page, **ANSWERS | {"team": "none", "nickname": '"><i>'})
    assert page.status_code == 401
    assert 'value="&#34;&gt;&lt;i&gt;"' in page.text
    page = visitor.submit(page, **ANSWERS)
    assert page.url.raw_path == b"/private/x?y=1"
    assert visitor.manager.sessions()[0].identity.attribute("team") == "blue & green"


@wsgi_only
def test_a_refusal_that_is_final_leads_back_to_the_form(site):
    visitor = site(modules=["password", own("Terms")])
    page = visitor.submit(visitor.sign_in(), **ANSWERS | {"agree": ""})
    assert (page.status_code, "Try again" in page.text, "<form" in page.text) == (401, True, False)
    assert visitor.open("/login/code").url.path == "/login"


@wsgi_only
def test_an_old_tab_does_not_answer_the_next_question(site, clock):
    visitor = site(modules=["password", own("Terms"), own("Terms")])
    first = visitor.sign_in()
    second = visitor.submit(first, **ANSWERS)
    # At first it is taken for a second click, and leads to the same page.
    assert (visitor.submit(first, **ANSWERS).status_code, visitor.who()) == (200, None)
    clock(31)
    assert (visitor.submit(first, **ANSWERS).status_code, visitor.who()) == (403, None)
    visitor.submit(second, **ANSWERS)
    assert visitor.who() == "john"


@wsgi_only
@pytest.mark.parametrize("way_out", ["start again", "sign in again", "log out"])
def test_leaving_a_question_aborts_its_login_at_once(site, tmp_path, way_out):
    visitor = site(modules=["password", own("Phases", file=tmp_path / "calls"), own("Terms")])
    page = visitor.sign_in()
    copy = visitor.another(cookies=httpx.Cookies(dict(visitor.cookies)))
    if way_out == "start again":
        assert start_again(visitor, page).url.path == "/login"
    elif way_out == "sign in again":
        visitor.sign_in("mary")
    else:
        visitor.post("/logout", data={"csrf_token": re.search(r'value="(\w{64})"', page.text)[1]})
    assert noted(tmp_path / "calls").count("abort") == 1
    assert copy.submit(page, **ANSWERS).url.path == "/login"


@wsgi_only
def test_another_site_cannot_make_the_user_start_again(site):
    visitor = site(modules=["password", own("Terms")])
    visitor.sign_in()
    assert "Your team" in visitor.open("/login/code?restart=1").text


@wsgi_only
def test_starting_again_frees_a_remembered_user_from_the_question(site):
    visitor = site("form", "remember-me", modules=[*REMEMBERING, own("Terms")])
    visitor.submit(visitor.sign_in(rememberme="on"), **ANSWERS)
    visitor.restart()
    page = visitor.open("/private/x")
    assert "Your team" in page.text
    assert 'name="password"' in start_again(visitor, page).text


@wsgi_only
def test_a_sites_own_code_page_serves_totp_and_no_other_question(site, tmp_path):
    (tmp_path / "pages").mkdir()
    (tmp_path / "pages" / "code.html").write_text(
        'Our page<form action="{{ action }}">'
        '<input type="hidden" name="csrf_token" value="{{ visit.csrf_token }}"></form>'
    )
    mailed = own("MailedCode", file=tmp_path / "mail")
    visitor = site(modules=["password", TOTP, mailed], templates="pages")
    secret, page = enrol(visitor.security), visitor.sign_in()
    assert page.text.startswith("Our page")
    page = visitor.submit(page, code=code(secret))
    assert "Check your mail" in page.text
    visitor.submit(page, code=noted(tmp_path / "mail")[0])
    assert visitor.who() == "john"


@wsgi_only
def test_in_a_browser_with_each_page_from_another_process(host, chromium, tmp_path):
    modules = [own("KeepsForCommit"), TOTP, own("Terms")]
    file = tmp_path / "security.yaml"
    configuration = {
        "store": {"url": "sqlite:///state.db"},
        "domains": {"main": {"modules": modules}},
    }
    file.write_text(yaml.safe_dump(configuration))
    with contextlib.ExitStack() as resources:
        security = resources.enter_context(loginmod.load(file))
        secret = enrol(security)
        nodes = [resources.enter_context(Serve(str(file))) for _ in range(4)]
        client = resources.enter_context(httpx.Client(trust_env=False))
        turns, posts = itertools.cycle(nodes), []

        def balancer(environ, start_response):
            """Hands each request to the next process."""
            node, method = next(turns), environ["REQUEST_METHOD"]
            posts.extend([node] * (method == "POST"))
            headers = {
                "Cookie": environ.get("HTTP_COOKIE", ""),
                "Content-Type": environ.get("CONTENT_TYPE", ""),
            }
            request = httpx.Request(
                method,
                node.url + environ["REQUEST_URI"],
                headers=headers,
                content=environ["wsgi.input"].read(),
            )
            answer = client.send(request)
            kept = [pair for pair in answer.headers.multi_items() if pair[0] != "connection"]
            start_response(f"{answer.status_code} {answer.reason_phrase}", kept)
            return [answer.content]

        host.app = balancer
        page = chromium.new_page(viewport={"width": 400, "height": 700})
        page.goto(f"{host.url}/login")
        page.get_by_label("User name").fill("john")
        page.get_by_label("Password").fill("secret")
        page.keyboard.press("Enter")
        page.get_by_label("One-time code").wait_for()
        page.reload()
        page.get_by_label("One-time code").fill(code(secret))
        page.keyboard.press("Enter")
        page.get_by_role("group", name="Your team").get_by_label("blue & green").check()
        page.get_by_label("Nickname").fill("Jö")
        page.get_by_label("I accept the terms").check()
        page.screenshot(path=tmp_path / "question.png")
        page.get_by_role("button", name="Continue").click()
        page.wait_for_url(f"{host.url}/")
        assert "john" in page.inner_text("main")
        assert len(set(posts)) == len(posts) == 3
        (session,) = loginmod.AuthenticationManager(security, "main").sessions()
        assert (session.identity.roles, session.identity.attribute("nickname")) == ({"kept"}, "Jö")
