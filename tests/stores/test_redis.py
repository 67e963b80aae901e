import signal
import time

import pytest
import trustme

from loginmod import ConfigError, Record, StoreUnavailableError
from tests.servers.process import wait_for
from tests.servers.redis import PASSWORD, Redis, SentinelGroup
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


def test_tls_verifies_the_server(stack, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    with Redis(tls=True) as server:
        options = {"url": server.url, "ca_file": str(server.ca_file)}
        assert stack("password", store=options).store.add("kind", "key", KEPT)
        for wrong in ({"url": server.url}, options | {"ca_file": "other.pem"}):
            with pytest.raises(StoreUnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
                stack("password", store=wrong).store.get("kind", "key")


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
        "redis://:hunter2@host/0?ssl=true",
    ],
)
def test_a_wrong_url_is_refused_and_not_quoted(stack, url):
    with pytest.raises(ConfigError, match=r"store\.url: expected redis://") as caught:
        stack("password", store={"url": url})
    assert "hunter2" not in str(caught.value)
