"""A burst of logins for one name holds a bounded number of threads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from loginmod.checks import waiting
from loginmod.manager.threads import THREADS
from tests.hashing import PASSWORD, directory, hashes_held
from tests.own_modules import own
from tests.servers.process import wait_for
from tests.support import People, in_parallel, outcome, people, typed
from tests.web.filter.test_questions import ANSWERS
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


@pytest.mark.parametrize("names", ["john", "others"])
def test_signed_in_users_are_served_beside_more_logins_than_there_are_threads(site, held, names):
    users = {f"user{n}": ["/staff"] for n in range(40)}
    visitor = site("form", "basic", directories=people(**users), max_logins=7)
    held.set()
    visitor.sign_in("user0")
    held.clear()
    build, seen, each = visitor.another(), [], iter(users if names == "others" else ["john"] * 40)

    def release():
        seen.extend([visitor.who("/private"), visitor.another().who("/public")])
        held.set()

    def log_in():
        return build.get("/private", auth=(next(each), "secret")).status_code

    results = burst(log_in, 40, 33, release)
    assert (results, seen) == ([200] * 7 + [503] * 33, ["user0", None])
    assert build.who(auth=("john", "secret")) == "john"


def test_a_short_burst_waits_for_a_place(site, monkeypatch):
    monkeypatch.setattr(waiting, "GRACE", 60)
    build = site("basic", max_logins=1)
    assert set(in_parallel(lambda _: build.who(auth=("john", "secret")), range(12))) == {"john"}


@pytest.mark.parametrize("host", ["asgi"], indirect=True)
def test_under_asgi_public_pages_do_not_queue_behind_logins(site, host, held):
    build = site("basic", directories=people(**{f"user{n}": ["/a"] for n in range(THREADS + 1)}))
    with ThreadPoolExecutor(THREADS + 1) as pool:
        for n in range(THREADS + 1):
            pool.submit(build.get, "/private", auth=(f"user{n}", "secret"))
        try:
            wait_for(lambda: len(host.app._logins.get()._threads) == THREADS, "the logins")
            assert build.another().who("/public") is None
        finally:
            held.set()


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


def test_so_it_does_the_repeats_of_one_form(site, held, tmp_path):
    visitor = site(directories=people() | directory(tmp_path, max_waiting_hashes=2))
    action, fields = form_of(visitor.get("/login"))
    fields |= {"username": "john", "password": "secret"}
    twins = iter([visitor.twin() for _ in range(10)])
    results = burst(lambda: next(twins).post(action, data=fields).status_code, 10, 7, held.set)
    assert results == [303] * 3 + [503] * 7


def test_a_long_burst_is_refused_only_if_it_moves_slowly(monkeypatch):
    now, burst, left = [0.0], waiting._Burst(), {}
    monkeypatch.setattr(waiting, "time", SimpleNamespace(monotonic=lambda: now[0]))
    for rate in (200, 20, 200):
        for _ in range(2 * rate):
            now[0] += 1 / rate
            burst.note_passed()
            left[rate] = burst.grace_left()
        assert (left[rate] > 0) == (rate == 200)


def test_an_answer_takes_a_place_and_can_be_sent_again(site, monkeypatch):
    monkeypatch.setattr(waiting, "GRACE", 0)
    visitor = site(modules=["password", own("Terms")], max_logins=1)
    page = visitor.sign_in()
    with visitor.manager._realm.login_limit.counting():
        page = visitor.submit(page, **ANSWERS)
    assert page.status_code == 503
    assert visitor.submit(page, **ANSWERS).json()["user"] == "john"
