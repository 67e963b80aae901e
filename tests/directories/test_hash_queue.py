"""The bound on parallel hashes."""

import asyncio
import contextlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import loginmod
from loginmod.directories import hashes
from loginmod.directories.hashes import queue
from loginmod.manager.threads import THREADS
from tests.hashing import PASSWORD, all_places_taken, directory, hashes_held, quick_hash, waiting
from tests.servers.process import wait_for
from tests.support import cheap_hash, outcome, typed

pytestmark = pytest.mark.usefixtures("real_costs")

BUSY = "DirectoryUnavailableError"


@pytest.mark.parametrize(("cores", "at_once"), [(1, 1), (2, 2), (64, 4)])
def test_memory_hard_hashes_run_a_few_at_a_time(manage, monkeypatch, tmp_path, cores, at_once):
    monkeypatch.setattr(queue, "cores", lambda: cores)
    manager = manage(directories=directory(tmp_path))
    with ThreadPoolExecutor(32) as pool, hashes_held(monkeypatch) as started:
        calls = [pool.submit(outcome, manager.login, typed(f"user{n}")) for n in range(32)]
        wait_for(lambda: len(started) + waiting() == 32, "the queue to fill")
        assert len(started) == at_once
    assert {call.result() for call in calls} == {"BadCredentialsError"}
    assert outcome(manager.login, typed("john", PASSWORD)) == "ok"


def test_a_full_queue_refuses_everybody_alike_and_counts_against_nobody(manage, tmp_path):
    manager = manage(directories=directory(tmp_path, max_waiting_hashes=0))
    tries = [typed("john", PASSWORD), typed("john", "wrong"), typed("nobody")] * 6
    with all_places_taken():
        assert {outcome(manager.login, each) for each in tries} == {BUSY}
        with pytest.raises(loginmod.LoginError, match="max_waiting_hashes is 0"):
            manager.login(tries[0])
    assert outcome(manager.login, tries[0]) == "ok"


def test_a_hash_does_not_wait_for_ever(manage, tmp_path, monkeypatch):
    monkeypatch.setattr(queue, "MAX_WAIT_SECONDS", 0.01)
    manager = manage(directories=directory(tmp_path))
    with all_places_taken():
        assert outcome(manager.login, typed("john", PASSWORD)) == BUSY
        assert waiting() == 0
    assert outcome(manager.login, typed("john", PASSWORD)) == "ok"


def test_an_instant_hash_does_not_queue():
    with all_places_taken():
        assert hashes.verify("secret", cheap_hash("secret"), max_waiting=0)


def test_turns_come_in_order_and_work_that_must_finish_goes_first(monkeypatch):
    monkeypatch.setattr(queue, "cores", lambda: 1)
    order = []

    def take_turn(name, max_waiting):
        with queue.turn("argon2", max_waiting):
            order.append(name)

    with ThreadPoolExecutor(4) as pool, all_places_taken():
        for count, arguments in enumerate([("a", 3), ("b", 3), ("c", 3), ("new", None)], 1):
            pool.submit(take_turn, *arguments)
            wait_for(lambda count=count: waiting() == count, "the thread to wait")
    assert order == ["new", "a", "b", "c"]


def test_a_failed_hash_frees_its_place():
    with contextlib.suppress(MemoryError), queue.turn("argon2", 0):
        raise MemoryError
    with all_places_taken():
        assert outcome(queue.turn("argon2", 0).__enter__) == BUSY
    assert queue._queue.get()._running == []


def test_a_new_password_waits_rather_than_fail(manage, tmp_path):
    options = {"type": "sql", "url": f"sqlite:///{tmp_path}/users.db", "max_waiting_hashes": 0}
    manager = manage(directories={"local": options})
    adding = threading.Thread(target=manager.security.users().add, args=("john", PASSWORD))
    with all_places_taken():
        adding.start()
        wait_for(waiting, "the new hash to wait")
    adding.join()
    assert outcome(manager.login, typed("john", PASSWORD)) == "ok"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_starts_with_an_empty_queue():
    stored = quick_hash("secret")
    with all_places_taken():
        if (child := os.fork()) == 0:
            os._exit(outcome(hashes.verify, "secret", stored, max_waiting=0) != "ok")
    assert os.waitpid(child, 0)[1] == 0


def test_all_schemes_share_the_cores_and_the_waiting_places(monkeypatch):
    monkeypatch.setattr(queue, "cores", lambda: 6)
    schemes = ["argon2"] * 5 + ["bcrypt"] * 3

    def take_turn(scheme):
        with queue.turn(scheme, 2):
            started.append(scheme)
            released.wait()

    started, released = [], threading.Event()
    with ThreadPoolExecutor(len(schemes)) as pool, contextlib.ExitStack() as afterwards:
        afterwards.callback(released.set)
        for count, scheme in enumerate(schemes, 1):
            pool.submit(take_turn, scheme)
            wait_for(lambda count=count: len(started) + waiting() == count, "the hash to arrive")
        assert started == ["argon2"] * 4 + ["bcrypt"] * 2
        for scheme in ("argon2", "bcrypt"):
            assert outcome(queue.turn(scheme, 2).__enter__) == BUSY
    assert sorted(started) == schemes


def test_a_queue_that_fills_up_does_not_stop_a_change_of_password(manage, tmp_path):
    """Such an outage would revoke the user, since it may have come after the write."""
    options = {"type": "sql", "url": f"sqlite:///{tmp_path}/users.db", "max_waiting_hashes": 0}
    manager, new = manage(directories={"local": options}), "another long phrase"
    manager.security.users().add("john", PASSWORD)
    change = manager.security.directory("local").change_password
    with ThreadPoolExecutor(1) as pool, all_places_taken():
        changing = pool.submit(change, "john", PASSWORD, new)
        wait_for(lambda: waiting() or changing.done(), "the old password to wait")
    changing.result()
    assert outcome(manager.login, typed("john", new)) == "ok"


def test_an_upgrade_is_left_for_later_while_the_queue_is_full(manage, tmp_path):
    options = {"type": "sql", "url": f"sqlite:///{tmp_path}/users.db", "max_waiting_hashes": 0}
    manager = manage(directories={"local": options})
    users = manager.security.directory("local").users
    users.add("john", None)
    users.replace_hash("john", "", cheap_hash("secret"))
    with ThreadPoolExecutor(1) as pool, all_places_taken():
        login = pool.submit(manager.login, typed())
        wait_for(lambda: waiting() or login.done(), "the login to end")
        assert login.done()
    assert users.get("john").password_hash == cheap_hash("secret")
    manager.login(typed())
    assert users.get("john").password_hash.startswith("$argon2id$")


def test_async_logins_that_wait_do_not_hold_up_a_look_up(manage, tmp_path, monkeypatch):
    manager = manage(directories=directory(tmp_path))
    john = typed("john", PASSWORD)
    session = manager.login(john)

    async def look_up_in_a_crowd():
        with hashes_held(monkeypatch):
            # Logins for one name wait for each other, and not in the hash queue.
            logins = asyncio.gather(*(manager.alogin(john) for _ in range(THREADS)))
            await asyncio.sleep(0)
            found = await asyncio.wait_for(manager.asession(session.id), 10)
        await logins
        return found

    assert asyncio.run(look_up_in_a_crowd()).key == session.key
