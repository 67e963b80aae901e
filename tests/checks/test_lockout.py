import urllib.error
from collections import Counter

import pytest

import loginmod
from loginmod import Client
from tests.support import in_parallel, outcome, people, typed

BAD, LOCKED = "BadCredentialsError", "AccountLockedError"


def attempt(manager, user="john", password="wrong", ip="192.0.2.1"):
    return outcome(manager.login, typed(user, password), Client(ip))


def limits(**options):
    return [{"check": "brute-force", "options": options}]


@pytest.mark.parametrize("user", ["john", "nobody"])
def test_five_failures_lock_a_pair_for_a_minute_that_does_not_grow(manage, clock, user):
    manager = manage()
    spellings = [user, user.upper(), f" {user} ", user.replace("o", "ｏ"), user.replace("o", "ó")]
    assert [attempt(manager, name) for name in spellings] == [BAD] * 5
    clock(50)
    with pytest.raises(loginmod.AccountLockedError) as caught:
        manager.login(typed(user), Client("192.0.2.1"))
    assert 0 < caught.value.retry_after <= 10
    assert attempt(manager, user, ip="192.0.2.2") == attempt(manager, "mary") == BAD
    clock(11)
    assert attempt(manager, user) == BAD


def test_a_success_clears_only_its_own_failures(manage):
    manager = manage(directories=people(jóhn=[]))
    for _ in range(2):
        assert [attempt(manager) for _ in range(4)] == [BAD] * 4
        assert attempt(manager, password="secret") == "ok"
    assert [attempt(manager) for _ in range(4)] == [BAD] * 4
    assert attempt(manager, "jóhn", "secret") == "ok"
    assert [attempt(manager), attempt(manager)] == [BAD, LOCKED]


def test_of_fifty_parallel_guesses_five_reach_the_stack(manage, store_options):
    manager = manage(store=store_options)
    assert Counter(in_parallel(lambda _: attempt(manager), range(50))) == {BAD: 5, LOCKED: 45}
    assert manager.security.directory("people").checks == 5


def test_fifty_parallel_right_logins_all_succeed(manage, store_options):
    # On a busy machine, a thread can wait longer than the default for a pooled connection.
    patience = {"timeout": 30} if store_options else {}
    manager = manage("password", "identity-registering", store=store_options | patience)
    assert in_parallel(lambda _: attempt(manager, password="secret"), range(50)) == ["ok"] * 50


def test_an_outage_counts_against_nobody(manage):
    manager = manage()
    manager.security.directory("people").down = True
    assert {attempt(manager) for _ in range(10)} == {"DirectoryUnavailableError"}
    manager.security.directory("people").down = False
    assert attempt(manager, password="secret") == "ok"


def test_an_outage_does_not_give_free_guesses_at_another_directory(manage):
    directories = people() | {"down": {"type": "tests.support:People", "down": True}}
    modules = [
        {"module": "password", "flag": "sufficient", "options": {"directory": name}}
        for name in directories
    ]
    manager = manage(*modules, directories=directories)
    assert [attempt(manager) for _ in range(6)] == ["DirectoryUnavailableError"] * 5 + [LOCKED]


def test_the_wider_limits(manage):
    manager = manage(checks=limits(per_user={"max_failures": 3}, per_address={"max_failures": 4}))
    assert [attempt(manager, ip=f"192.0.2.{n}") for n in range(4)] == [BAD] * 3 + [LOCKED]
    spray = [attempt(manager, f"user{n}", ip=f"2001:db8::{n}") for n in range(5)]
    assert spray == [BAD] * 4 + [LOCKED]
    assert attempt(manager, "user0", ip="2001:db8:1::1") == BAD


def test_unlock(manage, store_options):
    manager = manage(checks=limits(max_failures=1), store=store_options)
    pairs = [(user, f"192.0.2.{n}") for user in ("john", "mary") for n in (1, 2)]
    for user, ip in pairs:
        attempt(manager, user, ip=ip)
    assert manager.unlock("JOHN", "192.0.2.1") == 1
    assert attempt(manager, password="secret") == "ok"
    assert attempt(manager, password="secret", ip="192.0.2.2") == LOCKED
    assert [manager.unlock(ip="192.0.2.2"), manager.unlock("mary"), manager.unlock("mary")] == [
        2,
        1,
        0,
    ]


def test_a_flood_of_names_evicts_no_lock_and_no_session(manage):
    manager = manage(store={"max_records": 20})
    session = manager.login(typed())
    assert [attempt(manager) for _ in range(6)][-1] == LOCKED
    assert {attempt(manager, f"user{n}") for n in range(200)} == {BAD}
    assert len(manager.security.store.keys("lockout")) == 20
    assert attempt(manager, password="secret") == LOCKED
    assert manager.session(session.id)


def test_it_can_be_switched_off(manage):
    manager = manage(checks=[{"check": "brute-force", "enabled": False}])
    assert {attempt(manager) for _ in range(10)} == {BAD}


class AsksAWebService(loginmod.LoginModule):
    def login(self):
        refused = urllib.error.HTTPError("https://sso.example.org", 401, "No", {}, None)
        refused.close()
        if self.options["how"] == "lets it through":
            raise refused
        raise loginmod.BadCredentialsError from refused


@pytest.mark.parametrize("how", ["lets it through", "wraps it"])
def test_a_web_services_401_is_no_outage(manage, how):
    manager = manage({"module": f"{__name__}:AsksAWebService", "options": {"how": how}})
    assert [outcome(manager.login, typed()) for _ in range(6)][-1] == "AccountLockedError"


def test_a_lone_attempt_reads_its_counter_only_if_there_is_one(manage, monkeypatch):
    monkeypatch.setattr("loginmod.checks.counters._in_use", set())
    manager, kinds = manage(store={"url": "sqlite:///state.db"}), []
    read = manager.security.store.read
    monkeypatch.setattr(
        manager.security.store, "read", lambda kind, key: kinds.append(kind) or read(kind, key)
    )
    assert [attempt(manager), attempt(manager, password="secret")] == [BAD, "ok"]
    assert kinds.count("lockout") == 1
