"""The limits of the queue for password hashes, and of the cache for Basic."""

import time
from concurrent.futures import ThreadPoolExecutor

from loginmod.directories.hashes import cache, queue
from tests.drills.limits.table import boundary, covers, refused
from tests.hashing import PASSWORD, all_places_taken, directory, hashes_held, waiting
from tests.servers.process import wait_for
from tests.support import login, outcome


@covers("Argon2, scrypt and yescrypt hashes at once")
def test_running_hashes(limit, stack, tmp_path, monkeypatch):
    monkeypatch.setattr(queue, "cores", lambda: 64)
    security = stack("password", directories=directory(tmp_path))
    with ThreadPoolExecutor(limit + 1) as pool, hashes_held(monkeypatch) as started:
        calls = [pool.submit(outcome, login, security, "john", PASSWORD) for _ in range(limit + 1)]
        wait_for(lambda: len(started) + waiting() == limit + 1, "every login to arrive")
        assert len(started) == limit
    assert {call.result() for call in calls} == {"ok"}


@covers("Hashes that wait")
def test_waiting_hashes(limit, stack, tmp_path):
    security = stack("password", directories=directory(tmp_path))
    with ThreadPoolExecutor(limit) as pool, all_places_taken():
        calls = [pool.submit(outcome, login, security, "john", PASSWORD) for _ in range(limit)]
        wait_for(lambda: waiting() == limit, "the queue to fill")
        refused(lambda: login(security, "john", PASSWORD), f"max_waiting_hashes is {limit}")
    assert {call.result() for call in calls} == {"ok"}


@covers("the wait for a hash's turn")
def test_the_wait(limit, stack, tmp_path):
    security, began = stack("password", directories=directory(tmp_path)), time.monotonic()
    with all_places_taken():
        refused(lambda: login(security, "john", PASSWORD), f"waited {limit} s", seconds=limit + 2)
    assert time.monotonic() - began >= limit


@covers("passwords that a directory remembers for Basic")
def test_remembered_passwords(limit):
    remembered = cache.HashCache(60)
    digests = [remembered.digest("stored", str(n)) for n in range(limit + 1)]
    for digest in digests:
        remembered.write_deferred({"digest": digest})
    assert list(map(remembered.holds, digests)) == [False] + [True] * limit


@covers("`hash_cache_seconds`")
def test_cache_seconds(limit, stack, tmp_path):
    def attempt(seconds):
        stack("password", directories=directory(tmp_path, hash_cache_seconds=seconds))

    boundary(attempt, limit, rf"\b{limit}\b")
