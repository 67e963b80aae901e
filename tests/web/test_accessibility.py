"""Every built-in page, in Chromium: axe finds nothing, and it fits the screen.

Screenshots are left in the test's folder.
"""

import pytest
from axe_playwright_python.sync_playwright import Axe

from tests.authenticator import factor, passwordless
from tests.elsewhere import PROMPT, PUSH
from tests.passwords import CHANGING, LOCAL, NEW, OTHER
from tests.support import code
from tests.web.plugins.test_passkey import Tab
from tests.web.sites import PRIVATE, wsgi_only


@wsgi_only
@pytest.mark.parametrize(("width", "scheme"), [(1100, "light"), (360, "dark")])
def test_a_users_whole_journey(site, host, chromium, tmp_path, clock, width, scheme):
    origin = f"http://localhost:{host.port}"
    visitor = site(
        *("form", "remember-me", "passkey", "account", "password-link"),
        modules=[
            *(CHANGING, "remember-me", "api-token", passwordless(origin)),
            {"module": "totp", "options": {"enroll": True}},
            factor(origin, allow_unenrolled=True),
        ],
        directories=LOCAL,
        constraints=[*PRIVATE, {"path": "/admin", "roles": ["none"]}],
        public_url=origin,
        title="Example",
    )
    users = visitor.security.users()
    users.add("john", "secret")
    users.set_password("john", "secret", must_change=True)
    tab, axe = Tab(chromium, tmp_path, width), Axe()
    page = tab.page
    page.emulate_media(color_scheme=scheme)

    def sees(heading):
        tab.shows(heading)
        results = axe.run(page)
        assert results.violations_count == 0, results.generate_report()
        page.screenshot(path=tmp_path / f"{heading}.png", full_page=True)

    def types(*texts):
        """Fill the form by keyboard, from the field that has the focus."""
        for number, text in enumerate(texts):
            if number:
                page.keyboard.press("Tab")
            page.keyboard.type(text)
        with page.expect_navigation():
            page.keyboard.press("Enter")

    def presses(name, role="button"):
        with page.expect_navigation():
            page.get_by_role(role, name=name).first.press("Enter")

    page.goto(f"{origin}/account")
    sees("Sign in")
    types("john", "wrong")
    sees("Sign in")
    types("secret")
    sees("Set up your authenticator app")
    secret = page.locator(".value").inner_text().replace(" ", "")
    page.get_by_label("One-time code").focus()
    types(code(secret))
    sees("Save your recovery codes")
    presses("Continue")
    sees("Choose a new password")
    types(NEW, NEW)
    sees("Your account")

    page.get_by_label("What a new token is for").focus()
    types("Nightly report")
    sees("Copy your new token")
    presses("Done", "link")
    presses("Add a passkey")
    sees("Add a passkey")
    types("Phone")
    sees("Your account")

    clock(301)
    page.reload()
    tab.shows("Your account")
    assert axe.run(page).violations_count == 0
    presses("Confirm that it is you", "link")
    sees("Confirm that it is you")
    types(NEW)
    sees("One more step")

    page.goto(f"{origin}/admin")
    sees("No access")
    page.goto(f"{origin}/logout")
    sees("Sign out?")
    page.goto(visitor.security.passwords().create_link("john"))
    sees("Choose a password")
    page.locator("#new").focus()
    types(OTHER, OTHER)
    sees("Your password is set")


@wsgi_only
def test_the_pages_of_a_push_a_redirect_and_a_trusted_browser(
    site, host, chromium, tmp_path, phone
):
    push = {"module": PUSH, "options": {"seconds": 60, "trust_browser": 30 * 86400}}
    site("form", "account", modules=["password", {"one_of": [PROMPT, push]}], public_url=host.url)
    tab, axe = Tab(chromium, tmp_path, 360), Axe()
    page = tab.page

    def sees(heading):
        tab.shows(heading)
        # Without a script, a refresh is the only way to go on. The page also has a link for that.
        results = axe.run(page, options={"rules": {"meta-refresh": {"enabled": False}}})
        assert results.violations_count == 0, results.generate_report()
        page.screenshot(path=tmp_path / f"{heading[:7]}.png", full_page=True)

    page.goto(f"{host.url}/account")
    page.fill("[name=username]", "john")
    page.fill("[name=password]", "secret")
    page.keyboard.press("Enter")
    sees("Confirm that it is you")
    page.get_by_role("button", name="Use another method").click()
    sees("Approve on your <phone>")
    phone.answer = "approved"
    page.get_by_role("link", name="Check now").click()
    sees("Your account")
    tab.shows("Trusted browsers")
