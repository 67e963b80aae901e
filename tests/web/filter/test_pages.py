import re

import pytest

import loginmod
from tests.support import code, enrol
from tests.web.filter.test_signing_in import TOTP
from tests.web.sites import wsgi_only


def test_pages_cannot_be_framed_and_run_no_script(site):
    policy = site().get("/login").headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "frame-ancestors 'none'" in policy


def test_what_a_visitor_typed_stays_text(site):
    page = site(title="<b>").sign_in('"><script>', next='/"><img>')
    assert page.status_code == 401
    assert not any(tag in page.text for tag in ("<script", "<img", "<b>"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_site_replaces_or_extends_a_template(site, tmp_path, encoding):
    (tmp_path / "pages").mkdir()
    text = '{% extends "loginmod/base.html" %}\r\n{% block brand %}Café{% endblock %}'
    (tmp_path / "pages" / "Base.HTML").write_text(text, encoding)
    visitor = site(templates="pages")
    assert "Café" in visitor.get("/login").text
    assert visitor.sign_in().json()["user"] == "john"


def test_a_broken_template_is_found_at_load(stack, tmp_path):
    (tmp_path / "login.html").write_text("\n{% if %}")
    with pytest.raises(loginmod.ConfigError, match=r"login\.html:2"):
        stack("password", web={"templates": "."})


@wsgi_only
def test_a_sites_head_and_question_page_are_used_everywhere(site, tmp_path):
    extends = '{%% extends "loginmod/%s.html" %%}{%% block %s %%}%s{%% endblock %%}'
    (tmp_path / "base.html").write_text(extends % ("base", "head", "<meta name=ours>"))
    (tmp_path / "question.html").write_text(extends % ("question", "button", "Onwards"))
    visitor = site("form", "account", modules=["password", TOTP], templates=".")
    secret = enrol(visitor.security)
    pages = [visitor.delete("/login"), question := visitor.sign_in(at="/account")]
    pages.append(visitor.submit(question, code=code(secret)))
    assert ["<meta name=ours>" in page.text for page in pages] == [True] * 3
    assert "Onwards" in question.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_logo_is_served_to_anybody_and_runs_no_script(site, tmp_path, encoding):
    (tmp_path / "logo").write_text('\n<?xml version="1.0"?>\n<svg/>', encoding)
    visitor = site(logo="logo", constraints=[{"path": "/*"}])
    logo = visitor.another().get(
        re.search(r'class="logo" src="(.*?)"', visitor.get("/login").text)[1]
    )
    assert (logo.content, logo.headers["content-type"]) == (
        (tmp_path / "logo").read_bytes(),
        "image/svg+xml",
    )
    assert "sandbox" in logo.headers["content-security-policy"]
    assert ("max-age" in logo.headers["cache-control"], logo.cookies) == (True, {})


@pytest.mark.parametrize(
    ("name", "why"), [("security.yaml", "a logo is a PNG"), ("x", "cannot read")]
)
def test_a_logo_that_is_no_image_is_found_at_load(stack, name, why):
    with pytest.raises(loginmod.ConfigError, match=rf"yaml:\d+:.*{why}"):
        stack("password", web={"logo": name})


@wsgi_only
def test_a_released_template_needs_no_new_field_and_may_assign_to_underscore(account, tmp_path):
    (tmp_path / "base.html").write_text(
        '{% extends "loginmod/base.html" %}{% set _ = [].append(1) %}'
    )
    (tmp_path / "account_step.html").write_text("It knows only of apps, passkeys and secrets.")
    visitor = account(templates=".")
    visitor.security.tokens().create("john")
    page = visitor.submit(visitor.sign_in(at="/account"), button="token-revoke")
    assert "The token is revoked" in visitor.submit(page).text
