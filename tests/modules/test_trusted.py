import pytest

import loginmod
from tests.support import login


def trust(security, name):
    return loginmod.LoginContext(security, "main", loginmod.TrustedCredentials(name)).login()


def test_the_account_must_exist_and_be_enabled(stack):
    security = stack("trusted")
    assert trust(security, "JOHN").identity.user_id == "john"
    with pytest.raises(loginmod.BadCredentialsError):
        trust(security, "nobody")
    with pytest.raises(loginmod.AccountDisabledError):
        trust(security, "disabled")


def test_a_typed_name_never_reaches_it(stack):
    with pytest.raises(loginmod.UnsupportedCredentialsError):
        login(stack("trusted"))
    security = stack({"module": "trusted", "flag": "sufficient"}, "password")
    with pytest.raises(loginmod.BadCredentialsError):
        login(security, password="wrong")
    with pytest.raises(loginmod.BadCredentialsError):
        loginmod.LoginContext(security, "main", callback_handler=lambda _: "john").login()
