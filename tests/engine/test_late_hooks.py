"""A module of one's own that asks in `before_commit` and `before_success`."""

import pytest

import loginmod
from tests.passwords import AGEING, CHANGING, NEW, OTHER, question, raised, twice
from tests.support import outcome, typed

LATE = {"module": f"{__name__}:Late", "flag": "optional"}


class Late(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        return True

    async def before_commit(self):
        for title in ("first", "second"):
            if self.challenge(title, pin=loginmod.CodeCallback())["pin"] != title:
                raise loginmod.BadCredentialsError

    def before_success(self):
        return False if self.options.get("returns") else None


def answer(manager, asked):
    return manager.resume(asked.ticket, {"pin": asked.title})


def test_a_hook_asks_in_turn_and_its_wrong_answers_are_counted(manage):
    manager = manage("password", LATE)
    second = raised(loginmod.InputRequiredError, answer, manager, question(manager))
    assert outcome(manager.resume, second.ticket, {"pin": "first"}) == "WrongAnswerError"
    assert answer(manager, second).identity.user_id == "john"
    ticket = question(manager).ticket
    results = [outcome(manager.resume, ticket, {"pin": "x"}) for _ in range(6)]
    assert results == ["WrongAnswerError"] * 5 + ["AccountLockedError"]


@pytest.mark.parametrize("entry_point", ["login", "authenticate"])
def test_a_hook_refuses_whatever_its_flag(manage, entry_point):
    assert outcome(getattr(manage("password", LATE), entry_point), typed()) == "InputRequiredError"
    manager, pins = manage("password", LATE | {"options": {"returns": "x"}}), ["second", "first"]
    result = outcome(getattr(manager, entry_point), typed(), callback_handler=lambda _: pins.pop())
    assert (result, pins, manager.sessions()) == ("LoginError", [], [])


def test_a_password_is_changed_only_after_a_neighbours_hook(manage):
    manager = manage(CHANGING, LATE, directories=AGEING)
    asked = raised(
        loginmod.InputRequiredError, manager.resume, question(manager).ticket, twice(OTHER)
    )
    for _ in range(2):
        asked = raised(loginmod.InputRequiredError, answer, manager, asked)
    assert manager.security.directory("own").password == "secret"
    manager.resume(asked.ticket, twice())
    assert manager.security.directory("own").password == NEW
