"""A burst of logins for one name holds a bounded number of threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from loginmod.checks import waiting
from tests.hashing import PASSWORD, directory, hashes_held
from tests.servers.process import wait_for
from tests.support import People, outcome, typed
from tests.web.sites import form_of

RUNNING = 5


@pytest.fixture
def held(monkeypatch):
    """No `People` directory checks a password until this is set."""
    released, check = threading.Event(), People.check_password
    monkeypatch.setattr(People, "check_password", lambda *call: released.wait() and check(*call))
    yield released
    released.set()


def burst(call, count, refused, release):
    """The sorted results of `count` calls, of which `refused` end before `release` is called."""
    with ThreadPoolExecutor(count) as pool:
        calls = [pool.submit(call) for _ in range(count)]
        try:
            wait_for(lambda: sum(each.done() for each in calls) >= refused, "the refusals", 20)
        finally:
            release()
    assert waiting.waiting() == 0
    return sorted(each.result() for each in calls)


def test_a_programs_own_threads_are_bounded_too(manage, held):
    manager, served = manage(), RUNNING + waiting.MAX_WAITING
    results = burst(lambda: outcome(manager.login, typed()), served + 3, 3, held.set)
    assert results == ["DirectoryUnavailableError"] * 3 + ["ok"] * served


def test_signed_in_users_are_served_beside_more_logins_than_there_are_threads(site, held):
    lockout = {"check": "brute-force", "options": {"max_waiting": 2}}
    visitor = site("form", "basic", domain={"checks": [lockout]})
    held.set()
    visitor.sign_in("mary")
    held.clear()
    build, seen = visitor.another(), []

    def release():
        seen.append(visitor.who("/private"))
        held.set()

    def log_in():
        return build.get("/private", auth=("john", "secret")).status_code

    results = burst(log_in, 40, 33, release)
    assert (results, seen) == ([200] * 7 + [503] * 33, ["mary"])
    assert build.who(auth=("john", "secret")) == "john"


def test_the_hash_queues_limit_covers_them(site, tmp_path, monkeypatch):
    monkeypatch.setattr("loginmod.directories.hashes.queue.cores", lambda: 2)
    build = site("basic", directories=directory(tmp_path, max_waiting_hashes=4))
    holding = hashes_held(monkeypatch)
    holding.__enter__()

    def log_in():
        return build.get("/", auth=("john", PASSWORD)).status_code

    # Two hash, and four wait: three for a core, and one for those five.
    results = burst(log_in, 12, 6, lambda: holding.__exit__(None, None, None))
    assert results == [200] * 6 + [503] * 6


def test_so_it_does_the_repeats_of_one_form(site, held):
    lockout = {"check": "brute-force", "options": {"max_waiting": 2}}
    visitor = site(domain={"checks": [lockout]})
    action, fields = form_of(visitor.get("/login"))
    fields |= {"username": "john", "password": "secret"}
    twins = iter([visitor.twin() for _ in range(10)])
    results = burst(lambda: next(twins).post(action, data=fields).status_code, 10, 7, held.set)
    assert results == [303] * 3 + [503] * 7
