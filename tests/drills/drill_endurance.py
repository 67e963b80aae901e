"""Logins and logouts leave nothing behind."""

import collections
import contextlib
import gc
import os
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import loginmod
from tests.servers.ldap import OpenLDAP, group, person
from tests.servers.redis import Redis
from tests.servers.sql import PostgreSQL, execute
from tests.support import typed

USERS, THREADS = 200, 4
#: Enough to fill every cache. The largest that grows with logins holds 1,024 sessions.
WARM_UP = 1500
LOGINS = int(os.environ.get("LOGINS", "2000"))
NAMES = [f"user{n}" for n in range(USERS)]
#: A pool opens a connection only when all that it has are busy, which may first happen at any time.
#: So its size can grow, but not past the number of threads that use it. LDAP has one pool for
#: searches and one for binds, and the sweeper's thread uses the store too.
MOST_SOCKETS = {"to LDAP": 2 * THREADS, "to the store": THREADS + 1, "elsewhere": 0}


def open_sockets():
    """The port at the other end of each of this process's sockets, by inode."""
    rows = [line.split() for line in Path("/proc/self/net/tcp").read_text().splitlines()[1:]]
    ports = {f"socket:[{row[9]}]": int(row[2].partition(":")[2], 16) for row in rows}
    links = []
    for path in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            links.append(os.readlink(path))
    return {link: ports.get(link) for link in links if link.startswith("socket:")}


class Gauges:
    def __init__(self, ldap, store_server):
        self._earlier = open_sockets()
        self._peers = {ldap.tls_port: "to LDAP"}
        if store_server:
            self._peers[store_server.port] = "to the store"

    def sockets(self):
        new = [port for link, port in open_sockets().items() if link not in self._earlier]
        return collections.Counter(self._peers.get(port, "elsewhere") for port in new)

    def read(self):
        # Count first, since a collection would close a socket that was merely dropped.
        sockets = self.sockets()
        gc.collect()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return {
            "KiB": pages * os.sysconf("SC_PAGE_SIZE") // 1024,
            "objects": sys.getallocatedblocks(),
            "threads": threading.active_count(),
            **{f"sockets {peer}": sockets[peer] for peer in MOST_SOCKETS},
        }


@contextlib.contextmanager
def store_server(store):
    """Yields the server, the `store` section, and a function that counts a store's records."""
    if store == "memory":
        yield None, {}, lambda memory: sum(len(table.rows) for table in memory._tables.values())
    elif store == "Redis":
        with Redis() as redis:
            yield redis, {"url": redis.url}, lambda _: redis.ask("DBSIZE")
    else:
        with PostgreSQL() as postgresql:
            url, query = postgresql.new_database(), "SELECT count(*) FROM loginmod_records"
            yield postgresql, {"url": url}, lambda _: execute(url, query)[0][0]


def leaks(manage, ldap, store, logins, *more_modules):
    """Log in and out, print the figures, and return the names of whatever has leaked."""
    with store_server(store) as (server, options, count_records):
        gauges = Gauges(ldap, server)
        manager = manage(
            *("password", "remember-me", "identity-registering", *more_modules),
            directories={"company": ldap.options()},
            store=options,
        )

        def visits(numbers):
            for n in numbers:
                client = loginmod.Client(f"10.0.{n % 250}.{n // 250 % 250}")
                session = manager.login(typed(NAMES[n % USERS]), client, remember=n % 10 == 0)
                manager.logout(manager.session(session.id))

        with ThreadPoolExecutor(THREADS) as pool:

            def after(count):
                list(pool.map(visits, (range(n, count, THREADS) for n in range(THREADS))))
                return gauges.read()

            first, last = after(WARM_UP), after(logins)
        records = count_records(manager.security.store)
        manager.security.close()
        unclosed = gauges.sockets().total()

    changes = ", ".join(f"{name} {first[name]} -> {last[name]}" for name in first)
    print(f"\n{' + '.join([store, *more_modules])}, {logins} logins: {changes}")
    print(f"  {records} records left, {unclosed} sockets open after close()")
    verdicts = {
        "memory": last["KiB"] - first["KiB"] >= 2048,
        "objects": last["objects"] - first["objects"] >= logins / 2,
        "threads": last["threads"] != first["threads"],
        "records": records > 0,
        "sockets": any(last[f"sockets {peer}"] > most for peer, most in MOST_SOCKETS.items()),
        # This finds a leak that is too slow to pass those bounds: no pool knows of such a socket.
        "unclosed sockets": unclosed > 0,
    }
    return {name for name, has_leaked in verdicts.items() if has_leaked}


@pytest.fixture(scope="module")
def ldap():
    with OpenLDAP([*map(person, NAMES), group("all", *NAMES)], logged=False) as server:
        yield server


@pytest.mark.parametrize("store", ["memory", "Redis", "PostgreSQL"])
def test_endurance(manage, ldap, store):
    assert leaks(manage, ldap, store, LOGINS) == set()


class Leaky(loginmod.LoginModule):
    """Keeps an object for each login, and one connection in all, once the warm-up is over."""

    proves_identity = False
    ids, connections, lock = [], [], threading.Lock()

    def login(self):
        self.ids.append(self.login_id)
        with self.lock:
            if len(self.ids) > WARM_UP and not self.connections:
                self.connections.append(socket.create_connection(("127.0.0.1", self.port)))
        return True


def test_the_drill_notices_a_small_leak(manage, ldap, monkeypatch):
    monkeypatch.setattr(Leaky, "port", ldap.tls_port, raising=False)
    found = leaks(manage, ldap, "memory", 1000, f"{__name__}:Leaky")
    for connection in Leaky.connections:
        connection.close()
    assert found - {"sockets"} == {"objects", "unclosed sockets"}
