"""An option of the type `Users`, and the kit's scenes for it and for a redirect."""

import contextlib

import attrs
import pytest

import loginmod
from loginmod.testing import ContractError, check_module
from tests.elsewhere import PROMPT, PUSH, Prompt
from tests.own_modules import Helper
from tests.passwords import LOCAL
from tests.support import people, typed


class Careful(Helper):
    @attrs.frozen
    class Options:
        users: loginmod.Users

    def login(self):
        if "john" in self.options.users and not self.options.users.get("john").enabled:
            raise loginmod.AccountDisabledError
        return True

    def add(self):
        with contextlib.suppress(LookupError):
            return self.options.users.add("john", None)

    def after_success(self):
        self.add()


class NeverLooks(Careful):
    def login(self):
        return True


class AddsInLogin(Careful):
    added = None

    def login(self):
        self.added = self.add()
        return super().login()


class RemovesInAbort(AddsInLogin):
    def abort(self):
        if self.added:
            self.options.users.remove("john")
        return True


class TrustsWhatItSaw(Careful):
    def login(self):
        self.is_new = "john" not in self.options.users
        return super().login()

    def before_success(self):
        if self.is_new:
            self.options.users.add("john", None)


class OnlyReads(Careful):
    def login(self):
        return self.options.users.get("john").enabled


@pytest.mark.parametrize("module", [Careful, OnlyReads])
def test_a_sound_module_passes(module):
    check_module(module)


@pytest.mark.parametrize(
    ("module", "fault"),
    [
        (NeverLooks, "the local account is disabled: the user was let in"),
        (AddsInLogin, "it left the users changed"),
        (RemovesInAbort, r"abort\(\) removed the account that the other login uses"),
        (TrustsWhatItSaw, "two first logins at once: a login was refused"),
    ],
)
def test_each_usual_mistake_is_found(module, fault):
    with pytest.raises(ContractError, match=fault):
        check_module(module)


def test_the_option_names_one_of_loginmods_own_directories(manage):
    def entry(**options):
        return {"module": f"{__name__}:Careful", "options": options}

    two = {"second": {"type": "sql", "url": "sqlite:///second.db"}, **LOCAL, **people()}
    login = {"module": "password", "options": {"directory": "people"}}
    for directories, options in ((people() | LOCAL, {}), (two, {"users": "local"})):
        manager = manage(login, entry(**options), directories=directories)
        manager.login(typed())
        manager.security.users("local").remove("john")
    for options, problem in (({}, "'users' is missing"), ({"users": "people"}, "own schema")):
        with pytest.raises(loginmod.ConfigError, match=problem):
            manage(login, entry(**options), directories=two)


def test_a_module_that_waits_passes(phone):
    phone.answer = lambda: "pending" if phone.polls % 2 else "approved"
    check_module(PUSH, callback_handler=print)


class Credulous(Prompt):
    def verify(self, user):
        return "code" in self.redirect(f"https://other.test/?user=john&back={self.return_url}")


def test_a_module_must_verify_the_return(phone):
    def browser(link):
        return phone.approve_at(link.value) if link.value else None

    check_module(PROMPT, callback_handler=browser)
    with pytest.raises(ContractError, match="a return that the other site did not send"):
        check_module(Credulous, callback_handler=browser)
