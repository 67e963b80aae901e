"""`wait` and `redirect`, below the web filter."""

import asyncio
import contextlib
import threading
from urllib.parse import parse_qsl, urlsplit

import pytest

import loginmod
from loginmod.manager.threads import THREADS
from tests import elsewhere
from tests.elsewhere import PROMPT, PUSH
from tests.own_modules import Helper, noted, own
from tests.passwords import LOCAL, question, raised
from tests.support import code, context, enrol, outcome, typed

OWN_RETURN = {"module": PROMPT, "options": {"back": "https://app.test/back?x=1"}}


def polled(manager, ticket):
    return raised(loginmod.InputRequiredError, manager.resume, ticket, {})


def after(polls, phone, answer):
    phone.answer = lambda: "pending" if phone.polls <= polls else answer


def test_a_poll_is_no_question_and_no_guess(manage, phone):
    manager = manage("password", {"module": PUSH, "options": {"seconds": 3}})
    asked = question(manager)
    assert (asked.title, asked.poll_after, dict(asked.fields)) == ("Approve on your <phone>", 3, {})
    for _ in range(40):
        again = polled(manager, asked.ticket)
        assert (type(again), again.ticket) == (loginmod.InputRequiredError, asked.ticket)
    phone.answer = "approved"
    assert manager.resume(asked.ticket, {}).second_factor
    assert phone.sent == 1
    assert outcome(manager.resume, asked.ticket, {}) == "SessionEndedError"


def test_any_node_can_poll(manage, phone, tmp_path):
    store = {"url": f"sqlite:///{tmp_path}/state.db"}
    first, second = (manage("password", PUSH, store=store) for _ in range(2))
    ticket = question(first).ticket
    polled(second, ticket)
    phone.answer = "approved"
    assert first.resume(ticket, {}).identity.user_id == "john"


def test_polls_do_not_move_the_deadline(manage, phone, clock, tmp_path):
    manager = manage("password", own("Phases", file=tmp_path / "calls"), PUSH)
    ticket = question(manager).ticket
    for _ in range(5):
        clock(59)
        polled(manager, ticket)
    clock(6)
    phone.answer = "approved"
    assert outcome(manager.resume, ticket, {}) == "SessionEndedError"
    manager.end_expired()
    assert noted(tmp_path / "calls") == ["login", "abort"]


def test_a_denial_ends_the_login_and_counts_as_a_wrong_answer(manage, phone):
    manager = manage("password", PUSH)
    for number in range(5):
        phone.answer = "pending"
        ticket = question(manager).ticket
        phone.answer = "denied"
        client = loginmod.Client(f"192.0.2.{number}")
        assert outcome(manager.resume, ticket, {}, client) == "BadCredentialsError"
        phone.answer = "approved"
        assert outcome(manager.resume, ticket, {}) == "SessionEndedError"
    phone.answer = "pending"
    ticket = question(manager).ticket
    phone.answer = "approved"
    assert outcome(manager.resume, ticket, {}) == "AccountLockedError"


def test_a_service_that_does_not_answer_polls_locks_nobody_out(manage, phone):
    manager = manage("password", PUSH)
    ticket = question(manager).ticket
    phone.answer = ConnectionResetError()
    for _ in range(12):
        assert outcome(manager.resume, ticket, {}) == "DirectoryUnavailableError"
    phone.answer = "approved"
    assert manager.resume(ticket, {}).second_factor


def test_a_poll_that_overlaps_another_is_told_to_wait(manage, phone):
    manager = manage("password", PUSH)
    ticket, seen = question(manager).ticket, []
    phone.answer = lambda: seen.append(polled(manager, ticket).ticket) or "approved"
    assert manager.resume(ticket, {}).second_factor
    assert seen == [ticket]


def test_a_switch_waits_for_the_poll_that_is_running(manage, phone):
    manager = manage("password", {"one_of": [PUSH, "totp"]}, directories=LOCAL)
    manager.security.users().add("john", "secret")
    secret, ticket, switched = enrol(manager.security), question(manager).ticket, []

    def switch():
        switched.append(
            raised(loginmod.CodeRequiredError, manager.resume, ticket, {}, choose="totp")
        )

    thread = threading.Thread(target=switch)
    phone.answer = lambda: thread.start() or thread.join(0.2) or "pending"
    polled(manager, ticket)
    thread.join()
    assert manager.resume(switched[0].ticket, {"code": code(secret)}).second_factor


def test_waiting_logins_hold_no_thread(manage, phone):
    users = {f"user{n}": ["staff"] for n in range(2 * THREADS)}
    directories = {"people": {"type": "tests.support:People", "users": users}}
    manager = manage("password", PUSH, directories=directories)

    async def all_wait():
        logins = (manager.alogin(typed(name), resumable=True) for name in users)
        return await asyncio.gather(*logins, return_exceptions=True)

    assert all(each.ticket for each in asyncio.run(all_wait()))


class Hurried(Helper):
    """Swallows the error of `wait`, and returns False for a denial."""

    def login(self):
        status = elsewhere.phone.status()
        with contextlib.suppress(Exception):
            while status == "pending":
                self.wait("Approve", seconds=0)
        return status != "denied"


def test_a_hurried_module_neither_gets_past_its_wait_nor_is_ignored(manage, phone):
    manager = manage("password", f"{__name__}:Hurried")
    assert outcome(manager.login, typed()) == "InputRequiredError"
    ticket = question(manager).ticket
    phone.answer = "denied"
    assert outcome(manager.resume, ticket, {}) == "BadCredentialsError"


