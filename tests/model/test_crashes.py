"""What is reported when a user's code crashes."""

import ast
import json
import traceback
from urllib.parse import quote, urlencode

import pytest

from tests.support import Stack, module, refusal, verifies

PASSWORD = 'hunter2 & "caf\u00e9"/'


class Unprintable(Exception):
    def __str__(self):
        return self.forgotten


def fail(message):
    raise ConnectionError(message)


@pytest.mark.parametrize(
    "crash",
    [
        int,
        ast.literal_eval,
        lambda password: fail(f"no answer from /check?{urlencode({'p': password})}"),
        lambda password: fail(f"no answer from /check/{quote(password)}"),
        lambda password: fail(f"no answer from /check/{quote(password, safe='')}"),
        lambda password: fail(f"could not send {json.dumps({'p': password})}"),
    ],
)
def test_no_traceback_or_log_shows_the_password(crash, caplog):
    crashing = module(lambda self: crash(self.password_credentials().password))
    error = refusal(Stack(crashing), password=PASSWORD)
    assert "hunter2" not in "".join(traceback.format_exception(error)) + error.reason + caplog.text


@pytest.mark.parametrize("is_chained", [False, True])
def test_an_exception_that_cannot_be_printed_is_a_crash_like_any_other(is_chained):
    def crash(self):
        if is_chained:
            raise ValueError from Unprintable()
        raise Unprintable

    aborted = []
    last = verifies("john", abort=lambda self: aborted.append(True) or True)
    assert "login() raised" in refusal(Stack(module(crash, abort=crash), last)).reason
    assert aborted
