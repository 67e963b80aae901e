"""A user's own code may put a password in its exception. Our error must not pass it on."""

import traceback

import pytest

import loginmod
from loginmod import events
from loginmod.accounts.replacing import replace_password, reset_password
from tests.passwords import raised
from tests.support import Stack, login, module, raises, typed

PASSWORD = "hunter2-of-john"


def shown(error):
    return "".join(traceback.format_exception(error)) + error.reason


def test_in_the_note_of_a_modules_exception():
    crash = ValueError("bad input")
    crash.add_note(f"while checking {PASSWORD}")
    stack = Stack(module(raises(crash)))
    error = raised(loginmod.LoginError, login, stack, "john", PASSWORD)
    assert "ValueError: bad input" in error.reason
    assert PASSWORD not in shown(error)


def test_in_a_listeners_exception(manage):
    def listener(event):
        raise RuntimeError(f"got {PASSWORD}")

    manager = manage()
    manager.add_listener(listener, events.BeforeAuthentication)
    error = raised(loginmod.LoginError, manager.login, typed(password=PASSWORD))
    assert "RuntimeError" in error.reason
    assert PASSWORD not in shown(error)


class Unreachable(loginmod.Directory):
    """Fails with the error that it was given as its options."""

    def check_password(self, *_):
        raise self.options

    change_password = reset_password = check_password


WITH_A_PASSWORD = [
    lambda directory: directory.authenticate("john", PASSWORD),
    lambda directory: replace_password(directory, "john", PASSWORD, "the new one"),
    lambda directory: replace_password(directory, "john", "the old one", PASSWORD),
    lambda directory: reset_password(directory, "john", PASSWORD),
]


@pytest.mark.parametrize("call", WITH_A_PASSWORD)
def test_in_a_directorys_outage(call):
    directory = Unreachable("own", OSError(f"cannot reach /check?password={PASSWORD}"))
    error = raised(loginmod.DirectoryUnavailableError, call, directory)
    assert "'own' is unavailable" in error.reason
    assert PASSWORD not in shown(error)


@pytest.mark.parametrize("call", WITH_A_PASSWORD)
def test_an_outage_that_quotes_none_keeps_its_cause(call):
    cause = OSError("no route to host")
    error = raised(loginmod.DirectoryUnavailableError, call, Unreachable("own", cause))
    assert error.reason == "directory 'own' is unavailable: no route to host"
    assert error.__cause__ is cause