class PinThenPush(Helper):
    async def login(self):
        if self.challenge("PIN", pin=loginmod.CodeCallback())["pin"] != "1":
            return False
        if elsewhere.phone.status() == "pending":
            self.wait(f"Poll {elsewhere.phone.polls}")
        self.challenge("Welcome")
        return True


def test_a_wait_between_two_questions(manage, phone):
    manager = manage("password", f"{__name__}:PinThenPush")
    for _ in range(12):
        phone.answer, phone.polls = "pending", 0
        waiting = raised(
            loginmod.InputRequiredError, manager.resume, question(manager).ticket, {"pin": "1"}
        )
        assert (waiting.title, polled(manager, waiting.ticket).title) == ("Poll 1", "Poll 2")
        phone.answer = "approved"
        last = polled(manager, waiting.ticket)
        assert (last.title, last.poll_after) == ("Welcome", None)
        assert manager.resume(last.ticket, {}).id


class LatePush(Helper):
    def login(self):
        return True

    def before_commit(self):
        if elsewhere.phone.status() == "pending":
            self.wait("Ask your manager")


def test_a_hook_may_wait(manage, phone):
    manager = manage("password", f"{__name__}:LatePush")
    ticket = question(manager).ticket
    assert polled(manager, ticket).ticket == ticket
    phone.answer = "approved"
    assert manager.resume(ticket, {}).id


@pytest.mark.parametrize(
    ("answer", "result"), [("approved", "ok"), ("denied", "BadCredentialsError")]
)
def test_a_login_with_a_handler_sleeps_between_polls(stack, phone, monkeypatch, answer, result):
    slept, shown = [], []
    monkeypatch.setattr("time.sleep", slept.append)
    after(30, phone, answer)
    security = stack("password", {"module": PUSH, "options": {"seconds": 2}}, edition=2)
    assert outcome(context(security, callback_handler=shown.append).login) == result
    assert (slept, phone.sent) == ([2] * 30, 1)
    assert [each.prompt for each in shown] == ["Approve on your <phone>"]


def test_a_login_with_a_handler_gives_up_after_five_minutes(manage, phone, monkeypatch, clock):
    manager = manage("password", {"module": PUSH, "options": {"seconds": 10}})
    monkeypatch.setattr("time.sleep", clock)
    assert outcome(manager.login, typed(), callback_handler=print) == "InputRequiredError"
    assert phone.polls == 31


def test_a_code_with_the_password_is_not_kept_waiting_by_a_push(manage, phone):
    manager = manage("password", {"one_of": [PUSH, "totp"]}, directories=LOCAL)
    manager.security.users().add("john", "secret")
    given = typed(code=code(enrol(manager.security)))
    assert manager.login(given, callback_handler=print).proved_by == ("password", "totp")
    assert phone.polls == 1


def test_an_application_can_route_a_redirect_itself(manage, phone):
    manager = manage("password", OWN_RETURN)
    asked = question(manager)
    query = dict(parse_qsl(urlsplit(phone.approve_at(asked.redirect_url)).query))
    assert outcome(manager.resume, asked.ticket, {"code": 5}) == "WrongAnswerError"
    assert manager.resume(asked.ticket, query).second_factor
    assert outcome(manager.resume, asked.ticket, query) == "SessionEndedError"


def test_a_refused_return_ends_the_login(manage, phone):
    manager = manage("password", OWN_RETURN)
    ticket = question(manager).ticket
    assert outcome(manager.resume, ticket, {"code": "made-up"}) == "BadCredentialsError"
    assert outcome(manager.resume, ticket, {"code": "another"}) == "SessionEndedError"


def test_a_redirect_needs_a_browser(manage, phone):
    manager, failures = manage("password", OWN_RETURN), []
    manager.add_listener(failures.append, loginmod.events.AuthenticationFailure)
    assert outcome(manager.login, typed(), callback_handler=lambda _: "x") == "InputRequiredError"
    assert failures[0].error.redirect_url is None
    refusal = raised(loginmod.LoginError, manage("password", PROMPT).login, typed(), resumable=True)
    assert "web.public_url" in refusal.reason


class Sends(Helper):
    def login(self):
        return bool(self.redirect(self.options["url"]))


@pytest.mark.parametrize(
    "url", ["javascript:alert(1)", "/local", "https://a.test/\r\nX: y", "https://"]
)
def test_only_a_web_address_is_followed(manage, url):
    manager = manage("password", {"module": f"{__name__}:Sends", "options": {"url": url}})
    assert outcome(manager.login, typed(), resumable=True) == "LoginError"


class TwoSites(Helper):
    first = None

    def login(self):
        self.first = self.first or self.redirect("https://one.test/")
        return self.redirect("https://two.test/") == {"from": "two"}


def test_each_site_gets_its_own_return(manage):
    manager = manage("password", f"{__name__}:TwoSites")
    second = raised(
        loginmod.InputRequiredError, manager.resume, question(manager).ticket, {"from": "one"}
    )
    assert second.redirect_url == "https://two.test/"
    assert manager.resume(second.ticket, {"from": "two"}).id


def test_a_login_with_a_handler_outlasts_a_failed_poll(manage, phone, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    phone.answer = iter(["pending", ConnectionResetError(), "approved"]).__next__
    assert manage("password", PUSH).login(typed(), callback_handler=print).second_factor


def test_a_cancelled_caller_stops_the_polls(manage, phone):
    manager, ended = manage("password", PUSH), threading.Event()
    manager.add_listener(lambda _: ended.set(), loginmod.events.AfterLogin)

    async def give_up():
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(manager.alogin(typed(), callback_handler=print), 0.05)

    asyncio.run(give_up())
    assert ended.wait(20)
