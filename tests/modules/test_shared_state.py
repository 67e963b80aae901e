import contextlib

import pytest

import loginmod
from tests.support import login

seen = []


class Spy(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        seen.append((self.shared_state, dict(self.shared_state), repr(self.shared_state)))
        return True


@pytest.mark.parametrize("password", ["secret", "wrong"])
def test_the_password_is_shared_under_the_jaas_key_until_the_login_ends(stack, password):
    with contextlib.suppress(loginmod.BadCredentialsError):
        login(stack("init-shared-state", f"{__name__}:Spy", "shared-state"), password=password)
    after, during, shown = seen.pop()
    name = {"javax.security.auth.login.name": "john"}
    assert during == name | {"javax.security.auth.login.password": password}
    assert after == name
    assert password not in shown


def test_sharing_alone_logs_nobody_in(stack):
    with pytest.raises(loginmod.LoginError, match="only helpers"):
        login(stack("init-shared-state"))


def test_shared_state_says_what_it_misses(stack):
    with pytest.raises(loginmod.LoginError, match="put init-shared-state before"):
        login(stack("shared-state", "init-shared-state"))
