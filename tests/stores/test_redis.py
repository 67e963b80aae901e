import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from loginmod import ConfigError, Record, StoreUnavailableError
from tests.servers.certificates import issue
from tests.servers.process import free_port, wait_for
from tests.servers.redis import PASSWORD, Cluster, Redis, Sentinel, SentinelGroup
from tests.support import outcome

KEPT = Record({}, 2e10)


def test_every_key_expires(stack, redis):
    store = stack("password", store={"url": redis.url, "prefix": "brief"}).store
    store.put("kind", "key", Record({}, time.time() + 0.5, "owner", time.time()))
    assert len(redis.ask("KEYS", "brief:*")) == 3
    wait_for(lambda: not redis.ask("KEYS", "brief:*"), "the keys to expire", 10)


def test_records_spread_over_a_cluster(stack, cluster):
    store = stack("password", store={"url": cluster.url, "prefix": "spread"}).store
    for n in range(60):
        store.put("kind", str(n), KEPT)
    assert all(node.ask("KEYS", "spread:*") for node in cluster.nodes)


def test_an_outage_is_reported_and_a_restart_goes_unnoticed(stack):
    with Redis("appendonly yes", "appendfsync always") as server:
        store = stack("password", store={"url": server.url, "timeout": 0.3}).store
        store.put("kind", "key", KEPT)
        for outage in (server.frozen, server.stopped):
            with outage(), pytest.raises(StoreUnavailableError) as caught:
                store.get("kind", "key")
            assert PASSWORD not in str(caught.value)
            assert store.get("kind", "key")
        with server.stopped():
            pass
        assert store.take("kind", "key")


def test_it_follows_a_failover(stack):
    with SentinelGroup() as group:
        store = stack("password", store={"url": group.url, "timeout": 1}).store
        store.put("kind", "key", KEPT)
        wait_for(lambda: all(node.dump() for node in group.nodes.values()), "replication")
        group.master.stop(signal.SIGKILL)
        wait_for(lambda: outcome(store.put, "kind", "new", KEPT) == "ok", "the failover")
        assert store.get("kind", "key")


@pytest.fixture
def names(monkeypatch):
    """Host names, each with the server on loopback that it leads to for now."""
    servers, look_up = {}, socket.getaddrinfo

    def resolve(host, port, *more):
        return look_up("127.0.0.1", servers[host].port if host in servers else port, *more)

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    return servers


def clients(server):
    """How many connections the server has, apart from the one that asks."""
    return server.ask("INFO", "clients")["connected_clients"] - 1


def fill_pool(store, server, size):
    # While writes are paused, each thread has to open a connection of its own.
    server.ask("CLIENT", "PAUSE", 60_000, "WRITE")
    with ThreadPoolExecutor(size) as threads:
        added = threads.map(lambda n: store.add("kind", f"early-{n}", KEPT), range(size))
        wait_for(lambda: server.ask("INFO", "clients")["blocked_clients"] == size, "the threads")
        server.ask("CLIENT", "UNPAUSE")
        assert all(added)


@pytest.mark.parametrize("serves_stale_data", ["yes", "no"])
def test_a_failover_behind_one_name_goes_unnoticed(stack, names, serves_stale_data):
    with Redis(f"replica-serve-stale-data {serves_stale_data}") as old, Redis() as new:
        names["redis.test"] = old
        store = stack("password", store={"url": f"redis://:{PASSWORD}@redis.test"}).store
        fill_pool(store, old, 8)
        old.ask("REPLICAOF", "127.0.0.1", free_port())
        names["redis.test"] = new

        def count(record):
            return Record({"n": record.data["n"] + 1 if record else 1}, KEPT.expires)

        with ThreadPoolExecutor(8) as threads:
            list(threads.map(lambda _: store.update("kind", "count", count), range(80)))
        assert store.get("kind", "count").data == {"n": 80}
        assert '"n":80' in "".join(new.dump())
        wait_for(lambda: clients(old) == 0, "the old connections to close", 10)


