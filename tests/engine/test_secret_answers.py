"""`False` after a secret question is a wrong answer, and does not mean "ignore me"."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

import loginmod
from loginmod import Callback, CodeCallback, NameCallback, PasswordCallback
from tests.own_modules import Helper, HurriedPin, own
from tests.support import code, enrol, outcome, people, typed

PIN = "2468"


def entry(cls, flag="required"):
    return {"module": f"{cls.__module__}:{cls.__name__}", "flag": flag}


def answering(pin):
    """A callback handler that knows john's name and password, and answers the rest with `pin`."""
    return lambda field: {NameCallback(): "john", PasswordCallback(): "secret"}.get(field, pin)


def resumed(manager, *answers, sent=None):
    """Give each answer to the question that is open. Return the outcome of each."""
    with pytest.raises(loginmod.InputRequiredError) as caught:
        manager.login(typed(code=sent), resumable=True)
    question, outcomes = caught.value, []
    for answer in answers:
        try:
            manager.resume(question.ticket, dict.fromkeys(question.fields, answer))
            outcomes.append("ok")
        except loginmod.LoginError as error:
            question = error
            outcomes.append(type(error).__name__)
    return outcomes


class Masked(Helper):
    def login(self):
        return self.challenge("Your PIN", pin=PasswordCallback("PIN"))["pin"] == PIN


class Async(Helper):
    async def login(self):
        return self.challenge("Your PIN", pin=Callback("PIN", secret=True))["pin"] == PIN


class ForgetsThatItIsAHelper(HurriedPin):
    proves_identity = True


class RaisesCodeRequired(Helper):
    def login(self):
        if (given := self.ask(CodeCallback())) is None:
            raise loginmod.CodeRequiredError
        return given == PIN


class Asks(Helper):
    def login(self):
        return self.ask(PasswordCallback("PIN")) == PIN


class AlsoReadsThePassword(Helper):
    def login(self):
        self.password_credentials()
        return self.ask(PasswordCallback("PIN")) == PIN


PAUSING = [
    *map(entry, [HurriedPin, Masked, Async, ForgetsThatItIsAHelper, RaisesCodeRequired]),
    {"module": "sso-delegate", "options": {"delegate": entry(HurriedPin)["module"]}},
]


@pytest.mark.parametrize("asker", [*PAUSING, entry(Asks), entry(AlsoReadsThePassword)], ids=str)
@pytest.mark.parametrize("credentials", [typed(), None], ids=["given", "asked for"])
def test_a_handler_must_give_the_right_pin(stack, asker, credentials):
    security = stack("password", asker)

    def attempt(pin):
        handler = answering(pin)
        context = loginmod.LoginContext(security, "main", credentials, callback_handler=handler)
        return outcome(context.login)

    assert [attempt("0000"), attempt(PIN)] == ["BadCredentialsError", "ok"]
    assert "ok" not in [attempt(""), attempt(None)]


@pytest.mark.parametrize("asker", PAUSING, ids=str)
def test_a_paused_login_asks_again(manage, asker):
    assert resumed(manage("password", asker), "0000", PIN) == ["WrongAnswerError", "ok"]


def test_wrong_pins_lock_the_user(manage):
    outcomes = resumed(manage("password", own("HurriedPin")), *["0000"] * 5, PIN)
    assert outcomes == ["WrongAnswerError"] * 5 + ["AccountLockedError"]


def test_the_trace_names_the_cause_and_not_the_answer(manage):
    manager, trace = manage("password", own("HurriedPin")), []
    outcome(manager.login, typed(), callback_handler=answering("1357"), trace=trace)
    assert trace[1].result == "failed"
    assert "returned False after asking for a secret" in trace[1].reason
    assert "1357" not in repr([(call.reason, call.details) for call in trace])


@pytest.mark.parametrize("flag", ["optional", "sufficient"])
def test_the_flag_still_decides(manage, flag):
    assert resumed(manage("password", own("HurriedPin", flag)), "0000") == ["ok"]


def test_a_pin_that_nobody_can_be_asked_for_is_not_waived(manage):
    assert outcome(manage("password", entry(Asks)).login, typed()) == "BadCredentialsError"


