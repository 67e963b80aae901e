"""The hash queue and the hash cache, as a visitor meets them."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import loginmod
from loginmod.checks import waiting as waiting_logins
from loginmod.directories.hashes import cache, queue
from loginmod.manager.threads import THREADS
from tests.hashing import (
    PASSWORD,
    all_places_taken,
    directory,
    hashes_held,
    hashes_started,
    quick_hash,
    waiting,
)
from tests.servers.process import wait_for
from tests.support import typed
from tests.web.sites import wsgi_only

pytestmark = pytest.mark.usefixtures("real_costs")

JOHN = ("john", PASSWORD)


def status(visitor, auth=JOHN):
    return visitor.get("/private", auth=auth).status_code


@pytest.fixture
def api(site, tmp_path):
    """A site with Basic, whose john is in an SQL directory."""

    def api(*modules, **options):
        url = f"sqlite:///{tmp_path}/users.db"
        local = {"type": "sql", "url": url, "upgrade_hashes": False} | options
        visitor = site(
            "basic", "form", modules=["password", *modules], directories={"local": local}
        )
        visitor.users = visitor.security.users()
        visitor.users.add("john", None)
        visitor.security.directory("local").users.replace_hash("john", "", quick_hash(PASSWORD))
        return visitor

    return api


def test_a_full_queue_is_a_503_at_every_entry_point(site, tmp_path):
    visitor = site("basic", "form", directories=directory(tmp_path, max_waiting_hashes=0))
    with all_places_taken():
        for _ in range(6):
            as_json = visitor.post("/login", json={"username": "john", "password": PASSWORD})
            statuses = status(visitor), visitor.sign_in(*JOHN).status_code, as_json.status_code
            assert statuses == (503, 503, 503)
    assert visitor.sign_in(*JOHN).json()["user"] == "john"


@pytest.mark.parametrize("host", ["asgi"], indirect=True)
def test_signed_in_requests_flow_through_a_flood(site, tmp_path, monkeypatch, clock):
    monkeypatch.setattr(queue, "cores", lambda: 64)
    visitor = site("basic", "form", directories=directory(tmp_path))
    visitor.sign_in(*JOHN)
    flood, script = visitor.another(), visitor.another()
    assert status(script) == 200
    with ThreadPoolExecutor(60) as pool, hashes_held(monkeypatch):
        calls = [pool.submit(status, flood, (f"user{n}", "wrong")) for n in range(60)]
        wait_for(lambda: sum(call.done() for call in calls) == 24, "the refusals")
        assert [call.result() for call in calls if call.done()] == [503] * 24
        assert waiting() == queue.MAX_WAITING
        assert visitor.who("/private") == "john"
        # Now the session is due for a recheck.
        clock(400)
        assert (visitor.who("/private"), status(script)) == ("john", 200)


@pytest.mark.parametrize("host", ["asgi"], indirect=True)
def test_a_longer_queue_fills_up_too(site, tmp_path, monkeypatch):
    monkeypatch.setattr(queue, "cores", lambda: 1)
    flood = site(
        "basic",
        directories=directory(tmp_path, max_waiting_hashes=THREADS),
    )
    count = THREADS + 3
    with ThreadPoolExecutor(count) as pool, hashes_held(monkeypatch):
        calls = [pool.submit(status, flood, (f"user{n}", "wrong")) for n in range(count)]
        wait_for(lambda: sum(call.done() for call in calls) == 2, "the refusals")
        assert [call.result() for call in calls if call.done()] == [503] * 2


@pytest.mark.parametrize("host", ["asgi"], indirect=True)
def test_a_user_can_sign_out_while_logins_hold_every_thread(site, host, tmp_path, monkeypatch):
    visitor = site("basic", "form", directories=directory(tmp_path))
    visitor.sign_in(*JOHN)
    flood, visitor.timeout = visitor.another(), 10
    monkeypatch.setattr(waiting_logins, "GRACE", 120)
    with ThreadPoolExecutor(THREADS + 1) as pool, hashes_held(monkeypatch):
        # Logins for one name wait for each other, and not in the hash queue.
        for _ in range(THREADS + 1):
            pool.submit(status, flood)
        wait_for(lambda: len(host.app._logins.get()._threads) == THREADS, "the threads to be taken")
        assert visitor.get("/demand").status_code == 401
        visitor.sign_out(follow=False)
        assert visitor.manager.sessions() == []


def test_a_repeated_basic_request_spares_only_the_hash(api, monkeypatch):
    visitor, started = api(), hashes_started(monkeypatch)
    assert [status(visitor) for _ in range(3)] == [200] * 3
    visitor.users.grant("john", "editors")
    assert visitor.get("/private", auth=JOHN).json()["roles"] == ["editors"]
    assert len(started) == 1
    assert [status(visitor, ("john", PASSWORD + "x")) for _ in range(2)] == [401] * 2
    assert len(started) == 3


@wsgi_only
@pytest.mark.parametrize("change", ["password", "disable", "remove", "lock"])
def test_a_change_to_the_account_holds_at_once(api, change):
    visitor = api()
    assert status(visitor) == 200
    {
        "password": lambda: visitor.users.set_password("john", "another long phrase"),
        "disable": lambda: visitor.users.set_enabled("john", False),
        "remove": lambda: visitor.users.remove("john"),
        "lock": lambda: [status(visitor, ("john", "wrong")) for _ in range(5)],
    }[change]()
    assert status(visitor) == (429 if change == "lock" else 401)


@wsgi_only
@pytest.mark.parametrize("flag", ["sufficient", "optional"])
@pytest.mark.parametrize("in_first", ["john", "mary"])
def test_the_hash_of_a_directory_that_refused_is_spared_too(
    site, tmp_path, monkeypatch, flag, in_first
):
    (tmp_path / "first.properties").write_text(f"{in_first}={quick_hash('another')}")
    first = {"type": "file", "path": "first.properties"}
    directories = {"first": first} | directory(tmp_path)
    modules = [
        {"module": "password", "flag": flag, "options": {"directory": name}} for name in directories
    ]
    visitor = site("basic", modules=modules, directories=directories)
    started = hashes_started(monkeypatch)
    assert [status(visitor) for _ in range(3)] == [200] * 3
    assert len(started) == 2
    # With john's password, a quick refusal of other names would show which of them exist.
    assert [status(visitor, ("nobody", PASSWORD)) for _ in range(2)] == [401] * 2
    assert len(started) == 6


def test_a_refused_login_is_not_remembered(api, monkeypatch):
    visitor, started = api("tests.support:Veto"), hashes_started(monkeypatch)
    assert [status(visitor) for _ in range(2)] == [401] * 2
    assert len(started) == 2


@wsgi_only
def test_a_login_that_starts_a_session_always_hashes(api, monkeypatch):
    visitor, started = api(), hashes_started(monkeypatch)
    status(visitor)
    visitor.sign_in(*JOHN)
    visitor.manager.login(typed(*JOHN), loginmod.Client(api=True))
    assert len(started) == 3


@wsgi_only
def test_use_does_not_keep_an_entry_alive(api, monkeypatch):
    visitor, started, real = api(), hashes_started(monkeypatch), time.monotonic
    counts = []
    for ahead in (0, 40, 70):
        monkeypatch.setattr(time, "monotonic", lambda ahead=ahead: real() + ahead)
        assert status(visitor) == 200
        counts.append(len(started))
    assert counts == [1, 1, 2]


@wsgi_only
def test_the_cache_can_be_switched_off(api, monkeypatch):
    visitor, started = api(hash_cache_seconds=0), hashes_started(monkeypatch)
    assert [status(visitor) for _ in range(2)] == [200] * 2
    assert len(started) == 2


def test_the_cache_is_bounded_and_keyed():
    one, other = cache.HashCache(60), cache.HashCache(60)
    digests = [one.digest("stored", str(n)) for n in range(cache.MAX_ENTRIES + 1)]
    for digest in digests:
        one.write_deferred({"digest": digest})
    assert list(map(one.contains, digests)) == [False] + [True] * cache.MAX_ENTRIES
    assert other.digest("stored", "1") != one.digest("stored", "1") != one.digest("store", "d1")
