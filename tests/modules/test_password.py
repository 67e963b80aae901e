import pytest

import loginmod
from tests.support import login

DIRECTORIES = {
    "people": {"type": "tests.support:People"},
    "roles": {"type": "tests.support:People", "group": "/editors", "password": "other"},
}
STACKED = {"module": "password", "options": {"directory": "roles", "password_stacking": True}}


def test_the_password_comes_from_one_directory_and_groups_from_both(stack):
    security = stack("password", STACKED, directories=DIRECTORIES)
    identity = login(security)
    assert (identity.roles, identity.directory) == ({"staff", "editors"}, "people")
    assert security.directory("roles").checks == 0


def test_a_stacked_directory_need_not_know_the_user(stack):
    security = stack("password", STACKED, directories=DIRECTORIES)
    security.directory("roles").groups.clear()
    assert login(security).roles == {"staff"}


def test_a_claimed_name_and_password_are_not_stacked_on(stack):
    security = stack("init-shared-state", STACKED, directories=DIRECTORIES)
    with pytest.raises(loginmod.BadCredentialsError):
        login(security, password="anything")
    assert login(security, password="other").roles == {"editors"}


def test_a_trusted_user_is_stacked_on(stack):
    security = stack("trusted", STACKED, directories=DIRECTORIES)
    context = loginmod.LoginContext(security, "main", loginmod.TrustedCredentials("john"))
    assert context.login().identity.roles == {"staff", "editors"}
