"""The logins in `tests/data/paused-*-phases.json`: one paused at each place where a login can.

The samples name the classes of this file, so do not move or rename them.
"""

from typing import ClassVar, NamedTuple

import loginmod
from loginmod.authoring import Network
from tests.groups import Factor, OtherFactor, entry, player, verifier
from tests.own_modules import Helper, own
from tests.passwords import AGEING, CHANGING, LOCAL, OTHER, twice

OFFICE = loginmod.Client("192.0.2.7")
NEVER = {"when": {"user": "Nobody"}}


def here(name, flag="required"):
    return {"module": f"{__name__}:{name}", "flag": flag}


def values():
    """An instance of each kind of our classes that a module is likely to keep."""
    user = loginmod.Identity("john", ["manager:/a"], ["b"], {"mail": "j@example.org"}, "local")
    return [
        *(user, OFFICE, Network.parse("192.0.2.0/24"), loginmod.Secret("hush")),
        *(loginmod.UserPrincipal("john"), loginmod.RolePrincipal("b"), loginmod.Subject(user)),
        *(loginmod.ChoiceCallback("Team", ["red"]), loginmod.DisplayCallback("Read", "this")),
        *(loginmod.TrustedCredentials("john"), loginmod.Record({"a": 1}, 2.0)),
        loginmod.LoginRequest("main", "password", "john", OFFICE, "1"),
        loginmod.Call("password", 0, "required", "login", "passed", "", 0.5),
    ]


class KeepsOurValues(Helper):
    def login(self):
        self.kept = values()
        self.subject.principals.add(loginmod.Principal("kept"))
        return True

    def commit(self):
        assert self.kept == values()
        assert loginmod.Principal("kept") in self.subject.principals
        return True


class IsDisabled(loginmod.LoginModule):
    def login(self):
        raise loginmod.AccountDisabledError

    def commit(self):
        # The engine must know that login() failed, and undo this.
        self.shared_state.identity = self.verified_identity().adding(roles=["unearned"])
        return True


class AsksTwice(Helper):
    """Adds a role before its first question, and only once."""

    has_begun = False

    def login(self):
        if not self.has_begun:
            self.has_begun = True
            self.shared_state.identity = self.verified_identity().adding(roles=["early"])
        for title, right in (("First", "1"), ("Second", "2")):
            if self.challenge(title, pin=loginmod.CodeCallback())["pin"] != right:
                raise loginmod.BadCredentialsError
        return True


class AsksLast(Helper):
    def login(self):
        return True

    def commit(self):
        self.shared_state.identity = self.verified_identity().adding(roles=["committed"])
        return True

    def before_success(self):
        self.challenge("Welcome", agree=loginmod.ConfirmationCallback("OK"))


class Pin(Helper):
    """A second factor that lets in users who have no PIN."""

    provides = ("second-factor",)
    pins: ClassVar = {}

    @classmethod
    def is_enrolled(cls, options, user):
        return user.user_id in cls.pins

    def login(self):
        if (pin := self.pins.get(self.verified_identity().user_id)) is None:
            return False
        return self.challenge("Your PIN", pin=loginmod.CodeCallback())["pin"] == pin


class Sample(NamedTuple):
    modules: list
    directories: dict | None
    #: The answers that were given before the sample was taken, and those that end the login.
    given: list
    last: dict
    roles: set
    #: The modules' calls that remain, as in "login2 commit0".
    calls: str


TERMS = {"team": "red", "nickname": "Jo", "agree": "yes"}
SAMPLES = {
    "in login": Sample(
        [
            *(here("IsDisabled", "optional"), "password", here("KeepsOurValues")),
            *(own("HurriedPin") | NEVER, here("AsksTwice"), own("Terms") | NEVER),
        ],
        None,
        [{"pin": "1"}, {"pin": "wrong"}],
        {"pin": "2"},
        {"staff", "early"},
        "login4 login5 commit0 commit1 commit2 commit4",
    ),
    "with a hash to upgrade": Sample(
        ["password", here("Pin"), own("Terms")],
        LOCAL,
        [],
        TERMS,
        set(),
        "login2 commit0 commit1 commit2",
    ),
    "in before_commit": Sample(
        [CHANGING, here("Pin")], AGEING, [], twice(), {"staff"}, "commit0 commit1 login0"
    ),
    "after a refused password": Sample(
        [CHANGING, here("Pin") | NEVER], AGEING, [twice(OTHER)], twice(), {"staff"}, "login0"
    ),
    "in before_success": Sample(
        ["password", here("AsksLast")], None, [], {"agree": "yes"}, {"staff", "committed"}, ""
    ),
}

#: The sample of this stack waits at "b", to which the user has switched from "a".
IN_GROUPS = [
    {"one_of": [verifier("first", "fail"), verifier("second")]},
    {
        "flag": "optional",
        "stack": [
            player("early"),
            {"one_of": [entry(Factor, "a"), entry(OtherFactor, "b")]},
            player("late", "fail"),
        ],
    },
]
