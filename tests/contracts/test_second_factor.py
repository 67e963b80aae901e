"""`SecondFactor`, as the manual shows it and as a hurried author changes it."""

import asyncio
import hmac

import pytest

import loginmod
from loginmod.testing import check_module
from tests.passwords import question, raised
from tests.support import code, enrol, outcome, people, typed

PINS = {"john": "4711"}
verified = []


class Pin(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return user.user_id in PINS

    def verify(self, user):
        verified.append(user.user_id)
        answer = self.challenge("Your PIN", code=loginmod.CodeCallback())["code"]
        return hmac.compare_digest(answer, PINS[user.user_id])


class AsyncPin(Pin):
    async def verify(self, user):
        await asyncio.sleep(0)
        return super().verify(user)


class PlainField(Pin):
    def verify(self, user):
        return self.challenge("Your PIN", code=loginmod.Callback("PIN"))["code"] == "4711"


class OwnDeclarations(Pin):
    needs = ()
    provides = ("roles",)


class UsesAsk(Pin):
    def verify(self, user):
        return self.ask(loginmod.CodeCallback()) == "4711"


def named(cls, **options):
    return {"module": f"{__name__}:{cls.__name__}", "options": options}


@pytest.mark.parametrize("cls", [Pin, AsyncPin, PlainField, OwnDeclarations, UsesAsk])
def test_it_is_a_whole_factor(manage, cls):
    manager = manage("password", named(cls), directories=people(mary=[]))
    ticket = question(manager).ticket
    assert outcome(manager.resume, ticket, {"code": "0000"}) == "WrongAnswerError"
    assert manager.resume(ticket, {"code": "4711"}).second_factor
    assert outcome(manager.login, typed()) in ("InputRequiredError", "CodeRequiredError")
    assert outcome(manager.login, typed("mary")) == "AccessDeniedError"
    check_module(cls, callback_handler=lambda _: "4711")


def test_verify_is_not_called_in_a_login_that_cannot_succeed(manage):
    verified.clear()
    failing = {"module": "loginmod.testing:ScriptedModule", "options": {"login": "fail"}}
    assert outcome(manage("password", failing, named(Pin)).login, typed()) != "ok"
    assert outcome(manage("password", named(Pin)).login, typed(password="wrong")) != "ok"
    assert verified == []


def test_it_exempts_what_totp_exempts_and_takes_its_options(manage):
    totp = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}
    entries = manage("password", named(Pin), totp).security._domain("main").entries
    assert entries[1].traits == entries[2].traits
    pin = named(Pin, exempt="Trusted", allow_unenrolled=True)
    manager = manage("password", "trusted", pin, directories=people(mary=[]))
    assert manager.login(loginmod.TrustedCredentials("john"))
    assert not manager.login(typed("mary")).second_factor
    with pytest.raises(loginmod.ConfigError, match="'exempt' may list only"):
        manage("password", named(Pin, exempt="password"))


def test_a_sent_code_answers_and_its_guesses_are_limited_from_all_addresses(manage):
    manager = manage("password", named(Pin))
    assert manager.login(typed(code="4711")).second_factor
    clients = (loginmod.Client(f"192.0.2.{n}") for n in range(7))
    results = [outcome(manager.login, typed(code="0000"), client) for client in clients]
    assert results == ["BadCredentialsError"] * 5 + ["AccountLockedError"] * 2


def test_a_sent_code_answers_only_one_of_two_factors(manage):
    totp = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}
    manager = manage("password", totp, named(Pin))
    given = typed(code=code(enrol(manager.security)))
    asked = raised(loginmod.InputRequiredError, manager.login, given, resumable=True)
    assert manager.resume(asked.ticket, {"code": "4711"}).proved_by[1:] == (
        "totp",
        f"{__name__}:Pin",
    )


class ReturnsNothing(Pin):
    def verify(self, user):
        super().verify(user)


class ReturnsTheAnswer(Pin):
    def verify(self, user):
        return self.challenge("Your PIN", code=loginmod.CodeCallback())["code"]


class SwallowsTheQuestion(Pin):
    def verify(self, user):
        try:
            return super().verify(user)
        except Exception:
            return True


class ForgetsToSayWho(Pin):
    @classmethod
    def is_enrolled(cls, options, user):
        PINS.get(user.user_id)


@pytest.mark.parametrize(
    "cls", [ReturnsNothing, ReturnsTheAnswer, SwallowsTheQuestion, ForgetsToSayWho]
)
@pytest.mark.parametrize("answer", ["0000", None])
def test_a_slip_is_a_refusal(manage, cls, answer):
    manager = manage("password", named(cls, allow_unenrolled=True))
    assert outcome(manager.login, typed(), callback_handler=lambda _: answer) != "ok"


class Denies(PlainField):
    def verify(self, user):
        if not super().verify(user):
            raise loginmod.AccessDeniedError("wrong PIN")
        return True


class DeniesTheCode(Pin):
    def verify(self, user):
        if self.credentials.code != "4711":
            raise loginmod.AccessDeniedError("wrong PIN")
        return True


@pytest.mark.parametrize("cls", [Denies, DeniesTheCode])
def test_any_refusal_from_verify_is_a_guess(manage, cls):
    manager, given = manage("password", named(cls)), typed(code="0000")
    results = [outcome(manager.login, given, callback_handler=lambda _: "0000") for _ in range(6)]
    assert results[-1] == "AccountLockedError"


class AcceptsAField(Pin):
    accepts = (loginmod.CodeCallback,)


class NoVerify(loginmod.SecondFactor):
    is_enrolled = Pin.is_enrolled


class InstanceMethod(Pin):
    def is_enrolled(self, user):
        return True


class NoOptions(Pin):
    @classmethod
    def is_enrolled(cls, user):
        return True


class AsyncEnrolled(Pin):
    @classmethod
    async def is_enrolled(cls, options, user):
        return False


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        (AcceptsAField, "'accepts' lists the logins"),
        (NoVerify, "does not define verify"),
        (InstanceMethod, "as a class method"),
        (NoOptions, r"is_enrolled\(cls, options, user\)"),
        (AsyncEnrolled, "is_enrolled is async"),
    ],
)
def test_a_wrong_definition_does_not_load(manage, cls, message):
    with pytest.raises(loginmod.ConfigError, match=message):
        manage("password", named(cls))
