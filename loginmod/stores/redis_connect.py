"""Creating and closing a redis-py client for one server, a Sentinel group or a cluster."""

import socket
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry
from redis.sentinel import SentinelManagedConnection

from loginmod.formats.tls import ClientTls
from loginmod.stores.redis_client import RedisSettings


class _SentinelClient(redis.Redis):
    def __repr__(self) -> str:
        # redis-py puts this in its errors. Its own text is long enough to push out the cause.
        return "sentinel {host}:{port}".format_map(self.connection_pool.connection_kwargs)


def connect(settings: RedisSettings) -> Any:
    """Create a client. Only a cluster client contacts a server as soon as it is created."""
    url = settings.url
    link: dict[str, Any] = {
        "connection_class": _connection_class(settings.tls),
        "socket_timeout": settings.timeout,
        "socket_connect_timeout": settings.timeout,
        # Do not retry: a write whose reply was lost may already have been applied.
        "retry": Retry(NoBackoff(), 0),
        # Each thread uses one connection at a time, so the thread count is the real limit.
        "max_connections": 10_000,
    }
    data: dict[str, Any] = link | {
        "username": url.user or None,
        "password": url.password or None,
        "decode_responses": True,
    }
    if url.is_cluster:
        return _cluster(url.hosts, data)
    if url.master:
        return _master(settings, link, data)
    host, port = url.hosts[0]
    return redis.Redis.from_pool(redis.ConnectionPool(host=host, port=port, db=url.db, **data))


def _connection_class(tls: ClientTls | None) -> type:
    """Return a class of connection that uses our TLS context.

    redis-py accepts no context, and the one that it builds always trusts the system's CAs.
    """
    if tls is None:
        return redis.Connection
    context = tls.context

    class TlsConnection(redis.SSLConnection):
        def _connect(self) -> socket.socket:
            # Skip SSLConnection's own handshake, and get the TCP socket from its base class.
            with super(redis.SSLConnection, self)._connect() as plain:  # type: ignore[no-untyped-call]
                return context().wrap_socket(plain, server_hostname=self.host)

    return TlsConnection


def _cluster(hosts: tuple[tuple[str, int], ...], data: dict[str, Any]) -> Any:
    node: Any = redis.cluster.ClusterNode
    host, port = hosts[0]
    # redis-py 6 accepts a connection class only if it is also given a URL.
    first = f"redis://[{host}]:{port}" if ":" in host else f"redis://{host}:{port}"
    return redis.RedisCluster(url=first, startup_nodes=[node(*each) for each in hosts], **data)


def _master(settings: RedisSettings, link: dict[str, Any], data: dict[str, Any]) -> Any:
    url, password = settings.url, settings.sentinel_password
    login = {
        "username": settings.sentinel_username,
        "password": password.reveal() if password else None,
    }
    options: dict[str, Any] = link | login
    # Sentinel cannot give its own clients a connection class, so they are made here.
    manager = redis.Sentinel([])
    manager.sentinels = [
        _SentinelClient.from_pool(redis.ConnectionPool(host=host, port=port, **options))
        for host, port in url.hosts
    ]
    managed = type("MasterConnection", (SentinelManagedConnection, link["connection_class"]), {})
    return manager.master_for(url.master, db=url.db, **(data | {"connection_class": managed}))


def disconnect(client: Any, *, in_use: bool) -> None:
    """Close the client's idle connections, and with `in_use` those that threads are using too."""
    if hasattr(client, "get_nodes"):
        members = [node.redis_connection for node in client.get_nodes()]
    else:
        manager = getattr(client.connection_pool, "sentinel_manager", None)
        members = [client, *getattr(manager, "sentinels", ())]
    for member in filter(None, members):
        member.connection_pool.disconnect(inuse_connections=in_use)


def close(client: Any) -> None:
    # The client's own close() leaves out the sentinels, and in redis-py 6 a cluster's nodes.
    disconnect(client, in_use=True)
    client.close()
