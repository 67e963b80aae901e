import pytest

import loginmod
from tests.support import logouts, outcome, people, typed

USERS = people(mary=["/customers"], boss=["/customers", "/admins"], root=["/customers"], ann=[])
RULE = {"who": "*:/staff", "may_become": "*:/customers", "never": "*:/admins"}


@pytest.fixture
def manager(manage, tmp_path):
    mapping = {"module": "role-mapping", "options": {"mapping": {"customers": "buyers"}}}
    modules = "password", mapping, logouts(tmp_path / "out")
    permissions = {"super_user": "root"}
    return manage(*modules, directories=USERS, substitution=[RULE], permissions=permissions)


def test_the_session_keeps_the_real_user_and_can_return(manager, tmp_path):
    heard = []
    manager.add_listener(
        lambda e: heard.append(e.identity.user_id), loginmod.events.UserSubstituted
    )
    session = manager.login(typed())
    manager.substitute_user(session, "MARY")
    for each in (session, manager.session(session.id)):
        assert (each.real_identity.user_id, each.identity.user_id) == ("john", "mary")
        assert each.identity.roles == {"customers", "buyers"}
    manager.end_substitution(session)
    assert manager.session(session.id).identity.user_id == "john"
    assert heard == ["mary", "john"]
    manager.logout(manager.substitute_user(session, "mary"))
    assert (tmp_path / "out").read_text() == "john\n"
    assert outcome(manager.substitute_user, session, "mary") == "SessionEndedError"


@pytest.mark.parametrize(
    ("who", "whom"),
    [("john", "boss"), ("john", "root"), ("john", "ann"), ("john", "nobody"), ("ann", "mary")],
)
def test_what_no_rule_allows_is_refused(manager, who, whom):
    session = manager.login(typed(who))
    assert outcome(manager.substitute_user, session, whom) == "AccessDeniedError"
    assert not manager.session(session.id).substituted


def test_a_disabled_user_cannot_be_become(manager):
    session = manager.login(typed())
    assert outcome(manager.substitute_user, session, "disabled") == "AccountDisabledError"


def test_rights_do_not_chain(manage):
    rules = [RULE, {"who": "*:/customers", "may_become": "Everyone"}]
    manager = manage(directories=USERS, substitution=rules)
    session = manager.substitute_user(manager.login(typed()), "mary")
    assert outcome(manager.substitute_user, session, "boss") == "AccessDeniedError"
