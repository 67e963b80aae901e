import gzip

import pytest

import loginmod
from loginmod import AccountDisabledError, BadCredentialsError, DirectoryUnavailableError
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.engine.flags import Flag
from tests.support import DATA, Stack, context, module, raises


class Scripted(loginmod.LoginModule):
    ran = False

    def note(self, letter):
        self.script, position, calls = self.options
        calls.append(f"{letter}{position}")
        return calls[-1]

    def login(self):
        call, self.ran = self.note("L"), True
        if self.script == "fail":
            raise loginmod.LoginError(call)
        return self.script != "ignore"

    def commit(self):
        call = self.note("C")
        if self.ran and self.script == "veto":
            raise loginmod.LoginError(call)
        return self.ran and self.script == "pass"

    def abort(self):
        return bool(self.note("A"))

    def logout(self):
        return bool(self.note("O"))


def replay(words):
    calls, stack = [], Stack()
    pairs = enumerate(word.split(":") for word in words.split())
    entries = (Entry("m", Scripted, (script, n, calls), Flag(flag)) for n, (flag, script) in pairs)
    stack._only = Domain("main", tuple(entries))
    attempt = context(stack)
    try:
        attempt.login()
        attempt.logout()
        outcome = "ok"
    except loginmod.LoginError as error:
        outcome = "all-ignored" if "ignored" in str(error) else str(error)
    letters = {"login": "L", "commit": "C", "abort": "A", "logout": "O"}
    assert [f"{letters[call.phase]}{call.position}" for call in attempt.trace] == calls
    return [words, outcome, " ".join(calls)]


def test_every_stack_of_up_to_four_modules_runs_as_in_the_jdk():
    with gzip.open(DATA / "jdk17-outcomes.tsv.gz", "rt") as file:
        rows = [line.rstrip("\n").split("\t") for line in file]
    assert len(rows) == 69_904
    assert [row for row in rows if replay(row[0]) != row] == []


@pytest.mark.parametrize("flag", ["required", "sufficient", "optional"])
@pytest.mark.parametrize("telling", [DirectoryUnavailableError, AccountDisabledError])
@pytest.mark.parametrize("order", [1, -1])
def test_a_wrong_password_gives_way_to_a_telling_error(flag, telling, order):
    modules = [
        (flag, module(raises(BadCredentialsError()))),
        ("optional", module(raises(telling()))),
    ]
    with pytest.raises(telling):
        context(Stack(*modules[::order])).login()


def test_other_errors_keep_their_place():
    stack = Stack(
        module(raises(loginmod.AccessDeniedError())), module(raises(DirectoryUnavailableError()))
    )
    with pytest.raises(loginmod.AccessDeniedError):
        context(stack).login()


def test_a_helper_that_misses_the_identity_does_not_hide_why():
    needs_user = module(lambda self: bool(self.verified_identity()), proves_identity=False)
    stack = Stack(
        ("optional", module(raises(BadCredentialsError()))),
        ("optional", module(raises(DirectoryUnavailableError()))),
        needs_user,
    )
    with pytest.raises(DirectoryUnavailableError):
        context(stack).login()
