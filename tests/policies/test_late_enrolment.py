"""A second factor that a user enrols while one of their logins waits for an answer."""

import contextlib
import os

import pytest

import loginmod
from tests.authenticator import Authenticator, factor
from tests.modules.test_factors_together import enrolling
from tests.modules.test_totp_enrolment import totp
from tests.own_modules import Helper, own
from tests.passwords import AGEING, CHANGING, NEW, OTHER, Ageing, question, raised, twice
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


class OffersAPin(Helper):
    def login(self):
        Pin.pins["john"] = self.ask(loginmod.Callback("Choose a PIN")) or "made up"
        return True


def test_also_after_a_question_that_got_no_answer(manage):
    manager = manage("password", PIN, f"{__name__}:OffersAPin")
    assert outcome(manager.login, typed(), callback_handler=lambda _: "") == "ok"


def test_enrolling_while_a_wrong_answer_is_checked_counts_as_waiting(manage, pins, monkeypatch):
    """Otherwise a stream of wrong answers would leave hardly any time that counts."""

    def slow_refusal(directory, username, new):
        pins["john"] = "2468"
        raise loginmod.PasswordRefusedError("No.")

    manager = manage(CHANGING, PIN, directories=AGEING)
    ticket = question(manager).ticket
    with monkeypatch.context() as patch:
        patch.setattr(Ageing, "reset_password", slow_refusal)
        assert outcome(manager.resume, ticket, twice()) == "WrongAnswerError"
    assert outcome(manager.resume, ticket, twice()) == DENIED


def test_a_login_that_stores_its_own_factor_may_still_have_a_password_refused(manage):
    manager = manage(CHANGING, totp(recovery_codes=0), directories=AGEING)
    asked = question(manager)
    ticket = raised(
        loginmod.InputRequiredError, manager.resume, asked.ticket, enrolling(asked)
    ).ticket
    assert outcome(manager.resume, ticket, twice(OTHER)) == "WrongAnswerError"
    assert manager.resume(ticket, twice()).second_factor


def test_none_from_is_enrolled_may_mean_no(manage, pins, monkeypatch):
    monkeypatch.setattr(Pin, "is_enrolled", lambda options, user: pins.get(user.user_id))
    manager = manage("password", PIN, own("Terms"))
    ticket, pins["john"] = question(manager).ticket, "2468"
    assert outcome(manager.resume, ticket, TERMS) == DENIED


@pytest.fixture
def outage(monkeypatch):
    def is_down(options, user):
        raise loginmod.DirectoryUnavailableError("down")

    @contextlib.contextmanager
    def outage():
        with monkeypatch.context() as patch:
            patch.setattr(Pin, "is_enrolled", is_down)
            yield

    return outage


def test_an_outage_at_the_pause_does_not_hide_the_new_factor(manage, pins, outage):
    manager = manage("password", PIN, own("Terms"))
    with outage():
        ticket, pins["john"] = question(manager).ticket, "2468"
    assert outcome(manager.resume, ticket, TERMS) == DENIED


def test_nor_does_it_refuse_a_user_who_has_passed_the_factor(manage, pins, outage):
    manager, pins["john"] = manage("password", PIN, own("Terms")), "2468"
    ticket = question(manager).ticket
    with outage():
        asked = raised(loginmod.InputRequiredError, manager.resume, ticket, {"pin": "2468"})
    assert outcome(manager.resume, asked.ticket, TERMS) == "ok"


def test_an_outage_at_the_resume_keeps_the_ticket(manage, outage):
    manager = manage("password", PIN, own("Terms", "optional"))
    ticket = question(manager).ticket
    with outage():
        assert outcome(manager.resume, ticket, TERMS) == "DirectoryUnavailableError"
    assert outcome(manager.resume, ticket, TERMS) == "ok"


def test_an_outage_after_a_handler_refuses_even_if_the_module_is_optional(manage, outage):
    manager = manage("password", PIN, own("HurriedPin", "optional"))
    with outage():
        assert outcome(manager.login, typed(), callback_handler=lambda _: "2468") == DENIED
