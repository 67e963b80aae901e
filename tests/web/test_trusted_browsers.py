"""`trust_browser`."""

import time

import attrs
import pytest

import loginmod
from tests.elsewhere import PUSH
from tests.own_modules import Helper, own
from tests.passwords import CHANGING, LOCAL, NEW, twice
from tests.support import code, enrol
from tests.web.plugins.test_account import act
from tests.web.sites import ACCOUNT_CHAIN, wsgi_only

pytestmark = wsgi_only
DAY = 86400
TRUSTING = {"module": "totp", "options": {"trust_browser": 30 * DAY}}
CONSTRAINTS = [{"path": "/admin", "second_factor": True}, {"path": "/fresh", "max_age": 60}]


@pytest.fixture
def trusted(site, clock):
    """John's browser, which has passed his app and signed out."""

    def trusted(*modules, first="password", groups=(), **fields):
        modules = [first, "remember-me", "api-token", *(modules or [TRUSTING])]
        john = site(*ACCOUNT_CHAIN, modules=modules, directories=LOCAL, constraints=CONSTRAINTS)
        john.secrets = {}
        for name in ("john", "mary"):
            john.security.users().add(name, "secret", groups)
            john.secrets[name] = enrol(
                john.security, john.security.directory("local").require(name)
            )

        def answer(page, name="john", **more):
            clock(30)
            return john.submit(page, code=code(john.secrets[name]), **more)

        john.answer = answer
        answer(john.sign_in(), **fields)
        assert john.who() == "john"
        john.sign_out()
        return john

    return trusted


def is_asked(visitor, name="john"):
    page = visitor.sign_in(name)
    assert page.status_code == 200, page.text
    return page.url.path == "/login/code"


def test_it_is_off_by_default(trusted):
    john = trusted("totp")
    assert is_asked(john)
    assert "loginmod_trust" not in john.cookies


def test_it_spares_the_factor_for_that_user_in_that_browser_for_that_long(trusted, clock):
    john = trusted()
    john.restart()
    assert john.sign_in(password="wrong").status_code == 401
    assert is_asked(john, "mary")
    assert is_asked(john.another())
    assert john.get("/admin", auth=("john", "secret")).status_code == 401
    clock(29 * DAY)
    assert not is_asked(john)
    (session,) = john.manager.sessions("john")
    assert (session.second_factor, session.proved_by) == (False, ("password",))
    # This copy of the cookie does not expire, so it is the server that must refuse it.
    copy = john.another(cookies={"loginmod_trust": john.cookies["loginmod_trust"]})
    clock(DAY + 1)
    assert is_asked(copy)


def test_two_users_can_share_a_browser(trusted):
    john = trusted()
    john.answer(john.sign_in("mary"), "mary")
    assert not is_asked(john)
    assert not is_asked(john, "mary")


def test_the_user_can_decline(trusted):
    assert is_asked(trusted(_distrust="1"))


@pytest.mark.parametrize("path", ["/admin", "/fresh"])
def test_it_never_satisfies_a_step_up(trusted, clock, path):
    john = trusted()
    assert not is_asked(john)
    clock(61)
    page = john.sign_in(at=path)
    assert page.url.path == "/login/code"
    assert john.answer(page).url.path == path


def test_it_permits_no_change_of_credentials(trusted):
    john = trusted()
    assert not is_asked(john)
    assert "To change anything here" in john.get("/account").text
    session = john.manager.session(john.cookies["loginmod_session"])
    with pytest.raises(loginmod.AccessDeniedError):
        john.security.passwords().change(session, "secret", NEW)


def test_an_expired_password_needs_the_factor(trusted, tmp_path):
    john = trusted(first=CHANGING)
    # Unlike `set_password`, this revokes nobody.
    john.security.directory("local").users.update("john", must_change=True)
    page = john.answer(john.sign_in())
    assert john.submit(page, **twice()).json()["user"] == "john"


class LateChange(Helper):
    is_due = False

    def login(self):
        self.changes_credentials = self.is_due
        return True


def test_a_later_change_is_refused_once_and_then_gets_the_factor(trusted, monkeypatch):
    john = trusted(TRUSTING, f"{__name__}:LateChange")
    monkeypatch.setattr(LateChange, "is_due", True)
    assert john.sign_in().status_code == 401
    assert john.answer(john.sign_in()).json()["user"] == "john"


def new_secret_behind_its_back(john):
    apps = john.security._domain("main").entries[-1].options.enrolments
    apps.enrol(loginmod.Identity("john"), "test", replace=True)


def new_recovery_codes(john):
    other = john.another()
    other.submit(other.sign_in(), code=code(john.secrets["john"], time.time() + 30))
    assert act(other, "recovery-codes").status_code == 200


