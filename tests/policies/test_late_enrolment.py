"""A second factor that a user enrols while one of their logins waits for an answer."""

import os

import pytest

import loginmod
from tests.authenticator import Authenticator, factor
from tests.own_modules import Helper, own
from tests.passwords import AGEING, CHANGING, NEW, OTHER, question, raised, twice
from tests.pausing.samples import NEVER, TERMS, Pin, here
from tests.support import code, context, enrol, outcome, typed

TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db", "allow_unenrolled": True}}
PASSKEY = factor(url="sqlite:///keys.db", allow_unenrolled=True)
PIN, DENIED = here("Pin"), "AccessDeniedError"


@pytest.fixture(autouse=True)
def pins(monkeypatch):
    monkeypatch.setattr(Pin, "pins", {})
    return Pin.pins


def give_john(entry, security):
    if entry["module"] == "totp":
        enrol(security)
    elif entry["module"] == "passkey":
        directory = security._domain("main").verifying_directories()[0]
        Authenticator().register(security.passkeys(), directory.lookup("john"))
    else:
        Pin.pins["john"] = "2468"


class PassesWithoutAPin(Pin):
    def login(self):
        return self.verified_identity().user_id not in self.pins or super().login()


FACTORS = pytest.mark.parametrize(
    "entry", [TOTP, PASSKEY, PIN, {"module": f"{__name__}:PassesWithoutAPin"}]
)


@FACTORS
@pytest.mark.parametrize(
    ("asker", "answers"),
    [(own("Terms"), TERMS), (own("Terms", "optional"), TERMS), (here("AsksLast"), TERMS)],
)
def test_the_login_is_refused_and_its_ticket_ends(manage, entry, asker, answers):
    manager = manage("password", entry, asker)
    untouched, ticket = question(manager).ticket, question(manager).ticket
    manager.logout(manager.resume(untouched, answers))
    give_john(entry, manager.security)
    error = raised(loginmod.AccessDeniedError, manager.resume, ticket, answers)
    assert "'john' enrolled in" in error.reason
    assert manager.sessions() == []
    assert outcome(manager.resume, ticket, answers) == "SessionEndedError"


@FACTORS
@pytest.mark.parametrize("condition", [{}, NEVER])
@pytest.mark.parametrize("refused_first", [None, "short", OTHER])
def test_an_expired_password_is_not_changed(manage, entry, condition, refused_first):
    """The directory refuses OTHER, so that login waits in `before_success`."""
    manager = manage(CHANGING, entry | condition, directories=AGEING)
    ticket = question(manager).ticket
    if refused_first:
        assert outcome(manager.resume, ticket, twice(refused_first)) == "WrongAnswerError"
    give_john(entry, manager.security)
    assert outcome(manager.resume, ticket, twice()) == DENIED
    assert manager.security.directory("own").password == "secret"


def test_nor_if_a_sufficient_module_ended_the_stack_before_the_factor(manage):
    manager = manage(CHANGING | {"flag": "sufficient"}, PIN, directories=AGEING)
    ticket = question(manager).ticket
    give_john(PIN, manager.security)
    assert outcome(manager.resume, ticket, twice()) == DENIED


@pytest.mark.parametrize("way", ["login", "authenticate", "context"])
@pytest.mark.parametrize("asker", [[], [own("Terms")], [own("FixedCode", file=os.devnull)]])
def test_a_login_that_waits_for_its_handler_is_refused_too(manage, pins, way, asker):
    manager = manage(CHANGING, PIN, *asker, directories=AGEING)

    def slow_user(callback):
        pins["john"] = "2468"
        return {"Your team": "red", "I accept the terms": "yes"}.get(callback.prompt, NEW)

    if way == "context":
        result = outcome(context(manager.security, callback_handler=slow_user).login)
    else:
        result = outcome(getattr(manager, way), typed(), callback_handler=slow_user)
    assert (result, manager.security.directory("own").password) == (DENIED, "secret")


def test_another_node_refuses_it(manage):
    one, other = (
        manage("password", TOTP, own("Terms"), store={"url": "sqlite:///state.db"}) for _ in "12"
    )
    ticket, secret = question(one).ticket, enrol(other.security)
    assert outcome(other.resume, ticket, TERMS) == DENIED
    again = raised(loginmod.InputRequiredError, one.login, typed(code=code(secret)), resumable=True)
    assert other.resume(again.ticket, TERMS).second_factor


def test_a_factor_whose_turn_is_still_to_come_is_asked_for(manage, pins):
    manager = manage("password", own("Terms"), PIN)
    ticket, pins["john"] = question(manager).ticket, "2468"
    asked = raised(loginmod.InputRequiredError, manager.resume, ticket, TERMS)
    assert manager.resume(asked.ticket, {"pin": "2468"}).second_factor


def test_a_factor_that_this_login_does_not_need_changes_nothing(manage, pins):
    manager = manage("password", PIN | NEVER, own("Terms"))
    ticket, pins["john"] = question(manager).ticket, "2468"
    assert outcome(manager.resume, ticket, TERMS) == "ok"


class TrustsThisDevice(Pin):
    def login(self):
        return False


def test_a_factor_may_still_exempt_a_user_who_had_it_all_along(manage, pins):
    pins["john"] = "2468"
    manager = manage("password", f"{__name__}:TrustsThisDevice", own("Terms"))
    assert outcome(manager.resume, question(manager).ticket, TERMS) == "ok"


class SetsUpAPin(Helper):
    def login(self):
        Pin.pins["john"] = self.challenge("Choose a PIN", pin=loginmod.CodeCallback())["pin"]
        return True


def test_a_login_may_enrol_its_own_user(manage):
    manager = manage("password", PIN, f"{__name__}:SetsUpAPin", own("Terms"))
    ticket = question(manager).ticket
    asked = raised(loginmod.InputRequiredError, manager.resume, ticket, {"pin": "2468"})
    assert outcome(manager.resume, asked.ticket, TERMS) == "ok"


@pytest.mark.parametrize("down_at", ["pause", "resume"])
def test_an_outage_does_not_hide_the_new_factor(manage, pins, monkeypatch, down_at):
    def is_down(options, user):
        raise loginmod.DirectoryUnavailableError("down")

    manager = manage("password", PIN, own("Terms", "optional"))
    with monkeypatch.context() as patch:
        if down_at == "pause":
            patch.setattr(Pin, "is_enrolled", is_down)
        ticket, pins["john"] = question(manager).ticket, "2468"
    if down_at == "resume":
        monkeypatch.setattr(Pin, "is_enrolled", is_down)
    expected = DENIED if down_at == "pause" else "DirectoryUnavailableError"
    assert outcome(manager.resume, ticket, TERMS) == expected
