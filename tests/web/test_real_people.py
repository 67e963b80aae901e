"""The pages in Chromium, as people use them: on a slow line, impatiently, and with Back.

Screenshots are left in the test's folder.
"""

import re

import flask
import pytest
import segno
from axe_playwright_python.sync_playwright import Axe

import loginmod.web.flask
from loginmod.web.languages import language
from tests.authenticator import factor
from tests.own_modules import own
from tests.passwords import CHANGING, LOCAL, NEW, OTHER
from tests.servers.browser import delayed
from tests.support import code, outcome, typed
from tests.web.plugins.test_passkey import Tab
from tests.web.sites import wsgi_only

pytestmark = wsgi_only
ENROLLING = {"module": "totp", "options": {"enroll": True}}
EDGE = (
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36 Edg/140.0.0.0"
)


@pytest.fixture
def origin(host):
    with delayed(host.port) as port:
        yield f"http://localhost:{port}"


def test_every_form_clicked_twice_and_every_result_reloaded(
    site, origin, chromium, tmp_path, clock
):
    visitor = site(
        *("form", "account", "password-link"),
        modules=[
            CHANGING,
            "api-token",
            ENROLLING,
            factor(origin, allow_unenrolled=True),
            own("Terms"),
        ],
        directories=LOCAL,
        public_url=origin,
    )
    security, tab = visitor.security, Tab(chromium, tmp_path)
    security.users().add("john", "secret", ["staff"])
    security.users().set_password("john", "secret", must_change=True)
    page, posts = tab.page, []
    page.on("request", lambda request: request.method == "POST" and posts.append(request))

    def clicks(name, then, says="", /, **fields):
        """Fill in the form, click twice, and see the same result before and after a reload."""
        page.wait_for_load_state()
        for field, text in fields.items():
            page.locator(f"input[name={field}]:visible").fill(text)
        button, before = page.get_by_role("button", name=name, exact=True).first, len(posts)
        # Playwright's own second click would wait for the first one's page.
        with page.expect_event("load"):
            button.evaluate("button => { button.click(); setTimeout(() => button.click(), 80); }")
        assert len(posts) - before == 2
        tab.shows(then)
        seen = page.locator("main").inner_text()
        assert says in seen
        page.reload()
        assert page.locator("main").inner_text() == seen
        return page.locator(".value").inner_text() if page.locator(".value").count() else None

    def accepts_the_terms(then):
        page.get_by_label("red").check()
        page.get_by_label("I accept").check()
        clicks("Continue", then)

    page.goto(f"{origin}/account")
    clicks("Sign in", "Sign in", "Sign-in failed", username="john", password="wrong")
    secret = clicks("Sign in", "Set up your authenticator app", password="secret").replace(" ", "")
    codes = clicks("Continue", "Save your recovery codes", code=code(secret)).split()
    clicks("Continue", "Before you <b>start</b>")
    accepts_the_terms("Choose a new password")
    clicks("Continue", "Your account", new_password=NEW, repeat_password=NEW)

    clock(301)
    clicks("Make new recovery codes", "Confirm that it is you", "was not done")
    clicks("Sign in", "One more step", password=NEW)
    clicks("Verify", "Before you <b>start</b>", code=codes[0])
    page.get_by_label("red").check()
    page.get_by_label("I accept").check()
    page.get_by_role("button", name="Continue").click()
    tab.alert("Please do it again")
    assert "Recovery codes left: 9" in page.content()

    token = clicks("Create a token", "Copy your new token", name="Nightly")
    assert [each.id for each in security.tokens().list()] == [token.split("_")[1]]
    page.get_by_role("link", name="Done").click()
    clicks("Revoke Nightly", "Revoke this token?")
    clicks("Revoke", "Your account", "The token is revoked.")

    secret = clicks("Move to a new phone", "Set up your authenticator app").replace(" ", "")
    clicks("Continue", "Save your recovery codes", code=code(secret))
    page.get_by_role("link", name="Done").click()
    codes = clicks("Make new recovery codes", "Save your recovery codes").split()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    assert download.value.path().read_text().split() == codes
    clock(31)
    page.reload()
    tab.shows("Done already")
    assert (
        outcome(visitor.manager.login, typed(password=NEW, code=codes[0])) == "InputRequiredError"
    )
    page.get_by_role("link", name="Continue").click()

    clicks("Add a passkey", "Add a passkey")
    clicks("Continue", "Your account", "The passkey is added.", name="Phone")
    clicks("Rename Phone", "Rename this passkey")
    clicks("Continue", "Your account", "Old phone", name="Old phone")
    clicks("Remove Old phone", "Remove this passkey?")
    clicks("Remove", "Your account", "The passkey is removed.")
    clicks("Remove the app", "Remove your authenticator app?")
    clicks("Remove the app", "Your account", "Your authenticator app is removed.")
    passwords = {"current_password": NEW, "new_password": OTHER, "repeat_password": OTHER}
    clicks("Change password", "Your account", "Your password is changed.", **passwords)
    clicks("Sign out everywhere else", "Your account", "Your other sessions have ended.")
    clicks("Sign out", "Signed out")

    page.goto(security.passwords().create_link("john"))
    page.get_by_text("This sets the password of john").wait_for()
    clicks("Set the password", "Your password is set", new_password=NEW, repeat_password=NEW)


