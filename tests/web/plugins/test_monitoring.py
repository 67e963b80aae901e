import json
import tempfile
import threading

import pytest

import loginmod
from loginmod.web.plugins.monitoring import readiness
from tests.hashing import PASSWORD, all_places_taken, directory
from tests.monitoring import metrics_of, total
from tests.passwords import LOCAL
from tests.servers.ldap import PEOPLE, OpenLDAP, person
from tests.servers.process import free_port, wait_for
from tests.servers.redis import Redis
from tests.support import People, outcome, typed
from tests.web.sites import wsgi_only


@pytest.fixture(autouse=True)
def _own_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.fixture
def never_kept(monkeypatch):
    monkeypatch.setattr(readiness, "KEPT_SECONDS", 0)


def scrape(visitor):
    return metrics_of(visitor.get("/metrics"))


def ready(visitor, query=""):
    response = visitor.get(f"/ready{query}")
    assert response.json()["ready"] == (response.status_code == 200)
    return response.status_code, response.json()["store"], response.json()["directories"]


def test_logins_locks_and_times_at_every_entry_point(site):
    visitor = site("form", "basic", "monitoring", modules=[{"one_of": ["password"]}])
    visitor.another().sign_in()
    visitor.get("/", auth=("john", "secret"))
    visitor.manager.login(typed())
    for _ in range(6):
        visitor.get("/", auth=("mary", "wrong"))
    visitor.security.directory("people").down = True
    outcome(visitor.manager.login, typed())
    found = scrape(visitor)
    counts = {s.labels["result"]: s.value for s in found if s.name == "loginmod_logins_total"}
    assert counts == {"success": 3, "failure": 5, "locked": 1, "unavailable": 1}
    assert total(found, "logins_total", domain="main", via="password") == 10
    assert total(found, "locks_total", domain="main") == 1
    assert total(found, "module_seconds_count") == 9
    assert total(found, "module_seconds_bucket", module="password", entry="1.1", le="+Inf") == 9
    assert total(found, "module_seconds_sum") > 0
    assert total(found, "backend_seconds_count", backend="people") >= 9
    assert total(found, "backend_seconds_count", kind="store") > 9
    assert total(found, "backend_errors_total") == 1
    assert not any(name in visitor.get("/metrics").text for name in ("john", "mary"))


@wsgi_only
def test_a_login_that_its_plugin_refuses_is_counted_and_audited(site, tmp_path):
    audit = {"listener": "audit-log", "options": {"file": "audit.log"}}
    visitor = site("basic", "monitoring", domain={"listeners": [audit]})
    visitor.get("/", headers={"Authorization": "Basic !"})
    assert total(scrape(visitor), "logins_total", result="failure") == 1
    assert "malformed" in json.loads((tmp_path / "audit.log").read_text())["reason"]


@wsgi_only
def test_the_hash_queue(site, tmp_path):
    visitor = site("basic", "monitoring", directories=directory(tmp_path, max_waiting_hashes=0))
    with all_places_taken():
        assert visitor.get("/", auth=("john", PASSWORD)).status_code == 503
        assert total(scrape(visitor), "hashes_running") > 0
    found = scrape(visitor)
    names = "hashes_running", "hashes_waiting", "hashes_refused_total"
    assert [total(found, name) for name in names] == [0, 0, 1]


@pytest.mark.parametrize(
    ("addresses", "proxies", "headers", "status"),
    [
        (None, [], {}, 200),
        (["192.0.2.0/24"], [], {}, 403),
        (None, [], {"X-Forwarded-For": "192.0.2.7"}, 403),
        (None, [], {"X-Real-IP": "192.0.2.7"}, 403),
        (None, ["127.0.0.1"], {"Forwarded": "for=192.0.2.7"}, 403),
        (None, ["127.0.0.1"], {"X-Forwarded-For": "127.0.0.1, 192.0.2.7"}, 403),
        (["192.0.2.0/24"], [], {"X-Forwarded-For": "192.0.2.7"}, 403),
        (["192.0.2.0/24"], ["127.0.0.1"], {"X-Forwarded-For": "192.0.2.7"}, 200),
    ],
)
def test_who_may_ask(site, addresses, proxies, headers, status):
    plugin = {"plugin": "monitoring", "options": {"addresses": addresses} if addresses else {}}
    visitor = site("form", plugin, trusted_proxies=proxies, constraints=[{"path": "/*"}])
    statuses = [visitor.get(path, headers=headers).status_code for path in ("/metrics", "/ready")]
    assert statuses == [status] * 2


@wsgi_only
def test_without_the_plugin_nothing_is_served_or_written(site, tmp_path):
    visitor = site()
    visitor.sign_in()
    assert visitor.get("/metrics").json()["path"] == "/metrics"
    assert not list(tmp_path.glob("loginmod-metrics*"))


