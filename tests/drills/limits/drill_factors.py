"""The cases for "Second factors" in docs/limits.md."""

import base64
import json
import re
import secrets
import time
from urllib.parse import unquote, urlsplit

import pytest
from click.testing import CliRunner

import loginmod
from loginmod.cli import main
from tests.authenticator import Authenticator, passwordless
from tests.drills.limits.shared import expires
from tests.drills.limits.table import boundary, counted, covers, refused
from tests.elsewhere import PUSH
from tests.passwords import LOCAL, question, raised
from tests.support import people
from tests.web.plugins.test_account import shown
from tests.web.sites import wsgi_only


@covers("A user's passkeys")
def test_passkeys(limit, accounts):
    counted(
        lambda: Authenticator().register(accounts.passkeys, accounts.john), limit, f"has {limit}"
    )


@covers("A passkey's id")
def test_passkey_id(limit, accounts):
    def attempt(size):
        device = Authenticator()
        device.id = secrets.token_bytes(size)
        device.register(accounts.passkeys, accounts.john)
        accounts.login(device.credentials(accounts.passkeys))

    boundary(attempt, limit, f"over {limit} bytes")


@covers("A browser's answer to a passkey challenge")
def test_passkey_answer(limit, accounts):
    (device := Authenticator()).register(accounts.passkeys, accounts.john)

    def attempt(size):
        answer = device(accounts.passkeys.begin_login()).ljust(size)
        accounts.login(loginmod.PasskeyCredentials(answer))

    boundary(attempt, limit, f"longer than {limit}")


@covers("The lifetime of a passkey challenge")
def test_challenge_life(limit, accounts, clock):
    (device := Authenticator()).register(accounts.passkeys, accounts.john)
    expires(
        lambda: device.credentials(accounts.passkeys), accounts.login, limit, clock, "challenge"
    )


def trusting(seconds):
    return {"module": PUSH, "options": {"trust_browser": seconds}}


@covers("`trust_browser`")
def test_trust_seconds(limit, stack):
    boundary(lambda seconds: stack("password", trusting(seconds)), limit, "400 days")


@wsgi_only
@covers("A user's trusted browsers", "Accounts that one browser is trusted for")
def test_trusted_browsers(thing, limit, site, phone):
    names = {f"u{n}": [] for n in range(limit + 1)}
    first = site(modules=["password", trusting(600)], directories=people(**names))
    is_one_browser, phone.answer = "Accounts" in thing, "approved"
    pairs = [(first, name) if is_one_browser else (first.another(), "john") for name in names]
    for browser, name in pairs:
        browser.sign_in(name)
    phone.answer = "pending"
    asked = [browser.sign_in(name).url.path == "/login/code" for browser, name in pairs]
    assert asked == [True] + [False] * limit


@pytest.fixture
def importing(manage, tmp_path):
    manage("password", "totp", directories=LOCAL)

    def importing(rows, titles=""):
        (file := tmp_path / "apps.csv").write_text(f"{titles}user,secret\n{rows}")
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


@covers("Rows in a file for `totp import`")
def test_import_rows(limit, importing):
    rows = [f"u{n},JBSWY3DPEHPK3PXP\n" for n in range(limit + 1)]
    boundary(lambda count: importing("".join(rows[:count])), limit, f"limit of {limit:,} rows")


@covers("An imported secret")
def test_import_secret(limits, importing):
    def attempt(size):
        importing(f"u{size},{base64.b32encode(bytes(size)).decode()}")

    least, most = limits
    boundary(attempt, most, f"{least} to {most}")
    attempt(least)
    refused(lambda: attempt(least - 1), f"{least} to {most}")


@wsgi_only
@covers("Passkey challenges for one address")
def test_challenges(limits, site, clock, logged):
    most, seconds = limits
    modules = ["password", passwordless()]
    visitor = site("form", "passkey", modules=modules, directories=LOCAL)
    began = time.time()
    codes = [visitor.get("/login/passkey").status_code for _ in range(most + 1)]
    assert codes == [200] * most + [429]
    assert f"has had {most} challenges" in logged()
    clock(began + seconds - 5 - time.time())
    assert visitor.get("/login/passkey").status_code == 429
    clock(10)
    assert visitor.get("/login/passkey").status_code == 200


@wsgi_only
@covers("The time for which a browser is shown the same unconfirmed secret")
def test_kept_enrolment(limit, account, clock):
    visitor, secrets = account({"module": "totp", "options": {"enroll": True}}), []
    for seconds in (0, limit - 5, limit + 1):
        clock(seconds)
        secrets.append(shown(visitor.sign_in()))
    assert secrets[0] == secrets[1] != secrets[2]


@covers("Title rows above that file's header")
def test_import_titles(limit, importing):
    def attempt(count):
        importing(f"u{count},JBSWY3DPEHPK3PXP", titles="A report\n" * count)

    boundary(attempt, limit, "header|column")


@covers("Faulty rows that `totp import` prints")
def test_import_faults(limit, importing):
    printed = str(raised(ValueError, importing, "".join(f"u{n},1\n" for n in range(limit + 1))))
    assert len(re.findall(r"apps\.csv:\d+:", printed)) == limit
    assert f"rows with a fault: {limit + 1}" in printed


@covers("A user id or issuer as an authenticator app shows it")
def test_app_label(limit, manage):
    app = {"module": "totp", "options": {"enroll": True, "issuer": "i" * (limit + 1)}}
    manager = manage("password", app, directories=LOCAL)
    manager.security.users().add("u" * (limit + 1), "secret")
    link = question(manager, "u" * (limit + 1)).shown["link"].value
    assert unquote(urlsplit(link).path) == f"/{'i' * limit}:{'u' * limit}"


@covers("The time-out that the browser's passkey dialog is given")
def test_dialog_time(limit, accounts):
    assert json.loads(accounts.passkeys.begin_login().options)["timeout"] == 1000 * limit
