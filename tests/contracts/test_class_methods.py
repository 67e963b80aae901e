"""The class methods that loginmod calls outside a login, as a hurried author writes them."""

import pytest

import loginmod


class Helper(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        return True


class NoDecorator(Helper):
    def on_user_revoked(self, options, domain, user):
        pass


class TooFewArguments(Helper):
    @classmethod
    def forget_user(cls, user):
        pass


class Static(Helper):
    @staticmethod
    def unlock_user(options, username, unused=None):
        pass


def configuration(module, edition=2):
    local = {"type": "sql", "url": "sqlite://"}
    domains = {"main": {"modules": ["password", {"module": module}]}}
    return {"edition": edition, "directories": {"local": local}, "domains": domains}


@pytest.mark.parametrize(("edition", "severity"), [(1, "note"), (2, "warning")])
@pytest.mark.parametrize(
    ("module", "fix"),
    [
        (NoDecorator, "on_user_revoked(cls, options, domain, user)"),
        (TooFewArguments, "forget_user(cls, options, user)"),
    ],
)
def test_check_finds_a_hook_that_cannot_be_called(module, fix, edition, severity):
    (found,) = loginmod.check(configuration(module, edition)).findings
    assert (found.id, found.severity, fix in found.fix) == ("uncallable-hook", severity, True)


def test_any_signature_that_works_is_accepted():
    assert loginmod.check(configuration(Static)).findings == []