def test_an_outage_is_no_guess_at_a_pin_that_was_never_asked_for(manage):
    down = {"people": {"type": "tests.support:People", "down": True}}
    manager = manage("password", entry(Asks), directories=down)
    assert {outcome(manager.login, typed()) for _ in range(7)} == {"DirectoryUnavailableError"}


class AcceptsAnyPin(Helper):
    def login(self):
        return bool(self.ask(PasswordCallback("PIN")))


def test_an_answer_that_another_module_asked_for_counts_too(manage):
    manager = manage("password", entry(AcceptsAnyPin), entry(Asks))
    assert outcome(manager.login, typed(), callback_handler=answering("0")) == "BadCredentialsError"


class ComparesAtTheEnd(Helper):
    def login(self):
        pin = self.challenge("Your PIN", pin=CodeCallback())["pin"]
        self.challenge("Name this browser", name=Callback("Name"))
        return pin == PIN


class KeepsItsVerdict(Helper):
    is_right = None

    def login(self):
        if self.is_right is None:
            self.is_right = self.ask(CodeCallback()) == PIN
        self.challenge("Name this browser", name=Callback("Name"))
        return self.is_right


class GivesUp(Helper):
    tries = 0

    def login(self):
        if self.tries == 2:
            return False
        pin = self.challenge("Your PIN", pin=CodeCallback())["pin"]
        self.tries += 1
        if pin != PIN:
            raise loginmod.BadCredentialsError
        return True


@pytest.mark.parametrize("asker", [ComparesAtTheEnd, KeepsItsVerdict, GivesUp])
def test_a_pause_does_not_make_the_login_forget_the_question(manage, asker):
    outcomes = resumed(manage("password", entry(asker)), "0", "0", "0")
    assert ("ok" in outcomes, outcomes[-1]) == (False, "WrongAnswerError")


# Where False still means "ignore me"


class NotMyUser(loginmod.LoginModule):
    def login(self):
        self.password_credentials()
        return False


class NotMyPassword(loginmod.LoginModule):
    def login(self):
        self.ask(PasswordCallback())
        return False


class AsksAsInJaas(loginmod.LoginModule):
    def login(self):
        self.ask(NameCallback())
        self.ask(PasswordCallback())
        return False


@pytest.mark.parametrize("other", [NotMyUser, NotMyPassword, AsksAsInJaas])
@pytest.mark.parametrize("position", [0, 1])
def test_the_logins_own_password_may_be_another_modules_business(stack, other, position):
    modules = ["password"]
    modules.insert(position, entry(other))
    context = loginmod.LoginContext(stack(*modules), "main", callback_handler=answering(None))
    assert context.login().identity.user_id == "john"
    assert context.trace[position].result == "ignored"


def test_a_module_that_asks_for_name_and_password_may_stand_aside_for_credentials(manage):
    assert outcome(manage(entry(AsksAsInJaas), "password").login, typed()) == "ok"


class HasItsOwnPrompts(loginmod.LoginModule):
    def login(self):
        self.ask(NameCallback("Login: "))
        self.ask(PasswordCallback("Password: "))
        return False


class HelperWithItsOwnPrompts(HasItsOwnPrompts):
    proves_identity = False


@pytest.mark.parametrize(
    ("modules", "expected"),
    [
        ([entry(HasItsOwnPrompts), "password"], "ok"),
        (["password", entry(HasItsOwnPrompts)], "BadCredentialsError"),
        ([entry(HelperWithItsOwnPrompts), "password"], "BadCredentialsError"),
    ],
)
def test_any_prompt_may_ask_for_the_password_that_finds_the_user(stack, modules, expected):
    context = loginmod.LoginContext(stack(*modules), "main", callback_handler=answering("x"))
    assert outcome(context.login) == expected


def test_a_second_password_is_not_the_logins_own(manage):
    manager = manage("password", entry(NotMyPassword))
    assert outcome(manager.login, typed(), callback_handler=answering(PIN)) == "BadCredentialsError"


class OffersNews(Helper):
    def login(self):
        return self.challenge("News", news=Callback("Your address"))["news"] != ""


def test_a_question_with_no_secret_may_be_declined(manage):
    manager = manage("password", own("HurriedPin"), entry(OffersNews))
    assert resumed(manager, PIN, "") == ["InputRequiredError", "ok"]


# A code that comes with the password