def test_a_demoted_server_is_an_outage_until_the_name_moves(stack, names):
    with Redis() as old, Redis() as new:
        names["redis.test"] = old
        store = stack("password", store={"url": f"redis://:{PASSWORD}@redis.test"}).store
        store.put("kind", "key", KEPT)
        old.ask("REPLICAOF", "127.0.0.1", new.port)
        with pytest.raises(StoreUnavailableError, match="read only replica"):
            store.put("kind", "other", KEPT)
        names["redis.test"] = new
        store.put("kind", "other", KEPT)
        assert new.ask("KEYS", "*:other")


def test_a_master_that_sentinel_has_replaced_is_left(stack):
    with SentinelGroup() as group:
        store = stack("password", store={"url": group.url}).store
        old = group.master
        fill_pool(store, old, 4)
        group.fail_over()
        old.ask("REPLICAOF", "127.0.0.1", group.master.port)
        assert store.add("kind", "late", KEPT)
        assert group.master.ask("KEYS", "*:late")


def test_a_silent_server_costs_one_timeout_for_the_whole_pool(stack, names):
    with Redis() as old, Redis() as new:
        names["redis.test"] = old
        options = {"url": f"redis://:{PASSWORD}@redis.test", "timeout": 2}
        store = stack("password", store=options).store
        fill_pool(store, old, 4)
        with old.frozen():
            names["redis.test"] = new
            with pytest.raises(StoreUnavailableError, match="Timeout"):
                store.get("kind", "key")
            assert store.get("kind", "key") is None
            fill_pool(store, new, 4)
        assert len(new.ask("KEYS", "*:early-*")) == 4


@pytest.fixture(scope="module", params=[Redis, SentinelGroup, Cluster])
def tls_url(request):
    """The URL of servers that demand a client certificate."""
    with request.param("tls-auth-clients yes", tls=True) as server:
        yield server.url


@pytest.fixture
def certificates(tmp_path):
    issue(tmp_path, "loginmod.test", stem="client")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    return {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}


