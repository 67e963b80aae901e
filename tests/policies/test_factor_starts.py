"""The limit on starting a second factor without passing it."""

import pytest

import loginmod
from tests import elsewhere
from tests.elsewhere import PUSH
from tests.own_modules import noted, own
from tests.passwords import LOCAL, question
from tests.support import code, enrol, in_parallel, outcome, people, typed


def start(manager, user="john", number=0, **more):
    client = loginmod.Client(f"192.0.2.{number}")
    return outcome(manager.login, typed(user), client, **({"resumable": True} | more))


def test_abandoned_logins_stop_sending_and_then_get_one_start_in_five_minutes(manage, phone, clock):
    manager = manage("password", PUSH, directories=people(mary=["staff"]))
    results = [start(manager, number=n) for n in range(20)]
    assert results == ["InputRequiredError"] * 10 + ["AccountLockedError"] * 10
    assert (phone.sent, start(manager, "mary")) == (10, "InputRequiredError")
    clock(301)
    assert [start(manager), start(manager)] == ["InputRequiredError", "AccountLockedError"]
    manager.unlock("john")
    assert start(manager) == "InputRequiredError"


def test_a_burst_on_two_nodes_cannot_exceed_the_limit(manage, phone, tmp_path):
    nodes = [manage("password", PUSH, store={"url": f"sqlite:///{tmp_path}/s.db"}) for _ in "ab"]
    in_parallel(lambda n: start(nodes[n % 2], number=n), range(24))
    assert phone.sent == 10


@pytest.mark.parametrize("denial", ["denied", loginmod.AccessDeniedError(), ConnectionResetError()])
def test_a_push_that_fails_at_once_counts(manage, phone, denial):
    manager, phone.answer = manage("password", PUSH), denial
    for number in range(25):
        start(manager, number=number)
    assert phone.sent == 10


def test_passing_clears_the_count_even_from_the_last_start(manage, phone):
    manager = manage("password", PUSH)
    for _ in range(3):
        phone.answer = "pending"
        tickets = [question(manager).ticket for _ in range(10)]
        phone.answer = "approved"
        assert manager.resume(tickets[-1], {}).second_factor


def test_neither_a_wrong_password_nor_an_unreachable_service_counts(manage, phone):
    manager, phone.answer = manage("password", PUSH), ConnectionRefusedError()
    for number in range(12):
        outcome(manager.login, typed(password="no"), loginmod.Client(f"192.0.2.{number}"))
        assert start(manager, number=number) == "DirectoryUnavailableError"


def test_a_script_that_cannot_be_asked_does_not_lock_the_browser_out(manage, phone):
    manager = manage("password", PUSH)
    assert [start(manager, resumable=False) for _ in range(11)][-1] == "AccountLockedError"
    assert start(manager) == "InputRequiredError"


@pytest.mark.parametrize(("edition", "mails"), [(1, 20), (2, 10)])
def test_a_plain_helper_that_asks_for_a_secret_is_limited_in_edition_2(
    stack, tmp_path, edition, mails
):
    security = stack("password", own("MailedCode", file=tmp_path / "mail"), edition=edition)
    for _ in range(20):
        start(loginmod.AuthenticationManager(security, "main"))
    assert len(noted(tmp_path / "mail")) == mails


def test_a_question_that_is_no_factor_is_not_limited(stack):
    manager = loginmod.AuthenticationManager(stack("password", own("Terms"), edition=2), "main")
    assert {start(manager) for _ in range(12)} == {"InputRequiredError"}


def test_a_user_whose_pushes_are_used_up_gets_their_app_which_has_no_limit(manage, phone):
    manager = manage("password", {"one_of": [PUSH, "totp"]}, directories=LOCAL)
    manager.security.users().add("john", "secret")
    secret = enrol(manager.security)
    results = [start(manager) for _ in range(25)]
    assert results == ["InputRequiredError"] * 10 + ["CodeRequiredError"] * 15
    asked = question(manager)
    assert asked.alternatives == ()
    assert manager.resume(asked.ticket, {"code": code(secret)}).second_factor


class PlainPush(loginmod.LoginModule):
    """Declares nothing at all."""

    def login(self):
        elsewhere.phone.sent += 1
        self.wait("Approve")


class AsTyped(loginmod.LoginModule):
    def login(self):
        self.shared_state.publish(loginmod.Identity(self.credentials.username))
        return True


def test_any_module_that_waits_is_limited_under_every_spelling_of_the_name(manage, phone):
    manager = manage(f"{__name__}:AsTyped", f"{__name__}:PlainPush")
    for name in ("john", "John", "JOHN") * 8:
        start(manager, name)
    assert phone.sent == 10


class Pin(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return True

    def verify(self, user):
        return self.challenge("PIN", code=loginmod.CodeCallback())["code"] == "7"


def test_a_client_that_calls_twice_gets_in_with_its_code(manage):
    manager = manage("password", f"{__name__}:Pin")
    assert [start(manager, resumable=False) for _ in range(11)][-1] == "AccountLockedError"
    assert manager.login(typed(code="7")).second_factor
    assert start(manager, resumable=False) == "InputRequiredError"
