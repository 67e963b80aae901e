"""Enrolling an authenticator app over HTTP, and what any module can show with its question."""

import pytest

import loginmod
from loginmod import DisplayCallback
from tests.modules.test_totp_enrolment import totp
from tests.passwords import AGEING, CHANGING, twice
from tests.policies.test_late_enrolment import TOTP
from tests.support import code, enrol

JOHN = {"username": "john", "password": "secret"}


class Shows(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        answers = self.challenge(
            "Look",
            text=DisplayCallback("<b>label", "<b>value"),
            link=DisplayCallback("<b>terms", '/terms?"><b>', "link"),
            image=DisplayCallback('"><b>', 'data:image/png,"><b>', "image"),
        )
        return answers == {}


def test_a_script_enrols_and_uses_recovery_codes(site):
    script = site("form", "basic", modules=["password", totp(), f"{__name__}:Shows"])
    assert script.get("/private/x", auth=("john", "secret")).status_code in (401, 403)
    response = script.post("/login", json=JOHN)
    asked = response.json()
    assert "no-store" in response.headers["cache-control"]
    secret = asked["shown"]["secret"]["value"].replace(" ", "")
    assert list(asked["fields"]) == ["code"]
    assert asked["shown"]["link"]["value"].startswith(
        f"otpauth://totp/loginmod:john?secret={secret}"
    )
    assert asked["shown"]["qr"]["image"].startswith("data:image/svg+xml")
    assert script.post(asked["action"], json={"code": "1"}).json()["shown"] == asked["shown"]
    saving = script.post(asked["action"], json={"code": code(secret)}).json()
    first, second, *_ = saving["shown"]["recovery_codes"]["value"].split()
    assert script.post(asked["action"], json={}).json()["title"] == "Look"
    assert script.post(asked["action"], json={}).json()["user_id"] == "john"

    assert script.another().post("/login", json=JOHN | {"code": first}).json()["title"] == "Look"
    browser = script.another()
    used = browser.submit(browser.sign_in(), code=first)
    assert used.status_code == 401
    page = browser.submit(used, code=second)
    assert (page.text.count("&lt;b&gt;"), page.text.count("<b>")) == (6, 0)
    browser.submit(page)
    assert browser.who() == "john"


def test_a_user_who_enrols_in_another_tab_is_told_to_sign_in_again(site):
    browser = site("form", modules=[CHANGING, TOTP], directories=AGEING)
    script = browser.another()
    page, asked = browser.sign_in(), script.post("/login", json=JOHN).json()
    secret = enrol(browser.security)
    for refused in browser.submit(page, **twice()), script.post(asked["action"], json=twice()):
        assert refused.status_code == 401
        assert "Your account has a new second factor. Please sign in again." in refused.text
    browser.submit(browser.submit(browser.sign_in(), code=code(secret)), **twice())
    assert browser.who() == "john"


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        ("javascript:alert(1)", "link"),
        ("//other.test", "link"),
        ("/\\other.test", "link"),
        ("https://other.test/a.png", "image"),
        ("", "qr"),
        ("é" * 1451, "qr"),
        ("x", "video"),
    ],
    ids=range(7),
)
def test_what_cannot_be_shown_is_refused(value, kind):
    with pytest.raises(ValueError, match="display"):
        DisplayCallback("Label", value, kind)


@pytest.mark.parametrize(
    ("host", "width", "scheme"), [("wsgi", 1100, "light"), ("asgi", 360, "dark")], indirect=["host"]
)
def test_in_chromium(site, host, chromium, width, scheme, tmp_path):
    site(modules=["password", totp(issuer="Example")], title="Example")
    page = chromium.new_page(viewport={"width": width, "height": 700}, color_scheme=scheme)

    def shows(heading, name):
        page.get_by_role("heading", name=heading).wait_for()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.screenshot(path=tmp_path / f"{name}.png", full_page=True)

    page.goto(first := f"{host.url}/private/page")
    page.get_by_label("User name").fill("john")
    page.get_by_label("Password").fill("secret")
    page.keyboard.press("Enter")
    shows("Set up your authenticator app", "enrol")
    assert page.get_by_alt_text("QR code").evaluate("image => image.naturalWidth") > 150
    secret = page.get_by_role("definition").inner_text().replace(" ", "")
    assert secret in page.get_by_role("link", name="Open in an app").get_attribute("href")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    page.keyboard.type(code(secret) + "\n")
    shows("Save your recovery codes", "codes")
    assert len(page.get_by_role("definition").inner_text().splitlines()) == 10
    page.keyboard.press("Tab")
    assert page.locator(":focus").inner_text() == "Download the codes"
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.wait_for_url(first)
