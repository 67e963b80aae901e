import contextlib

import redis

from tests.servers.certificates import issue
from tests.servers.process import External, Server, free_port, program, wait_for

PASSWORD = "redis-secret"


class Redis(Server):
    """With `tls`, the setting "tls-auth-clients yes" makes it demand a client certificate."""

    def __init__(self, *settings, tls=False):
        super().__init__()
        self.settings, self.tls = settings, tls
        self.url = f"{'rediss' if tls else 'redis'}://:{PASSWORD}@127.0.0.1:{self.port}"

    def prepare(self):
        lines = ["bind 127.0.0.1", 'save ""', f"requirepass {PASSWORD}", f"masterauth {PASSWORD}"]
        # By default a master waits 5 s for more replicas, even when it is told to stop.
        lines += ["repl-diskless-sync-delay 0"]
        if self.tls:
            self.ca_file, certificate, key = issue(self.folder)
            lines += ["port 0", f"tls-port {self.port}", "tls-auth-clients no"]
            lines += [f"tls-cert-file {certificate}", f"tls-key-file {key}"]
            lines += [f"tls-ca-cert-file {self.ca_file}", "tls-replication yes", "tls-cluster yes"]
        else:
            lines += [f"port {self.port}"]
        (self.folder / "redis.conf").write_text("\n".join([*lines, *self.settings, ""]))

    def command(self):
        return [program("redis-server", "redis-server"), self.folder / "redis.conf"]

    def ready(self):
        with contextlib.suppress(redis.ConnectionError):
            return super().ready() and self.ask("PING")

    def connect(self, **options):
        if self.tls:
            options |= {
                "ssl": True,
                "ssl_ca_certs": str(self.ca_file),
                "ssl_certfile": str(self.folder / "server.pem"),
                "ssl_keyfile": str(self.folder / "server.key"),
            }
        return redis.Redis("127.0.0.1", self.port, decode_responses=True, **options)

    def ask(self, *command):
        with self.connect(password=PASSWORD) as link:
            return link.execute_command(*command)

    def dump(self, database=0):
        """Every key and text value."""
        with self.connect(db=database, password=PASSWORD) as link:
            keys = link.keys()
            return [*keys, *(link.get(key) for key in keys if link.type(key) == "string")]


class Sentinel(Redis):
    def command(self):
        return [*super().command(), "--sentinel"]

    ready = Server.ready


class Group(External, contextlib.ExitStack):
    """Every server of the group gets `settings` and `tls`."""

    def __init__(self, *settings, tls=False):
        super().__init__()
        self.settings, self.tls = settings, tls
        self.scheme = "rediss" if tls else "redis"

    def add(self, kind, *settings):
        return self.enter_context(kind(*settings, *self.settings, tls=self.tls))

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self


class SentinelGroup(Group):
    """A master, a replica and one sentinel."""

    def start(self):
        master = self.add(Redis)
        replica = self.add(Redis, f"replicaof 127.0.0.1 {master.port}")
        self.nodes = {node.port: node for node in (master, replica)}
        wait_for(
            lambda: replica.ask("INFO", "replication")["master_link_status"] == "up", "the replica"
        )
        self.sentinel = self.add(
            Sentinel,
            f"sentinel monitor main 127.0.0.1 {master.port} 1",
            f"sentinel auth-pass main {PASSWORD}",
            "sentinel down-after-milliseconds main 500",
            "sentinel failover-timeout main 2000",
            # Other sentinels and clients need no password, as is usual.
            'requirepass ""',
        )
        self.url = f"{self.scheme}+sentinel://:{PASSWORD}@127.0.0.1:{self.sentinel.port}/main"
        wait_for(lambda: self._ask("REPLICAS"), "the sentinel to find the replica")

    def _ask(self, question):
        with self.sentinel.connect() as link:
            return link.execute_command("SENTINEL", question, "main")

    def fail_over(self):
        """Promote the replica while the master still runs."""
        old = self.master

        def begun():
            # The sentinel refuses until it has heard from the replica.
            with contextlib.suppress(redis.ResponseError):
                return self._ask("FAILOVER")

        wait_for(begun, "the failover to begin")
        # Clients ask for the list of masters, which changes last.
        with self.sentinel.connect() as link:
            wait_for(lambda: link.sentinel_masters()["main"]["port"] != old.port, "the failover")

    @property
    def master(self):
        return self.nodes[int(self._ask("GET-MASTER-ADDR-BY-NAME")[1])]


class Cluster(Group):
    """Three masters."""

    def start(self):
        buses = [free_port() for _ in range(3)]
        self.nodes = [
            self.add(Redis, "cluster-enabled yes", f"cluster-port {bus}") for bus in buses
        ]
        edges = [0, 5461, 10922, 16384]
        for n, node in enumerate(self.nodes):
            node.ask("CLUSTER", "ADDSLOTSRANGE", edges[n], edges[n + 1] - 1)
            node.ask("CLUSTER", "MEET", "127.0.0.1", self.nodes[0].port, buses[0])
        for node in self.nodes:
            wait_for(lambda n=node: "cluster_state:ok" in n.ask("CLUSTER", "INFO"), "the cluster")
        self.url = f"{self.scheme}+cluster://:{PASSWORD}@127.0.0.1:{self.nodes[0].port}"