def same_password_again(john):
    john.security.users().set_password("john", NEW)
    john.security.users().set_password("john", "secret")


@pytest.mark.parametrize(
    "change",
    [
        lambda john: john.manager.revoke_user("john"),
        same_password_again,
        new_secret_behind_its_back,
        new_recovery_codes,
    ],
)
def test_it_ends(trusted, change):
    john = trusted()
    change(john)
    assert is_asked(john)


def test_it_outlasts_another_users_revocation_and_the_loss_of_a_group(trusted):
    john = trusted()
    john.manager.revoke_user("mary")
    john.security.users().grant("john", "staff")
    john.security.users().revoke("john", "staff")
    assert not is_asked(john)


@pytest.mark.parametrize("action", ["browser-forget", "sessions-end"])
def test_the_account_page_lists_it_and_forgets_it(trusted, clock, action):
    john = trusted()
    other = john.another()
    clock(30)
    other.submit(other.sign_in(), code=code(john.secrets["john"]), _distrust="1")
    page = other.get("/account")
    assert "Trusted browsers" in page.text
    assert "Trusted browsers" not in other.submit(page, button=f'"{action}"').text
    assert is_asked(john)


def test_a_group_is_skipped_whole_but_another_entry_is_not(trusted, phone):
    assert not is_asked(trusted({"one_of": [TRUSTING, PUSH]}))
    assert phone.sent == 0


def test_an_entry_without_the_option_still_asks(trusted):
    assert is_asked(trusted(TRUSTING, "totp"))


def test_remember_me_and_trust_do_not_add_up(site):
    strict = {"module": "totp", "options": {"trust_browser": DAY, "exempt": []}}
    john = site(
        "form", "remember-me", modules=["password", "remember-me", strict], directories=LOCAL
    )
    john.security.users().add("john", "secret")
    secret = enrol(john.security)
    john.submit(john.sign_in(rememberme="on"), code=code(secret))
    john.restart()
    assert john.open("/private/x").url.path == "/login/code"


class Configured(loginmod.SecondFactor):
    @attrs.frozen
    class Options:
        pin: str

    @classmethod
    def is_enrolled(cls, options, user):
        return True

    def verify(self, user):
        return self.challenge("PIN", code=loginmod.CodeCallback())["code"] == self.options.pin


def test_a_users_own_factor_takes_the_option_without_a_field(site):
    entry = {"module": f"{__name__}:Configured", "options": {"pin": "7", "trust_browser": 60}}
    john = site(modules=["password", entry])
    john.submit(john.sign_in(), code="7")
    assert not is_asked(john)


def test_a_push_earns_trust_too(site, phone):
    john = site(modules=["password", {"module": PUSH, "options": {"trust_browser": 60}}])
    assert "Do not trust this browser" in john.sign_in().text
    phone.answer = "approved"
    john.open("/login/code")
    assert not is_asked(john)
    assert phone.sent == 1


@pytest.mark.parametrize("value", ["true", -1, 401 * DAY, "nan"])
def test_a_bad_value_is_refused_at_load(site, value):
    with pytest.raises(loginmod.ConfigError, match=r"yaml:\d+.*'trust_browser' is a number"):
        site(modules=["password", {"module": PUSH, "options": {"trust_browser": value}}])


def test_a_factor_that_is_replaced_after_it_passed_earns_no_trust(site):
    john = site(modules=["password", TRUSTING, own("Terms")], directories=LOCAL)
    john.security.users().add("john", "secret")
    secret = enrol(john.security)
    terms = john.submit(john.sign_in(), code=code(secret))
    apps = john.security._domain("main").entries[-2].options.enrolments
    apps.enrol(loginmod.Identity("john"), "test", replace=True)
    assert john.submit(terms, team="red", nickname="", agree="yes").json()["user"] == "john"
    assert "One-time code" in john.sign_in().text


def test_trust_in_a_member_ends_where_its_condition_does(trusted):
    john = trusted(
        {"one_of": [TRUSTING | {"when": {"user": ["role:interns"]}}, "totp"]}, groups=["interns"]
    )
    assert not is_asked(john)
    john.security.users().revoke("john", "interns")
    assert is_asked(john)


def test_declining_wins_over_the_poll_that_it_overtakes(site, phone):
    john = site(modules=["password", {"module": PUSH, "options": {"trust_browser": 60}}])
    john.sign_in()
    phone.answer = "approved"
    john.twin().get("/login/code?next=/")
    john.cookies.set("loginmod_distrust", "1")
    assert john.open("/login/code?next=/").json()["user"] == "john"
    assert "loginmod_trust" not in john.cookies
