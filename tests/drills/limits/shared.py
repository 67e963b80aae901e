"""Helpers and fixtures for the cases of several sections."""

import sqlite3
import time
from concurrent.futures import wait

import pytest

import loginmod
from loginmod import Callback
from tests.authenticator import passwordless
from tests.drills.limits.table import SECONDS, refused
from tests.own_modules import Helper
from tests.passwords import LOCAL, question
from tests.support import cheap_hash, typed


@pytest.fixture
def queried(stack, tmp_path):
    """Log in against SQL queries. By default they give any name the password "secret"."""
    sqlite3.connect(tmp_path / "empty.db").close()

    def queried(user="john", password="secret", stored=None, stable_id="1", **more):
        stored = stored or cheap_hash(password)
        query = f"SELECT :username, '{stored}', '{stable_id}' AS stable_id"
        directory = {"type": "sql", "url": "sqlite:///empty.db", "password_query": query} | more
        security = stack("password", directories={"a": directory})
        return loginmod.AuthenticationManager(security, "main").login(typed(user, password))

    return queried


def numbered_groups(count, prefix="g"):
    return (
        f"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count}) "
        f"SELECT '{prefix}' || i FROM n WHERE :user_id <> ''"
    )


WORD = Callback("Word")


@pytest.fixture
def running(manage, monkeypatch):
    """A manager whose stack is `password`, and then a module with this `login` method."""

    def running(method):
        monkeypatch.setattr(Scripted, "login", method)
        return manage("password", f"{__name__}:Scripted")

    return running


class Scripted(Helper):
    def login(self):
        raise NotImplementedError


def asks(self):
    return bool(self.challenge("Say it", word=WORD))


def expires(begin, finish, limit, clock, says):
    """What `begin` makes can be finished just before `limit` seconds, and not just after."""
    made = begin()
    clock(limit - 5)
    finish(made)
    made = begin()
    clock(limit + 1)
    refused(lambda: finish(made), says)


def carrying(running, **values):
    """Pause a login whose module holds the values, and have the module read them afterwards."""

    def holds(self):
        if not hasattr(self, "has_begun"):
            vars(self).update(values, has_begun=True)
        asks(self)
        return all(getattr(self, name) == value for name, value in values.items())

    manager = running(holds)
    manager.resume(question(manager).ticket, {"word": "yes"})


@pytest.fixture
def accounts(manage):
    """A manager with passkeys, API tokens and password links, and `.john`."""
    web = {"chain": ["form", "password-link"], "public_url": "https://example.org"}
    manager = manage("password", passwordless(), "api-token", directories=LOCAL, web=web)
    security = manager.security
    security.users().add("john", None)
    manager.john = security.directory("local").lookup("john")
    manager.passkeys, manager.tokens = security.passkeys(), security.tokens()
    return manager


def paused(manager):
    """Like `question`, and let any other error through."""
    try:
        manager.login(typed(), resumable=True)
    except loginmod.InputRequiredError as asked:
        return asked.ticket


FORM = {"Content-Type": "application/x-www-form-urlencoded"}


def statuses(send, limit, at, past):
    """`send(limit)` must get the status `at`, and `send(limit + 1)` must quickly get `past`."""
    assert send(limit).status_code == at
    began = time.monotonic()
    response = send(limit + 1)
    assert (response.status_code, time.monotonic() - began < SECONDS) == (past, True)
    return response.text


def padded(fields, size):
    return ("".join(f"{name}={value}&" for name, value in fields.items()) + "a=").ljust(size, "x")


def around(limit, clock, look, margin=5):
    """What `look` returns shortly before `limit` seconds have passed, and shortly after."""
    clock(limit - margin)
    before = look()
    clock(margin + 1)
    return before, look()


def ends(call):
    """True if this call in another thread ends without more help."""
    return bool(wait([call], timeout=1).done)


def in_a_row(guess, most, window, seconds, clock):
    """`most` guesses within `window` lead to a lock, and then one is allowed every `seconds`."""
    wrong, locked = guess(), "AccountLockedError"
    clock(window + 1)
    # The first guess no longer counts, and the second still does.
    assert guess() == wrong != locked
    clock(window - 2 * seconds)
    assert [guess() for _ in range(most)] == [wrong] * (most - 1) + [locked]
    assert around(seconds, clock, guess) == (locked, wrong)
    assert guess() == locked