@wsgi_only
def test_a_folder_that_others_can_write_is_not_used(site, tmp_path, logged):
    first = site("form", "monitoring")
    scrape(first)
    next(tmp_path.glob("loginmod-metrics*")).chmod(0o777)
    visitor = site("form", "monitoring")
    assert visitor.sign_in().json()["user"] == "john"
    assert visitor.get("/metrics").status_code == 503
    assert "only this user" in logged()


@wsgi_only
def test_many_asks_make_one_probe(site, monkeypatch):
    monkeypatch.setattr(readiness, "KEPT_SECONDS", 60)
    asked, find = [], People.find_user
    monkeypatch.setattr(People, "find_user", lambda *call: asked.append(1) or find(*call))
    visitor = site("form", "monitoring")
    assert [ready(visitor) for _ in range(5)] == [(200, "ok", {"people": "ok"})] * 5
    assert len(asked) == 1
    assert visitor.get("/ready?only=stor").status_code == 400
    assert 'loginmod_locks_total{domain="main"} 0' in visitor.get("/metrics").text


class NoLookUps(loginmod.Directory):
    def check_password(self, username, password):
        return loginmod.Identity(username)


@wsgi_only
def test_a_directory_that_cannot_be_tested_is_not_called_well(site):
    visitor = site("form", "monitoring", directories={"own": {"type": f"{__name__}:NoLookUps"}})
    assert ready(visitor) == (200, "ok", {"own": "untested"})
    assert [s.labels["kind"] for s in scrape(visitor) if s.name.endswith("_up")] == ["store"]


@wsgi_only
@pytest.mark.parametrize("more", [{}, {"bind_dn": None, "bind_password": None}])
def test_ready_follows_ldap_and_needs_only_one_replica(site, never_kept, monkeypatch, more):
    monkeypatch.setattr(readiness, "MAX_WAIT", 1)
    with OpenLDAP([person("john")]) as slapd:
        urls = [f"ldaps://127.0.0.1:{free_port()}", slapd.tls_url]
        options = slapd.options(urls=urls, user_dn=f"uid={{username}},{PEOPLE}", **more)
        visitor = site("form", "monitoring", directories={"company": options})
        for fault in (slapd.stopped, slapd.frozen):
            wait_for(lambda: ready(visitor) == (200, "ok", {"company": "ok"}), "readiness")
            with fault():
                assert ready(visitor) == (503, "ok", {"company": "unavailable"})
                assert ready(visitor, "?only=store") == (200, "ok", {})
                assert total(scrape(visitor), "backend_up", backend="company") == 0


@wsgi_only
def test_ready_notices_a_wrong_bind_password(site, logged):
    with OpenLDAP([]) as slapd:
        visitor = site("monitoring", directories={"company": slapd.options(bind_password="old")})
        assert ready(visitor)[0] == 503
        assert "directory 'company' is not ready" in logged()


def test_a_store_that_takes_no_writes_is_not_ready(site, never_kept):
    with Redis() as redis:
        visitor = site("form", "monitoring", store={"url": redis.url})
        visitor.sign_in()
        redis.ask("CONFIG", "SET", "min-replicas-to-write", 1)
        assert ready(visitor)[:2] == (503, "unavailable")
        with redis.stopped():
            assert total(scrape(visitor), "backend_up", kind="store") == 0
            assert visitor.another().sign_in().status_code == 503
            assert total(scrape(visitor), "logins_total", result="unavailable") == 1
        wait_for(lambda: ready(visitor)[:2] == (200, "ok"), "readiness")


@wsgi_only
def test_a_forged_password_link_is_counted(site, host):
    visitor = site("password-link", "monitoring", directories=LOCAL, public_url=host.url)
    assert visitor.submit(visitor.get("/password"), link="A" * 43).status_code == 410
    assert total(scrape(visitor), "logins_total", via="password-link", result="failure") == 1


@wsgi_only
def test_a_directory_that_crashes_counts_as_an_error(site, monkeypatch):
    monkeypatch.setattr(People, "check_password", lambda *_: 1 / 0)
    visitor = site("form", "monitoring")
    visitor.sign_in()
    assert total(scrape(visitor), "backend_errors_total", backend="people") == 1


@wsgi_only
def test_deleted_files_give_no_wrong_numbers(site, tmp_path):
    visitor = site("form", "monitoring")
    visitor.sign_in()
    next(tmp_path.glob("loginmod-metrics*/*/0.values")).unlink()
    assert visitor.get("/metrics").status_code == 503


@wsgi_only
def test_a_probe_that_hangs_is_logged_and_replaced(site, monkeypatch, logged):
    monkeypatch.setattr(readiness, "MAX_WAIT", 0.3)
    monkeypatch.setattr(readiness, "HUNG_SECONDS", 0.5)
    released, calls = threading.Event(), []

    def hangs_once(directory, name):
        calls.append(name)
        if len(calls) == 1:
            released.wait()

    monkeypatch.setattr(People, "find_user", hangs_once)
    visitor = site("form", "monitoring")
    try:
        assert ready(visitor)[0] == 503
        assert "'people' is not ready: no answer" in logged()
        wait_for(lambda: ready(visitor)[0] == 200, "another probe")
    finally:
        released.set()