def test_each_new_link_in_the_same_tab_is_checked_at_once(site, origin, chromium, tmp_path):
    security = site("form", "password-link", directories=LOCAL, public_url=origin).security
    page = chromium.new_page()
    page.goto(f"{origin}/password")
    for name in ("john", "mary"):
        security.users().add(name, None)
        dead, live = (security.passwords().create_link(name) for _ in range(2))
        page.goto(live)
        page.get_by_text(f"This sets the password of {name}").wait_for()
        page.goto(dead)
        page.get_by_text("This link has expired").wait_for()
        assert page.url == f"{origin}/password"


@pytest.mark.parametrize("form", ["on the page", "at /logout"])
@pytest.mark.parametrize("after", [None, "/bye"])
def test_back_after_signing_out_shows_no_protected_page(stack, host, origin, chromium, form, after):
    web = {"constraints": [{"path": "/private/*"}]} | (
        {"after_logout_path": after} if after else {}
    )
    loginmod.web.flask.protect(app := flask.Flask(__name__), stack("password", web=web))
    host.app, served = app, []

    @app.get("/private/<name>")
    def private(name):
        served.append(name)
        return flask.render_template_string(
            '<h1>Secret</h1><a href="/private/b">Next</a> <a href="/logout">Leave</a>'
            '<form method="post" action="/logout"><button>Sign out</button>'
            '<input type="hidden" name="csrf_token" value="{{ logout_token() }}"></form>'
        )

    app.get("/bye")(lambda: "<h1>Signed out</h1>")
    page = chromium.new_page()

    def goes(steps, url):
        """Return the heading. Playwright's own `go_back` waits in vain for a cached page."""
        page.evaluate(f"setTimeout(() => history.go({steps}))")
        page.wait_for_url(re.compile(url), wait_until="commit")
        page.wait_for_function("document.querySelector('h1')")
        return page.evaluate("document.querySelector('h1').textContent")

    page.goto(f"{origin}/private/a")
    page.get_by_label("User name").fill("john")
    page.get_by_label("Password").fill("secret")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Next").click()
    page.wait_for_url("**/private/b")
    # While the user is signed in, the browser's caches work.
    assert (goes(-1, "private/a"), goes(1, "private/b")) == ("Secret", "Secret")
    assert served == ["a", "b"]
    page.reload()
    if form == "at /logout":
        page.get_by_role("link", name="Leave").click()
        page.wait_for_url("**/logout")
    page.get_by_role("button", name="Sign out").click()
    page.wait_for_url(f"**{after or '/logout'}")
    page.get_by_role("heading", name="Signed out").wait_for()
    # The filter's own page is held back until the caches are empty. An application's is not.
    page.wait_for_load_state("networkidle" if after else "load")
    assert goes(-1 if form == "on the page" else -2, "private/b") == "Sign in"
    assert goes(-1, "private/a") == "Sign in"


@pytest.mark.parametrize(("tag", "width"), [("ar", 320), ("de", 320), ("ja", 1100)])
def test_the_pages_in_another_language(site, host, chromium, tmp_path, clock, tag, width):
    segno.make("logo").save(tmp_path / "logo.png", scale=70)
    origin, _ = f"http://localhost:{host.port}", language.built_in(tag).gettext
    visitor = site(
        *("form", "remember-me", "account"),
        modules=[
            "password",
            "remember-me",
            "api-token",
            ENROLLING,
            factor(origin, allow_unenrolled=True),
        ],
        directories=LOCAL,
        languages=["en", "ar", "de", "ja"],
        logo="logo.png",
        title="Example",
    )
    visitor.security.users().add("john", "secret", ["staff", "editors"])
    tab, axe = Tab(chromium, tmp_path, width, locale=tag, user_agent=EDGE), Axe()
    page = tab.page

    def sees(heading):
        tab.shows(_(heading))
        assert page.evaluate("document.documentElement.lang") == tag
        assert page.evaluate("document.dir") == ("rtl" if tag == "ar" else "ltr")
        assert page.evaluate("document.querySelector('.logo').naturalWidth") > width
        results = axe.run(page)
        assert results.violations_count == 0, results.generate_report()
        page.screenshot(path=tmp_path / f"{heading}.png", full_page=True)

    def presses(name, role="button"):
        page.get_by_role(role, name=_(name)).last.click()

    page.goto(f"{origin}/account")
    page.get_by_label(_("User name")).fill("john")
    page.locator("#password").fill("wrong")
    presses("Sign in")
    tab.alert(_("Sign-in failed. Check your details and try again."))
    sees("Sign in")
    page.locator("#password").fill("secret")
    presses("Sign in")
    sees("Set up your authenticator app")
    secret = page.locator(".value").inner_text().replace(" ", "")
    arabic_digits = "".join(chr(0x660 + int(digit)) for digit in code(secret))
    page.locator(".code").fill(f"{arabic_digits[:3]} {arabic_digits[3:]}")
    presses("Continue")
    sees("Save your recovery codes")
    presses("Continue")
    page.locator("#token-name").fill("Nightly report")
    page.get_by_label("editors").uncheck()
    presses("Create a token")
    sees("Copy your new token")
    presses("Done", "link")
    presses("Add a passkey")
    presses("Continue")
    tab.shows(_("Your account"))
    client = loginmod.Client("192.0.2.7", user_agent=EDGE)
    tokens = visitor.security._realm("main").tokens
    tokens.issue(visitor.security.directory("local").require("john"), 86400, client)
    clock(200)
    page.reload()
    sees("Your account")
    assert "Mozilla" not in page.content()