class Undeclared(Helper):
    """Follows the manual, but for its last line. Only john has a PIN."""

    def login(self):
        if self.verified_identity().user_id != "john":
            return False
        sent = getattr(self.credentials, "code", None)
        return (sent or self.challenge("Your PIN", pin=CodeCallback())["pin"]) == PIN


class Factor(Undeclared):
    provides = ("second-factor",)


class ReadsTheCodeFirst(Factor):
    @classmethod
    def is_enrolled(cls, options, user):
        return user.user_id == "john"

    async def login(self):
        self.sent = self.credentials.code
        return super().login()


class ComparesInAThread(Helper):
    def compare(self, credentials):
        return credentials.username == "john" and credentials.code == PIN

    def login(self):
        with ThreadPoolExecutor() as pool:
            return pool.submit(self.compare, self.credentials).result()


class ComparesInAnExecutor(ComparesInAThread):
    async def login(self):
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(None, self.compare, self.credentials)


FACTORS = [Undeclared, Factor, ReadsTheCodeFirst, ComparesInAThread, ComparesInAnExecutor]
TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db", "allow_unenrolled": True}}


@pytest.mark.parametrize("factor", FACTORS)
def test_a_wrong_pin_cannot_be_sent_ahead_of_its_question(manage, factor):
    manager = manage("password", entry(factor), TOTP)
    assert outcome(manager.login, typed(code="0000")) == "BadCredentialsError"
    assert outcome(manager.login, typed(code=PIN)) == "ok"


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("when", ["Everyone", "Nobody"])
def test_another_factor_of_the_user_does_not_stand_in_for_the_pin(manage, factor, when):
    manager = manage("password", entry(factor), TOTP | {"when": {"user": when}})
    sent = code(enrol(manager.security))
    assert outcome(manager.login, typed(code=sent)) == "BadCredentialsError"


@pytest.mark.parametrize("factor", FACTORS)
def test_a_user_without_a_pin_may_send_any_code(manage, factor):
    manager = manage("password", entry(factor), TOTP, directories=people(mary=[]))
    assert not manager.login(typed("mary", code="0000")).second_factor
    secret = enrol(manager.security, "mary")
    assert manager.login(typed("mary", code=code(secret))).second_factor


class NeverAsks(ReadsTheCodeFirst):
    def login(self):
        return self.credentials.code == PIN


@pytest.mark.parametrize("nothing", [None, ""])
def test_a_user_who_has_the_factor_cannot_leave_the_code_out(manage, nothing):
    manager = manage("password", entry(NeverAsks), directories=people(mary=[]))
    assert outcome(manager.login, typed(code=nothing)) == "BadCredentialsError"
    assert outcome(manager.login, typed("mary", code=nothing)) == "ok"


class CannotSayWhoIsEnrolled(NeverAsks):
    @classmethod
    def is_enrolled(cls, options, user):
        raise loginmod.DirectoryUnavailableError


@pytest.mark.parametrize("sent", [None, "0000"])
def test_an_outage_in_is_enrolled_is_refused_as_an_outage(manage, sent):
    manager = manage("password", entry(CannotSayWhoIsEnrolled))
    assert outcome(manager.login, typed(code=sent)) == "DirectoryUnavailableError"


def test_a_module_that_does_not_say_who_has_a_pin_may_stand_aside_without_a_code(manage):
    assert outcome(manage("password", entry(ComparesInAThread)).login, typed()) == "ok"


class WaitsWhileAnotherCodeIsRead(Helper):
    def login(self):
        with ThreadPoolExecutor() as pool:
            pool.submit(lambda: typed(code=PIN).code).result()
        return False


def test_reading_the_code_of_another_login_does_not_count(manage):
    manager = manage("password", entry(WaitsWhileAnotherCodeIsRead))
    assert outcome(manager.login, typed(code=PIN)) == "ok"


class KeepsItsVerdictOnTheCode(KeepsItsVerdict):
    def login(self):
        if self.is_right is None:
            self.is_right = self.credentials.code == PIN
        return super().login()


def test_a_pause_does_not_make_the_login_forget_the_code(manage):
    manager = manage("password", entry(KeepsItsVerdictOnTheCode))
    assert resumed(manager, "mine", sent="0000") == ["WrongAnswerError"]
    assert resumed(manager, "mine", sent=PIN) == ["ok"]
