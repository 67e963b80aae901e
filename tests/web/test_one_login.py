"""A user's own module beside ours gets the same answer at every entry point."""

import pytest

import loginmod
from tests.own_modules import noted, own
from tests.support import SINGLE, code, enrol, outcome, people, typed
from tests.web.sites import wsgi_only

pytestmark = wsgi_only

TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}
PROXY = {"plugin": "proxy-header", "options": {"header": "X-User"}}
BEHIND_PROXY = {"trusted_proxies": ["127.0.0.1"]}
SESSIONLESS = {
    "basic": {"auth": ("john", "secret")},
    "proxy-header": {"headers": {"X-User": "john"}},
}


def sign_in_with_code(visitor, between=lambda: None):
    secret = enrol(visitor.security)
    page = visitor.sign_in()
    between()
    if page.url.path == "/login/code":
        visitor.submit(page, code=code(secret))
    return visitor.get("/").json()


def test_a_helper_after_totp_sees_the_password(site):
    visitor = site(modules=["password", TOTP, own("RefusesPassword", password="secret")])
    assert sign_in_with_code(visitor)["user"] is None


def test_a_helper_before_totp_is_not_run_again_without_the_password(site):
    visitor = site(modules=[own("WantsFourCharacters"), "password", TOTP])
    assert sign_in_with_code(visitor)["user"] == "john"


def test_commit_has_what_login_kept(site):
    visitor = site(modules=[own("KeepsForCommit"), TOTP])
    assert sign_in_with_code(visitor)["roles"] == ["kept"]


@pytest.mark.parametrize("change", ["disabled", "removed", "out of a group"])
def test_an_account_that_changes_between_the_pages_is_refused(site, change):
    directories = {"memory": {"type": "loginmod.testing:MemoryDirectory"}}
    visitor = site(modules=["password", TOTP], directories=directories)
    directory = visitor.security.directory("memory")
    directory.add("john", "secret", ["staff"])
    changes = {
        "disabled": lambda: directory.add("john", "secret", ["staff"], enabled=False),
        "removed": directory._users.clear,
        "out of a group": lambda: directory.add("john", "secret"),
    }
    assert sign_in_with_code(visitor, changes[change])["user"] is None


def sessionless(site, *modules, **domain):
    stack = ["password", "trusted", *modules]
    return site("basic", PROXY, "form", modules=stack, domain=domain, **BEHIND_PROXY)


@pytest.mark.parametrize("entry_point", SESSIONLESS)
def test_an_entry_point_without_a_session_obeys_a_refusal_in_commit(site, entry_point):
    assert sessionless(site, "tests.support:Veto").who(**SESSIONLESS[entry_point]) is None


@pytest.mark.parametrize("entry_point", SESSIONLESS)
def test_an_entry_point_without_a_session_obeys_a_veto_before_login(site, entry_point):
    def veto(event):
        raise loginmod.AccessDeniedError

    visitor = sessionless(site)
    assert visitor.who(**SESSIONLESS[entry_point]) == "john"
    visitor.manager.add_listener(veto, loginmod.events.BeforeLogin)
    assert visitor.who(**SESSIONLESS[entry_point]) is None


@pytest.mark.parametrize("entry_point", SESSIONLESS)
def test_an_entry_point_without_a_session_runs_every_phase(site, entry_point, tmp_path):
    visitor = sessionless(site, own("Phases", file=tmp_path / "calls"))
    assert visitor.who(**SESSIONLESS[entry_point]) == "john"
    assert noted(tmp_path / "calls") == ["login", "commit", "after_success", "logout"]


@pytest.mark.parametrize("entry_point", SESSIONLESS)
def test_an_entry_point_without_a_session_leaves_single_login_and_the_log_alone(
    site, entry_point, tmp_path
):
    log = {"listener": "session-log", "options": {"url": "sqlite:///log.db"}}
    visitor = sessionless(site, SINGLE, listeners=[log])
    assert visitor.who(**SESSIONLESS[entry_point]) == "john"
    assert not (tmp_path / "log.db").exists()
    visitor.manager.login(typed())
    assert visitor.who(**SESSIONLESS[entry_point]) == "john"
    assert outcome(visitor.manager.login, typed()) == "AlreadyLoggedInError"


def test_a_verifier_that_ignores_wrong_passwords_is_behind_lockout(manage, host, tmp_path):
    manager = manage(own("IgnoresWrongPasswords", file=tmp_path / "calls"), "custom-membership")
    for _ in range(30):
        outcome(manager.login, typed(password="guess"))
    assert len(noted(tmp_path / "calls")) == 5


def test_codes_after_single_sign_on_are_limited_from_all_addresses(manage, host, tmp_path):
    manager = manage("trusted", own("FixedCode", file=tmp_path / "calls"))
    for n in range(30):
        given = loginmod.TrustedCredentials("john"), loginmod.Client(f"192.0.2.{n}")
        outcome(manager.login, *given, callback_handler=lambda _: "000000")
    assert len(noted(tmp_path / "calls")) == 5


@pytest.mark.parametrize(
    ("name", "credentials", "roles"),
    [
        ("anonymous", loginmod.AnonymousCredentials(), {"guests"}),
        ("system", loginmod.SystemCredentials(), set()),
    ],
)
def test_stacking_gives_a_built_in_identity_no_groups(manage, host, name, credentials, roles):
    stacking = {"module": "password", "options": {"password_stacking": True}}
    manager = manage(name, stacking, directories=people(**{name: ["/platform/administrators"]}))
    assert manager.login(credentials).identity.roles == roles
