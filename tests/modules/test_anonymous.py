import pytest

from loginmod import AnonymousCredentials
from tests.support import in_parallel, outcome, typed


def test_all_share_one_session_that_nobody_can_change_or_end(manage):
    manager = manage("password", "anonymous")
    (session,) = set(in_parallel(manager.login, [AnonymousCredentials()] * 8))
    assert (session.anonymous, session.identity.roles) == (True, {"guests"})
    manager.logout(session)
    assert manager.session(session.id) is session
    assert manager.sessions() == []
    with pytest.raises(TypeError, match="share"):
        session.attributes["basket"] = 1


def test_a_wrong_password_does_not_become_a_guest(manage):
    manager = manage({"module": "password", "flag": "optional"}, "anonymous")
    assert outcome(manager.login, typed(password="wrong")) == "BadCredentialsError"
