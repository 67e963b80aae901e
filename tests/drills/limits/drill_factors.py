"""The limits on waits, redirects, starts of a factor, trusted browsers and imported apps."""

import base64

import pytest
from click.testing import CliRunner

import loginmod
from loginmod.cli import main
from tests.drills.limits.drill_logins import expires, running  # noqa: F401
from tests.drills.limits.table import boundary, counted, covers, refused
from tests.elsewhere import PUSH
from tests.passwords import LOCAL, question, raised
from tests.support import outcome, people, typed
from tests.web.sites import wsgi_only


def trusting(seconds):
    return {"module": PUSH, "options": {"trust_browser": seconds}}


def paused(manager):
    """Like `question`, and let any other error through."""
    try:
        manager.login(typed(), resumable=True)
    except loginmod.InputRequiredError as asked:
        return asked.ticket


@covers("A wait")
def test_a_wait(limit, manage, phone, clock):
    manager = manage("password", PUSH)

    def begin():
        phone.answer = "pending"
        ticket, phone.answer = paused(manager), "approved"
        return ticket

    expires(begin, lambda ticket: manager.resume(ticket, {}), limit, clock, "run out")


@covers("the seconds between its polls")
def test_poll_seconds(limit, running):  # noqa: F811
    boundary(lambda n: paused(running(lambda self: self.wait("A", n))), limit, f"0 to {limit}")


@covers("polls in a login")
def test_polls(limit, manage, phone):
    manager = manage("password", PUSH)
    ticket = paused(manager)
    for _ in range(limit):
        raised(loginmod.InputRequiredError, manager.resume, ticket, {})
    refused(lambda: manager.resume(ticket, {}), f"limit of {limit:,} polls")


@covers("The URL of a redirect")
def test_redirect_url(limit, running):  # noqa: F811
    def attempt(size):
        paused(running(lambda self: self.redirect("https://a.test/".ljust(size, "x"))))

    boundary(attempt, limit, f"limit of {limit:,} characters")


@covers("parameters of its return")
def test_return_parameters(limit, running):  # noqa: F811
    manager = running(lambda self: bool(self.redirect("https://a.test/")))

    def attempt(count):
        manager.resume(paused(manager), {f"p{n}": "x" for n in range(count)})

    boundary(attempt, limit, f"limit of {limit} parameters")


@covers("A user's starts of a second factor that they do not pass")
def test_starts(limits, manage, phone, clock):
    (most, seconds), manager = limits, manage("password", PUSH)
    counted(lambda: paused(manager), most, "the starts of module 2")
    clock(seconds - 5)
    assert outcome(paused, manager) == "AccountLockedError"
    clock(6)
    assert question(manager).ticket


@covers("`trust_browser`")
def test_trust_seconds(limit, stack):
    boundary(lambda seconds: stack("password", trusting(seconds)), limit, "400 days")


@wsgi_only
@covers("a user's trusted browsers", "accounts that one browser is trusted for")
def test_trusted_browsers(thing, limit, site, phone):
    names = {f"u{n}": [] for n in range(limit + 1)}
    first = site(modules=["password", trusting(600)], directories=people(**names))
    is_one_browser, phone.answer = "accounts" in thing, "approved"
    pairs = [(first, name) if is_one_browser else (first.another(), "john") for name in names]
    for browser, name in pairs:
        browser.sign_in(name)
    phone.answer = "pending"
    asked = [browser.sign_in(name).url.path == "/login/code" for browser, name in pairs]
    assert asked == [True] + [False] * limit


@pytest.fixture
def importing(manage, tmp_path):
    manage("password", "totp", directories=LOCAL)

    def importing(rows):
        (file := tmp_path / "apps.csv").write_text(f"user,secret\n{rows}")
        config = str(tmp_path / "security.yaml")
        result = CliRunner().invoke(
            main, ["totp", "import", str(file), "--no-lookup", "-c", config]
        )
        if result.exit_code:
            raise ValueError(result.output)

    return importing


@covers("A file for `totp import`")
def test_import_size(limit, importing):
    refused(lambda: importing("x" * limit), f"limit of {limit:,} bytes")


@covers("its rows")
def test_import_rows(limit, importing):
    rows = [f"u{n},JBSWY3DPEHPK3PXP\n" for n in range(limit + 1)]
    boundary(lambda count: importing("".join(rows[:count])), limit, f"limit of {limit:,} rows")


@covers("a secret in it")
def test_import_secret(limit, importing):
    def attempt(size):
        importing(f"u{size},{base64.b32encode(bytes(size)).decode()}")

    boundary(attempt, limit, f"10 to {limit}")
