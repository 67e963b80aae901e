import pytest

import loginmod
from loginmod.accounts.registry import MAX_LOGINS
from loginmod.contracts.store import digest
from tests.support import context, in_parallel, login

SINGLE = {"module": "identity-registering", "options": {"single_login": "yes", "lifetime": 100}}


def test_alone_it_authenticates_registers_and_gives_principals(stack):
    security = stack("identity-registering")
    subject = context(security).login()
    assert subject.principals == {loginmod.UserPrincipal("john"), loginmod.RolePrincipal("staff")}
    assert security.registry("main").get("john") == subject.identity
    with pytest.raises(loginmod.BadCredentialsError):
        login(security, password="wrong")


def test_a_user_stays_registered_until_the_last_logout_from_any_context(stack):
    security = stack("identity-registering")
    for subject in [context(security).login() for _ in range(2)]:
        assert security.registry("main").get("john")
        loginmod.LoginContext(security, "main", subject=subject).logout()
        assert subject == loginmod.Subject()
    assert security.registry("main").get("john") is None


def test_single_login_has_one_winner_whom_the_losers_do_not_unregister(stack):
    security = stack(SINGLE)
    results = in_parallel(lambda name: context(security, name).login(), ["john", "JOHN"] * 16)
    (winner,) = [r for r in results if not isinstance(r, loginmod.AlreadyLoggedInError)]
    assert security.registry("main").get("john") == winner.identity
    loginmod.LoginContext(security, "main", subject=winner).logout()
    assert login(security)


def test_a_login_that_nobody_ends_lapses_and_its_late_logout_frees_nothing(stack, clock):
    security = stack(SINGLE)
    forgotten = context(security)
    forgotten.login()
    clock(101)
    login(security)
    forgotten.logout()
    with pytest.raises(loginmod.AlreadyLoggedInError):
        login(security)


def test_logins_without_logouts_do_not_grow_the_record_for_ever(stack):
    security = stack("identity-registering")
    for _ in range(MAX_LOGINS + 5):
        login(security)
    assert len(security.store.get("identity", digest("main", "john")).data["logins"]) == MAX_LOGINS
