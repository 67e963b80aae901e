"""A directory that is slow or down holds up few requests, and no thread for long."""

import threading

import pytest

from loginmod.contracts.directory import HasServers
from loginmod.sessions import back_off
from tests.servers.ldap import OpenLDAP, person
from tests.servers.process import wait_for
from tests.support import People, in_parallel, people, typed

USERS = [f"user{n}" for n in range(20)]


class Remote(People, HasServers):
    """It is rechecked as LDAP and SQL are."""

    def probes(self):
        return {}


def rechecks():
    return [each for each in threading.enumerate() if each.name == "loginmod-recheck"]


def finish_rechecks():
    wait_for(lambda: not rechecks(), "the rechecks to finish")


@pytest.fixture
def crowd(manage, clock):
    """A manager whose users all have a session that is due, as `.ids`. Look-ups are `.asked`."""
    finish_rechecks()
    users = {name: ["/staff"] for name in USERS}
    manager = manage(directories={"people": {"type": f"{__name__}:Remote", "users": users}})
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


def test_those_requests_write_nothing(crowd, impatient, monkeypatch):
    crowd.answers.clear()
    assert all(map(crowd.session, crowd.ids))
    monkeypatch.setattr(crowd.security.store, "swap", pytest.fail)
    assert all(map(crowd.session, crowd.ids))
    monkeypatch.undo()


@pytest.mark.parametrize("stays_away", [0, 1000])
def test_a_late_answer_ends_the_session_at_its_next_request(crowd, impatient, clock, stays_away):
    crowd.answers.clear()
    del crowd.directory.groups["user0"]
    assert crowd.session(crowd.ids[0])
    crowd.answers.set()
    finish_rechecks()
    clock(stays_away)
    # That holds even though the directory is paused by now.
    crowd.directory.down = True
    assert crowd.session(crowd.ids[1])
    finish_rechecks()
    assert crowd.session(crowd.ids[0]) is None
    assert crowd.asked == ["user0", "user1"]


def test_look_ups_that_hang_for_ever_give_up_their_places(crowd, impatient, clock, caplog):
    crowd.answers.clear()
    assert all(map(crowd.session, crowd.ids))
    wait_for(lambda: len(crowd.asked) == back_off.MAX_RUNNING, "the look-ups to hang")
    crowd.directory.find_user = lambda name: None
    clock(31)
    wait_for(lambda: crowd.session(crowd.ids[0]) is None, "the session to end")
    assert "4 now hang" in caplog.text


def test_a_users_own_directory_is_asked_in_the_requests_thread_while_it_is_idle(manage, clock):
    manager = manage(directories=people(mary=["/staff"]))
    john, mary = (manager.login(typed(name)).id for name in ("john", "mary"))
    directory, threads = manager.security.directory("people"), {}

    def find_user(name):
        threads[name] = threading.current_thread()
        if name == "john":
            assert manager.session(mary)
        return People.find_user(directory, name)

    directory.find_user = find_user
    clock(301)
    assert manager.session(john)
    finish_rechecks()
    assert (threads["john"], threads["mary"].name) == (
        threading.current_thread(),
        "loginmod-recheck",
    )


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


def test_a_frozen_ldap_server_is_waited_for_by_one_login_at_a_time(manage):
    with OpenLDAP([*map(person, USERS)]) as slapd:
        manager = manage(directories={"company": slapd.options(timeout=1, pool_size=20)})
        manager.login(typed("user0"))
        with slapd.frozen():
            in_parallel(manager.login, [typed("user0")])
            reasons = [error.reason for error in in_parallel(manager.login, map(typed, USERS[:8]))]
        assert sum("another call is waiting" in reason for reason in reasons) == 7
        assert [manager.login(typed(name)).identity.user_id for name in USERS] == USERS


def test_a_newer_session_does_not_make_an_older_ones_verdict_expire(crowd, impatient, clock):
    def slowly(session_id):
        crowd.answers.clear()
        found = crowd.session(session_id)
        crowd.answers.set()
        finish_rechecks()
        return found

    crowd.directory.groups["user0"] = set()
    assert slowly(crowd.ids[0])
    newer = crowd.login(typed("user0")).id
    clock(301)
    assert slowly(newer)
    clock(400)
    assert slowly(crowd.ids[0]) is None


def test_an_old_verdict_gives_way_to_a_new_one(crowd, clock):
    other = crowd.login(typed("user0")).id
    clock(301)
    groups = crowd.directory.groups.pop("user0")
    assert crowd.session(crowd.ids[0]) is None
    crowd.directory.groups["user0"] = groups
    clock(301)
    assert crowd.session(other)
