"""`when` on a stack entry."""

import pytest

import loginmod
from tests.support import outcome, people, typed

OFFICE, AWAY = loginmod.Client("192.0.2.7"), loginmod.Client("198.51.100.1")
CALLS = []


class Noting(loginmod.LoginModule):
    """Notes each phase. With the option `asks`, it wants the answer "yes"."""

    proves_identity = False
    provides = ("second-factor",)

    def login(self):
        self.note("login")
        if self.options.get("asks") and self.challenge("?", a=loginmod.Callback("?"))["a"] != "yes":
            raise loginmod.BadCredentialsError
        return True

    def note(self, phase):
        CALLS.append((self.options.get("name", "it"), phase))
        return True

    def commit(self):
        return self.note("commit")

    def abort(self):
        return self.note("abort")

    def logout(self):
        return self.note("logout")


def noting(when=None, **options):
    return {"module": f"{__name__}:Noting", "options": options} | ({"when": when} if when else {})


def phases(name="it"):
    return [phase for who, phase in CALLS if who == name]


@pytest.fixture
def manager_of(manage):
    CALLS.clear()
    return lambda *modules: manage(*modules, directories=people(mary=["/admins"]))


ADMINS, OUTSIDE = {"user": "role:admins"}, {"outside": ["192.0.2.0/24", "2001:db8::/32"]}


@pytest.mark.parametrize(
    ("when", "user", "client", "runs"),
    [
        (ADMINS, "mary", None, True),
        (ADMINS, "john", None, False),
        ({"user": ["/none", "user:JOHN"]}, "john", None, True),
        (OUTSIDE, "john", AWAY, True),
        (OUTSIDE, "john", None, True),
        (OUTSIDE, "john", OFFICE, False),
        (OUTSIDE, "john", loginmod.Client("::ffff:192.0.2.7"), False),
        (ADMINS | OUTSIDE, "mary", AWAY, True),
        (ADMINS | OUTSIDE, "mary", OFFICE, False),
        (ADMINS | OUTSIDE, "john", AWAY, False),
    ],
)
def test_an_entry_takes_part_in_every_phase_or_in_none(manager_of, when, user, client, runs):
    manager, trace = manager_of("password", noting(when)), []
    session = manager.login(typed(user), client, trace=trace)
    manager.logout(session)
    manager.authenticate(typed(user), client)
    assert phases() == ["login", "commit", "logout", "login", "abort"] * runs
    assert session.second_factor == runs
    assert (trace[1].result, "condition holds" in str(trace[1])) == (
        ("passed", True) if runs else ("ignored", False)
    )


def test_roles_from_an_earlier_module_count(manager_of):
    mapping = {"module": "role-mapping", "options": {"mapping": {"staff": "admins"}}}
    assert manager_of("password", mapping, noting(ADMINS)).login(typed()).second_factor


def test_a_user_who_is_verified_too_late_does_not_escape(manager_of):
    manager = manager_of(noting(ADMINS), "password")
    assert (outcome(manager.login, typed("mary")), outcome(manager.login, typed())) == (
        "AccessDeniedError",
        "ok",
    )


def ticket_of(call, *arguments, **more):
    with pytest.raises(loginmod.InputRequiredError) as asked:
        call(*arguments, **more)
    return asked.value.ticket


def test_a_pause_does_not_decide_again(manager_of):
    manager = manager_of("password", noting(OUTSIDE, asks="yes"))
    ticket = ticket_of(manager.login, typed(), AWAY, resumable=True)
    assert outcome(manager.resume, ticket, {"a": "no"}, OFFICE) != "ok"
    assert manager.resume(ticket, {"a": "yes"}, OFFICE).second_factor


@pytest.mark.parametrize("abandoned", [False, True])
def test_a_skipped_entry_stays_skipped_after_a_pause(manager_of, clock, abandoned):
    manager = manager_of("password", noting(OUTSIDE), noting(name="other", asks="yes"))
    ticket = ticket_of(manager.login, typed(), OFFICE, resumable=True)
    if abandoned:
        clock(400)
        manager.end_expired()
    else:
        manager.logout(manager.resume(ticket, {"a": "yes"}, AWAY))
    assert (phases(), phases("other")[-1]) == ([], "abort" if abandoned else "logout")


def test_it_stays_skipped_when_a_check_has_refused_an_answer(manage, clock):
    modules = "password", noting(OUTSIDE), noting(name="other", asks="yes")
    manager = manage(*modules)
    ticket = ticket_of(manager.login, typed(), OFFICE, resumable=True)
    for _ in range(5):
        outcome(manager.login, typed(password="wrong"), OFFICE)
    CALLS.clear()
    assert outcome(manager.resume, ticket, {"a": "yes"}) == "AccountLockedError"
    clock(400)
    manager.end_expired()
    assert (phases(), phases("other")) == ([], ["abort"])


def test_a_skipped_verifier_admits_nobody(manager_of):
    manager = manager_of({"module": "password", "flag": "sufficient", "when": OUTSIDE})
    assert (outcome(manager.login, typed(), AWAY), outcome(manager.login, typed(), OFFICE)) == (
        "ok",
        "LoginError",
    )


@pytest.mark.parametrize(
    ("when", "message"),
    [
        (None, "expected a mapping"),
        ({}, "give 'user', 'outside' or both"),
        ({"user": []}, "user"),
        ({"user": "admins"}, "expected Everyone"),
        ({"outside": "192.0.2.1/24"}, "expected an address"),
        ({"inside": "192.0.2.0/24"}, "unknown"),
    ],
)
def test_a_bad_condition_does_not_load(manager_of, when, message):
    with pytest.raises(loginmod.ConfigError, match=message):
        manager_of("password", noting() | {"when": when})


def test_check_shows_each_way_without_a_second_factor(manager_of, tmp_path):
    totp = {"module": "totp", "options": {"url": "sqlite:///totp.db"}, "when": ADMINS}
    manager_of({"module": "password"}, "remember-me", totp)
    report = loginmod.check(tmp_path / "security.yaml")
    skipping = "password (people); totp is skipped unless role:admins"
    assert sorted(report.ways["main"]["password"]) == [
        "password (people) + totp when role:admins",
        skipping,
    ]
    assert [found.message for found in report.findings if found.id == "no-second-factor"] == [
        f"password credentials need no second factor: {skipping}",
        "remember-me credentials need no second factor: remember-me",
    ]
    assert report


@pytest.mark.parametrize("later", ["password", "custom-membership"])
def test_check_warns_of_a_condition_that_is_decided_too_early(manager_of, tmp_path, later):
    manager_of(*["password"] * (later != "password"), noting(ADMINS), later)
    assert "early-condition" in [
        each.id for each in loginmod.check(tmp_path / "security.yaml").findings
    ]
