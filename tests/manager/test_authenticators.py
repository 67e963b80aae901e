import pytest

import loginmod
from loginmod.accounts.secret_keys import new_key
from loginmod.manager.authenticators import Authenticators
from loginmod.manager.realm import realm_of
from tests.modules.test_totp_enrolment import BAD, DENIED, totp
from tests.support import code, enrol, outcome, people, typed

KEY = new_key()


@pytest.fixture
def node(manage):
    def node():
        manager = manage(
            "password",
            "remember-me",
            totp(enroll=False, allow_unenrolled=True, keys=KEY),
            directories=people(mary=["/customers"]),
            store={"url": "sqlite:///state.db"},
            substitution=[{"who": "Everyone", "may_become": "Everyone"}],
        )
        return manager, Authenticators(realm_of(manager.security, "main"))

    return node


def test_a_user_adds_and_removes_an_app(node):
    (manager, apps), (other, elsewhere), heard = node(), node(), []
    manager.add_listener(heard.append, loginmod.events.FactorEvent)
    session = manager.login(typed())
    secret = elsewhere.begin(other.session(session.id), "one").secret
    store = manager.security.store
    (key,) = store.keys("kept-enrolment-v1")
    assert secret not in store.read("kept-enrolment-v1", key)
    assert outcome(apps.confirm, session, "one", "1") == BAD
    assert (apps.begin(session, "one").secret, apps.is_enrolled(session)) == (secret, False)
    old = apps.confirm(session, "one", code(secret))
    assert apps.is_enrolled(session)
    assert manager.login(typed(code=old[0]))
    assert apps.recovery_codes_left(session) == 9
    new = apps.new_recovery_codes(session)
    assert [outcome(manager.login, typed(code=each)) for each in (old[1], new[1])] == [BAD, "ok"]
    apps.remove(session)
    assert (apps.is_enrolled(session), apps.recovery_codes_left(session)) == (False, 0)
    assert outcome(apps.confirm, session, "one", code(secret)) == "SessionEndedError"
    assert [(type(each).__name__, each.factor) for each in heard] == [
        ("FactorAdded", "totp"),
        ("FactorAdded", "recovery-codes"),
        ("FactorRemoved", "totp"),
    ]


def test_a_begun_enrolment_is_one_browsers_and_expires_and_overwrites_nothing(node, clock):
    manager, apps = node()
    first, second = manager.login(typed()), manager.login(typed())
    secret = apps.begin(first, "one").secret
    assert outcome(apps.confirm, second, "two", code(secret)) == "SessionEndedError"
    clock(3601)
    assert outcome(apps.confirm, first, "one", code(secret)) == "SessionEndedError"
    secret, other = apps.begin(first, "one").secret, enrol(manager.security)
    assert outcome(apps.confirm, first, "one", code(secret)) == DENIED
    assert manager.login(typed(code=code(other)))


def test_a_remembered_or_acting_session_changes_nothing(node):
    manager, apps = node()
    own = manager.login(typed(), remember=True)
    remembered = manager.login(loginmod.RememberMeCredentials(own.remember_token))
    sessions = remembered, manager.substitute_user(own, "mary")
    for session in sessions:
        assert (
            outcome(apps.begin, session, "one")
            == outcome(apps.confirm, session, "one", "1")
            == DENIED
        )
    for session in sessions:
        enrol(manager.security, session.identity.user_id)
        assert outcome(apps.remove, session) == outcome(apps.new_recovery_codes, session) == DENIED
        assert apps.is_enrolled(session)