def test_ca_file_replaces_the_systems_authorities(
    stack, tls_url, certificates, tmp_path, monkeypatch
):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    options = {"url": tls_url, "cert_file": "client.pem", "key_file": "client.key"}
    assert stack("password", store=options).store.add("kind", "system", KEPT)
    with pytest.raises(StoreUnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
        stack("password", store=options | {"ca_file": "other.pem"}).store.get("kind", "key")


def test_a_client_certificate_is_presented(stack, tls_url, certificates):
    store = stack("password", store={"url": tls_url, **certificates}).store
    assert all(store.add("spread", str(n), KEPT) for n in range(30))
    with pytest.raises(StoreUnavailableError):
        stack("password", store={"url": tls_url, "ca_file": "ca.pem"}).store.get("kind", "key")


def test_the_key_may_have_a_password(stack, tls_url, certificates, tmp_path):
    path = tmp_path / "client.key"
    key = serialization.load_pem_private_key(path.read_bytes(), None)
    locked = serialization.BestAvailableEncryption(b"key-secret")
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    path.write_bytes(key.private_bytes(*form, locked))
    options = {"url": tls_url, **certificates, "key_password": "key-secret"}
    assert stack("password", store=options).store.add("kind", "locked", KEPT)
    with pytest.raises(ConfigError, match="'cert_file' or its key cannot be used") as caught:
        stack("password", store=options | {"key_password": "hunter2"})
    assert "hunter2" not in str(caught.value)


def test_tls_verifies_the_server(stack, names):
    with Redis(tls=True) as server:
        names["redis.test"] = server
        options = {"url": server.url, "ca_file": str(server.ca_file)}
        assert stack("password", store=options).store.add("kind", "key", KEPT)
        misnamed = options | {"url": f"rediss://:{PASSWORD}@redis.test"}
        for wrong in ({"url": server.url}, misnamed):
            with pytest.raises(StoreUnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
                stack("password", store=wrong).store.get("kind", "key")


def test_sentinel_may_have_an_acl_user(stack, redis):
    with Sentinel(
        f"sentinel monitor main 127.0.0.1 {redis.port} 1",
        f"sentinel auth-pass main {PASSWORD}",
        "user finder on >finder-secret +sentinel|masters",
    ) as sentinel:
        url = f"redis+sentinel://:{PASSWORD}@127.0.0.1:{sentinel.port}/main"
        options = {"url": url, "prefix": "acl", "sentinel_password": "finder-secret"}
        store = stack("password", store=options | {"sentinel_username": "finder"}).store
        assert store.add("kind", "key", KEPT)
        with pytest.raises(StoreUnavailableError, match="invalid username-password") as caught:
            stack("password", store=options).store.get("kind", "key")
        assert "finder-secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ca_file": "ca.pem"}, "store.ca_file: 'ca_file' needs a rediss:// URL"),
        ({"cert_file": "client.pem"}, "store.cert_file: 'cert_file' needs a rediss:// URL"),
        ({"sentinel_username": "finder"}, "store.sentinel_username: .* needs a redis.sentinel"),
        ({"url": "rediss://a", "key_file": "client.key"}, "store.key_file: .* needs 'cert_file'"),
        ({"url": "rediss://a", "key_password": "x"}, "store.key_password: .* needs 'cert_file'"),
        ({"url": "rediss://a", "cert_file": "absent.pem"}, "store.cert_file: .* cannot be used"),
    ],
)
def test_an_option_that_cannot_work_is_refused(stack, certificates, options, message):
    with pytest.raises(ConfigError, match=message):
        stack("password", store={"url": "redis://a", **options})


@pytest.mark.parametrize("password", ["50%41off", "a@b/c?d=e#f:g", "zażółć %"])
def test_a_password_from_a_variable_is_used_as_it_is(stack, monkeypatch, password):
    with Redis() as server:
        server.ask("ACL", "SETUSER", "app", "on", f">{password}", "~*", "+@all")
        address = f"127.0.0.1:{server.port}"
        monkeypatch.setenv("SECRET", password)
        monkeypatch.setenv("WHOLE", f"redis://app:{quote(password, safe='')}@{address}")
        for url in (f"redis://app:${{SECRET}}@{address}", "${WHOLE}"):
            assert stack("password", store={"url": url}).store.add("kind", url, KEPT)


def test_a_wrong_password_is_an_outage(stack, redis):
    store = stack("password", store={"url": redis.url.replace(PASSWORD, "hunter2")}).store
    with pytest.raises(StoreUnavailableError, match="invalid username-password") as caught:
        store.get("kind", "key")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "url",
    [
        "redis://:hunter2@x@host",
        "redis://:hunter2@a,b",
        "redis+sentinel://:hunter2@a,b",
        "redis+cluster://:hunter2@a/3",
        "redis://:hunter2@host:70000",
    ],
)
def test_a_wrong_url_is_refused_and_not_quoted(stack, url):
    with pytest.raises(ConfigError, match=r"store\.url: expected redis://") as caught:
        stack("password", store={"url": url})
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "url",
    [
        "redis://:hunter2@host/0?ssl=true",
        "rediss://:hunter2@host?ssl_cert_reqs=none",
        "redis+cluster://a,b?password=hunter2",
        "redis://host?password=x@hunter2",
        "redis://host:6379/0?password=x@hunter2",
        "redis+sentinel://a:1,b:2/main?password=x@hunter2/main",
    ],
)
def test_options_in_the_url_are_refused(stack, url):
    with pytest.raises(ConfigError, match=r"store\.url: a Redis URL takes no options") as caught:
        stack("password", store={"url": url})
    assert "hunter2" not in str(caught.value)
