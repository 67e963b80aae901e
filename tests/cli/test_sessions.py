import pytest

import loginmod
from tests.support import code, typed


@pytest.fixture
def manager(run):
    run("init")
    run("users add john --password-stdin", "secret\n")
    with loginmod.load("security.yaml") as security:
        yield loginmod.AuthenticationManager(security, "main")


def test_list_and_revoke(run, manager):
    first, second, _ = (manager.login(typed(), loginmod.Client("192.0.2.7")) for _ in range(3))
    listed = run("sessions list")
    assert [text in listed for text in (first.key[:12], "192.0.2.7", first.id)] == [
        True,
        True,
        False,
    ]
    assert run("sessions list nobody --json") == {"sessions": []}
    run("sessions revoke", code=2)
    assert run(f"sessions revoke --key {first.key[:12]} --json") == {"revoked": 1}
    assert manager.session(second.id)
    assert run("sessions revoke JOHN --json") == {"revoked": 2}


def test_disabling_ends_the_applications_sessions(run, manager):
    session = manager.login(typed())
    run("users disable john")
    assert manager.session(session.id) is None


def test_unlock(run, manager):
    for _ in range(5):
        run("login john --password-stdin --ip 192.0.2.7", "wrong", 1)
    assert "locked" in run("login john --password-stdin --ip 192.0.2.7", "secret", 1)
    run("unlock", code=2)
    assert run("unlock john --json") == {"unlocked": 1}
    run("login john --password-stdin --ip 192.0.2.7", "secret")


def test_the_memory_store_is_out_of_reach(run, stack):
    stack("password", directories={"own": {"type": "sql", "url": "sqlite:///users.db"}})
    assert "set store.url" in run("sessions list", code=2)
    run("users add john --no-password")
    assert "set store.url" in run("users disable john")


def test_enrolling_a_second_factor(run, stack, clock):
    stack("password", "totp", directories={"own": {"type": "sql", "url": "sqlite:///users.db"}})
    run("users add John --password-stdin", "secret")
    run("totp enroll nobody", code=1)
    enrolled = run("totp enroll JOHN --json")
    assert enrolled["uri"].startswith("otpauth://totp/loginmod:John?secret=")
    assert "--replace" in run("totp enroll john", code=1)
    assert "code is needed" in run("login john --password-stdin", "secret", 1)
    run("login john --password-stdin", f"secret\n{code(enrolled['secret'])}\n")
    clock(30)
    run("login john", f"secret\n{code(enrolled['secret'])}\n")
    run("users remove john")
    assert "not enrolled" in run("totp remove john", code=1)
