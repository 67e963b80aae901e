"""Creating and closing a redis-py client for one server, a Sentinel group or a cluster."""

import contextlib
import select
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


class _Polled:
    """A mixin for redis-py's connections."""

    _sock: socket.socket | None

    def is_quiet(self) -> bool:
        """True if this is open, and nothing has arrived unasked, such as the end of the stream."""
        if self._sock is None:
            return False
        poll = select.poll()
        poll.register(self._sock, select.POLLIN)
        return not poll.poll(0)


class _SingleServerClient(redis.Redis):
    """Sends the two commands of every login and request with less work than redis-py would do.

    Its pool, its encoder and its retries together take longer than the server does.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        #: Idle connections, which the pool counts as in use.
        self._idle: list[Any] = []

    def get(self, name: Any) -> Any:
        return self._send("GET", name)

    def evalsha(self, sha: Any, numkeys: Any, *keys_and_args: Any) -> Any:
        return self._send("EVALSHA", sha, numkeys, *keys_and_args)

    def _send(self, *command: object) -> Any:
        parts = [str(part).encode() for part in command]
        strings = [b"$%d\r\n%b\r\n" % (len(part), part) for part in parts]
        packed = b"*%d\r\n%b" % (len(parts), b"".join(strings))
        connection = self._take()
        try:
            connection.send_packed_command([packed], check_health=False)
            reply = connection.read_response()
        except BaseException:
            # A response may still be on its way.
            self._discard(connection)
            raise
        self._idle.append(connection)
        return reply

    def _take(self) -> Any:
        with contextlib.suppress(IndexError):
            while connection := self._idle.pop():
                if connection.is_quiet():
                    return connection
                self._discard(connection)
        return self.connection_pool.get_connection()

    def _discard(self, connection: Any) -> None:
        connection.disconnect()
        self.connection_pool.release(connection)

    def discard_idle(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._discard(self._idle.pop())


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
    data["connection_class"] = type("Connection", (_Polled, link["connection_class"]), {})
    # Windows has no `poll`.
    kind = _SingleServerClient if hasattr(select, "poll") else redis.Redis
    return kind.from_pool(redis.ConnectionPool(host=host, port=port, db=url.db, **data))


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
    if isinstance(client, _SingleServerClient):
        client.discard_idle()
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
