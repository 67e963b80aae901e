"""A second factor that does not define `is_enrolled`, beside a change of credentials."""

import pytest

import loginmod
from tests.groups import player
from tests.own_modules import Helper
from tests.passwords import AGEING, CHANGING, question, raised
from tests.support import code, outcome, people, typed

NEVER = {"when": {"user": "Nobody"}}
APP = {"module": "totp", "options": {"url": "sqlite:///t.db", "enroll": True, "recovery_codes": 0}}
PIN = {"module": f"{__name__}:Pin"}


class Pin(Helper):
    provides = ("second-factor",)

    def login(self):
        if self.verified_identity().user_id != "john":
            return False
        return self.challenge("Your PIN", pin=loginmod.CodeCallback("PIN"))["pin"] == "4711"


class SetsAFactor(Helper):
    changes_credentials = True

    def login(self):
        return True


def set_up(manager, asked):
    secret = asked.shown["secret"].value.replace(" ", "")
    return manager.resume(asked.ticket, {"code": code(secret)})


ORDERS = {
    "before": [PIN | NEVER, APP],
    "after": [APP, PIN | NEVER],
    "optional": [PIN | NEVER | {"flag": "optional"}, APP],
    "in groups": [{"stack": [PIN]} | NEVER, {"one_of": [APP]}],
}


@pytest.mark.parametrize("order", ORDERS)
def test_it_runs_before_an_app_is_set_up(manage, order):
    manager = manage("password", *ORDERS[order], directories=people(mary=[]))
    shown = []
    assert (
        outcome(manager.login, typed(), callback_handler=lambda f: shown.append(f) or "0") != "ok"
    )
    assert [field.prompt for field in shown] == ["PIN"]

    asked = question(manager)
    assert outcome(manager.resume, asked.ticket, {"pin": "0000"}) == "WrongAnswerError"
    asked = raised(loginmod.InputRequiredError, manager.resume, asked.ticket, {"pin": "4711"})
    assert set_up(manager, asked).second_factor
    assert question(manager).title == "One more step", "with nothing to change, it is skipped"

    asked = raised(loginmod.InputRequiredError, manager.login, typed("mary"), resumable=True)
    assert set_up(manager, asked).proved_by == ("password", "totp")


def test_it_runs_before_an_expired_password_is_changed(manage):
    assert question(manage(CHANGING, PIN | NEVER, directories=AGEING)).title == "Your PIN"


def test_it_runs_for_a_change_that_a_later_module_announces(manage):
    manager = manage(
        "password", PIN | NEVER, f"{__name__}:SetsAFactor", directories=people(mary=[])
    )
    assert outcome(manager.login, typed(), callback_handler=lambda _: "0000") != "ok"
    assert manager.resume(question(manager).ticket, {"pin": "4711"}).second_factor
    assert manager.login(typed("mary"))


def test_a_group_that_fails_before_it_does_not_clear_the_way(manage):
    group = {"stack": [player("gate", "fail", "requisite"), PIN], "flag": "optional"}
    manager = manage("password", group, APP)
    assert outcome(set_up, manager, question(manager)) == "AccessDeniedError"


@pytest.mark.parametrize("pin", [PIN, "tests.contracts.test_second_factor:Pin"])
def test_one_for_the_users_of_another_directory_does_not_run(manage, pin):
    directories = {"local": {"type": "loginmod.testing:MemoryDirectory"}, **people()}
    local, other = ({"module": "password", "options": {"directory": name}} for name in directories)
    manager = manage({"one_of": [{"stack": [local, pin]}, other]}, APP, directories=directories)
    assert set_up(manager, question(manager)).identity.directory == "people"
