"""The cases for "Questions" in docs/limits.md."""

import asyncio
import json
import os
import time

import pytest

import loginmod
from loginmod import DisplayCallback
from loginmod.contracts import awaiting
from loginmod.testing import ContractError, check_module
from tests.drills.limits.shared import WORD, Scripted, around, asks, carrying, expires, paused
from tests.drills.limits.table import boundary, covers, refused
from tests.elsewhere import PUSH
from tests.passwords import question, raised
from tests.support import typed


@covers("Questions in a login")
def test_questions(limit, running):
    def attempt(count):
        manager = running(lambda self: all(self.challenge(str(n), a=WORD) for n in range(count)))
        ticket = question(manager).ticket
        while True:
            try:
                return manager.resume(ticket, {"a": "yes"})
            except loginmod.WrongAnswerError:
                raise
            except loginmod.InputRequiredError as asked:
                ticket = asked.ticket

    boundary(attempt, limit, f"limit of {limit} questions")


@covers("Fields in a question")
def test_fields(limit, running):
    def attempt(count):
        fields = {f"a{n}": WORD for n in range(count)}
        manager = running(lambda self: bool(self.challenge("Many", **fields)))
        manager.login(typed(), callback_handler=lambda _: "yes")

    boundary(attempt, limit, f"at most {limit} fields")


@covers("An answer")
def test_answer(limit, running):
    manager = running(asks)

    def attempt(size):
        manager.resume(question(manager).ticket, {"word": "x" * size})

    boundary(attempt, limit, f"longer than {limit}")


@covers("The time to answer a question")
def test_time_to_answer(limit, running, clock):
    manager = running(asks)

    def finish(asked):
        manager.resume(asked.ticket, {"word": "yes"})

    expires(lambda: question(manager), finish, limit, clock, "has run out")


DISPLAYS = {
    "A text or link that a question shows": {"text": "", "link": "/"},
    "A QR code's content": {"qr": ""},
    "An image that a question shows": {"image": "data:image/png,"},
}


@covers(*DISPLAYS)
def test_display(thing, limit):
    for kind, start in DISPLAYS[thing].items():
        boundary(
            lambda size, k=kind, s=start: DisplayCallback("Look", s.ljust(size, "x"), k),
            limit,
            f"limit of {limit} bytes",
        )


@covers("A module's attribute that is saved while the login waits")
@pytest.mark.parametrize(
    "make",
    [lambda size: "x" * size, lambda size: "é" * (size // 2), lambda size: 256**size - 1, bytes],
    ids=["ASCII", "other text", "number", "bytes"],
)
def test_carried_size(limit, running, make):
    # A value takes a few bytes more than its content.
    carrying(running, value=make(limit - 16))
    refused(lambda: carrying(running, value=make(limit + 2)), f"limit of {limit:,} bytes")


@covers("The nesting of a saved attribute")
def test_carried_depth(limit, running):
    def attempt(depth):
        carrying(running, value=json.loads("[" * depth + '"x"' + "]" * depth))

    boundary(attempt, limit, f"more than {limit} levels")


@covers("A whole paused login, once compressed and encrypted")
def test_paused_login(limit, running):
    def attempt(size):
        # Random bytes do not compress, and encrypted text is a third longer than plain text.
        carrying(running, **{name: os.urandom(size * 3 // 16) for name in "abcd"})

    attempt(limit * 4 // 5)
    refused(lambda: attempt(limit), f"over {limit:,} bytes")


@covers("A call to an `async` module")
def test_async_phase(limit, running, monkeypatch):
    async def hangs(self):
        await asyncio.Event().wait()

    # To wait for the real limit would double the time of all the drills.
    assert limit == awaiting.TIME_LIMIT
    monkeypatch.setattr(awaiting, "TIME_LIMIT", 0.2)
    refused(lambda: running(hangs).login(typed()), "limit of 0.2 seconds")


@covers("The time that a module may `wait`")
def test_a_wait(limit, manage, phone, clock):
    manager = manage("password", PUSH)

    def begin():
        phone.answer = "pending"
        ticket, phone.answer = paused(manager), "approved"
        return ticket

    expires(begin, lambda ticket: manager.resume(ticket, {}), limit, clock, "run out")


@covers("The interval between polls")
def test_poll_seconds(limit, running):
    boundary(lambda n: paused(running(lambda self: self.wait("A", n))), limit, f"0 to {limit}")


@covers("Polls in a login")
def test_polls(limit, manage, phone):
    manager = manage("password", PUSH)
    ticket = paused(manager)
    for _ in range(limit):
        raised(loginmod.InputRequiredError, manager.resume, ticket, {})
    refused(lambda: manager.resume(ticket, {}), f"limit of {limit:,} polls")


@covers("The URL of a `redirect`")
def test_redirect_url(limit, running):
    def attempt(size):
        paused(running(lambda self: self.redirect("https://a.test/".ljust(size, "x"))))

    boundary(attempt, limit, f"limit of {limit:,} characters")


@covers("Parameters in the return from a `redirect`")
def test_return_parameters(limit, running):
    manager = running(lambda self: bool(self.redirect("https://a.test/")))

    def attempt(count):
        manager.resume(paused(manager), {f"p{n}": "x" for n in range(count)})

    boundary(attempt, limit, f"limit of {limit} parameters")


@covers("A field's name")
def test_field_name(limit, running):
    def attempt(size):
        paused(running(lambda self: self.challenge("Say it", **{"x" * size: WORD})))

    boundary(attempt, limit, "field")


@covers("The time to answer with a passkey")
def test_time_for_a_passkey(limit, running, clock):
    field = loginmod.PasskeyCallback("Passkey", options="{}")
    manager = running(lambda self: bool(self.challenge("Touch it", key=field)))

    def finish(ticket):
        manager.resume(ticket, {"key": "yes"})

    expires(lambda: paused(manager), finish, limit, clock, "has run out")


@covers("The time to return from a `redirect`")
def test_time_to_return(limit, running, clock):
    manager = running(lambda self: bool(self.redirect("https://a.test/")))

    def finish(ticket):
        manager.resume(ticket, {"code": "yes"})

    expires(lambda: paused(manager), finish, limit, clock, "has run out")


@covers("The time that a process has to finish a login that it resumed")
def test_resumed_login(limit, running, clock, monkeypatch):
    aborts, manager = [], running(asks)
    monkeypatch.setattr(Scripted, "abort", lambda self: aborts.append(1), raising=False)
    # A process that is killed as it resumes the login leaves only its claim.
    manager._realm.pauses.claim(paused(manager))

    def is_aborted():
        manager.end_expired()
        return bool(aborts)

    assert around(limit, clock, is_aborted) == (False, True)


@covers("The time that `check_module` gives a module that waits")
def test_wait_in_the_test_kit(limit, phone):
    began = time.monotonic()
    raised(ContractError, check_module, PUSH, callback_handler=lambda _: None)
    assert limit <= time.monotonic() - began < limit + 5
