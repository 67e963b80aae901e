"""A directory that is slow or down holds up few requests, and no thread for long."""

import threading

import pytest

import loginmod
from loginmod.sessions import back_off
from tests.servers.ldap import OpenLDAP, person
from tests.servers.process import wait_for
from tests.support import People, in_parallel, people, typed

USERS = [f"user{n}" for n in range(20)]


def rechecks():
    return [each for each in threading.enumerate() if each.name == "loginmod-recheck"]


def finish_rechecks():
    wait_for(lambda: not rechecks(), "the rechecks to finish")


@pytest.fixture
def crowd(manage, clock):
    """A manager whose users all have a session that is due, as `.ids`. Look-ups are `.asked`."""
    finish_rechecks()
    manager = manage(directories=people(**{n: ["/staff"] for n in USERS}))
    manager.ids = [manager.login(typed(name)).id for name in USERS]
    directory = manager.directory = manager.security.directory("people")
    manager.asked, manager.answers, manager.broken = [], threading.Event(), set()
    manager.answers.set()

    def find_user(name):
        manager.asked.append(name)
        manager.answers.wait()
        if directory.down or name in manager.broken:
            raise ConnectionRefusedError
        return People.find_user(directory, name)

    directory.find_user = find_user
    clock(301)
    yield manager
    manager.answers.set()
    finish_rechecks()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(back_off, "MAX_WAIT", 0.05)


def test_a_silent_directory_gets_a_few_threads_and_no_request_waits_for_it(crowd, impatient):
    crowd.answers.clear()
    for _ in range(3):
        assert all(in_parallel(crowd.session, crowd.ids))
    assert len(rechecks()) == len(crowd.asked) == back_off.MAX_RUNNING


def test_those_requests_cost_the_store_no_more_than_others(crowd, impatient, monkeypatch):
    crowd.answers.clear()
    assert all(map(crowd.session, crowd.ids))
    store, calls = crowd.security.store, []
    for name in ("read", "swap"):
        method = getattr(store, name)
        monkeypatch.setattr(store, name, lambda *a, m=method: calls.append(a[0]) or m(*a))
    assert all(map(crowd.session, crowd.ids))
    assert len([kind for kind in calls if kind.startswith("session")]) == len(USERS)
    assert "recheck" not in calls


def test_an_answer_that_comes_late_ends_the_session_at_its_next_request(crowd, impatient):
    crowd.answers.clear()
    del crowd.directory.groups["user0"]
    assert crowd.session(crowd.ids[0])
    crowd.answers.set()
    finish_rechecks()
    assert crowd.session(crowd.ids[0]) is None
    assert crowd.asked == ["user0"]


def test_a_late_answer_is_not_kept_beyond_the_interval(crowd, impatient, clock):
    crowd.answers.clear()
    assert crowd.session(crowd.ids[0])
    crowd.answers.set()
    finish_rechecks()
    del crowd.directory.groups["user0"]
    clock(301)
    crowd.session(crowd.ids[0])
    finish_rechecks()
    assert crowd.session(crowd.ids[0]) is None


def test_one_failure_pauses_the_whole_directory(crowd, clock):
    crowd.directory.down = True
    assert all(map(crowd.session, crowd.ids))
    assert crowd.asked == ["user0"]
    crowd.directory.down = False
    crowd.directory.groups.clear()
    clock(16)
    assert not any(map(crowd.session, crowd.ids))


def test_an_account_that_always_fails_does_not_shield_the_others(crowd, clock):
    crowd.broken = {"user0", "user1"}
    del crowd.directory.groups["user2"]
    for _ in range(3):
        found = [crowd.session(each) for each in crowd.ids[:3]]
        clock(16)
    assert list(map(bool, found)) == [True, True, False]


def test_the_stores_outage_during_a_recheck_is_reported_once(crowd, monkeypatch):
    store, read = crowd.security.store, crowd.security.store.read

    def fails_for_rechecks(kind, key):
        if kind == "recheck":
            raise loginmod.StoreUnavailableError
        return read(kind, key)

    with monkeypatch.context() as patch, pytest.raises(loginmod.StoreUnavailableError):  # noqa: PT012
        patch.setattr(store, "read", fails_for_rechecks)
        crowd.session(crowd.ids[0])
    assert crowd.session(crowd.ids[0])


def test_a_frozen_ldap_server_is_waited_for_by_one_login_at_a_time(manage):
    with OpenLDAP([*map(person, USERS)]) as slapd:
        manager = manage(directories={"company": slapd.options(timeout=1, pool_size=20)})
        manager.login(typed("user0"))
        with slapd.frozen():
            in_parallel(manager.login, [typed("user0")])
            reasons = [error.reason for error in in_parallel(manager.login, map(typed, USERS[:8]))]
        assert sum("another call is waiting" in reason for reason in reasons) == 7
        assert [manager.login(typed(name)).identity.user_id for name in USERS] == USERS
