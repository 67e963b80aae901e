import contextlib

import attrs
import pytest

import loginmod
from tests.support import login


class OwnCheck(loginmod.LoginModule):
    @attrs.frozen
    class Options:
        directory: loginmod.Directory
        suffix: str = ""

    def login(self):
        given = self.credentials
        self.options.directory.authenticate(given.username, given.password + self.options.suffix)
        return True


OWN_CHECK = f"{__name__}:OwnCheck"


@pytest.mark.parametrize("password", ["secret", "wrong"])
def test_a_directory_checks_one_password_per_login(stack, password):
    security = stack(
        "password", "init-shared-state", "shared-state", OWN_CHECK, "identity-registering"
    )
    for logins in (1, 2):
        with contextlib.suppress(loginmod.BadCredentialsError):
            login(security, password=password)
        assert security.directory("people").checks == logins


def test_a_second_guess_is_refused_unchecked(stack):
    second = {"module": OWN_CHECK, "flag": "sufficient", "options": {"suffix": "t"}}
    security = stack({"module": "password", "flag": "sufficient"}, second)
    with pytest.raises(loginmod.BadCredentialsError):
        login(security, password="secre")
    assert security.directory("people").checks == 1


@pytest.mark.parametrize("bad", ["", None, b"x", "a\0", "\ud800", "x" * 1025])
def test_an_unusable_name_or_password_never_reaches_the_directory(stack, bad):
    security = stack("password")
    for pair in [(bad, "secret"), ("john", bad), ("  ", "secret"), ("j" * 257, "secret")]:
        with pytest.raises(loginmod.BadCredentialsError):
            login(security, *pair)
    assert security.directory("people").checks == 0


def test_names_are_trimmed_and_passwords_are_not(stack):
    security = stack("password")
    identity = login(security, " John ")
    assert (identity.user_id, identity.directory) == ("john", "people")
    with pytest.raises(loginmod.BadCredentialsError):
        login(security, password="secret ")


def test_a_network_error_in_a_users_own_directory_is_an_outage(stack):
    security = stack("password", directories={"x": {"type": "tests.support:People", "down": True}})
    with pytest.raises(loginmod.DirectoryUnavailableError, match="nobody is listening"):
        login(security)
