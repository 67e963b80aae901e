"""Logins and logouts leave nothing behind."""

import contextlib
import gc
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import loginmod
from tests.servers.ldap import OpenLDAP, group, person
from tests.servers.redis import Redis
from tests.servers.sql import PostgreSQL, execute
from tests.support import typed

USERS, WARM_UP, THREADS = 1000, 5000, 4
#: Through a shared store. 100,000 take half an hour.
LOGINS = int(os.environ.get("LOGINS", "10000"))


def usage(rows):
    gc.collect()
    links = []
    for path in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            links.append(os.readlink(path))
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return {
        "KiB": pages * os.sysconf("SC_PAGE_SIZE") // 1024,
        "threads": threading.active_count(),
        "sockets": sum(link.startswith("socket:") for link in links),
        "records": rows(),
    }


@pytest.mark.parametrize("store", ["memory", "Redis", "PostgreSQL"])
def test_endurance(manage, store):
    names = [f"user{n}" for n in range(USERS)]
    with contextlib.ExitStack() as servers:
        ldap = servers.enter_context(
            OpenLDAP([*map(person, names), group("all", *names)], logged=False)
        )
        if store == "Redis":
            url = (redis := servers.enter_context(Redis())).url
        elif store == "PostgreSQL":
            url = servers.enter_context(PostgreSQL()).new_database()

        def rows():
            if store == "memory":
                return sum(len(table.rows) for table in manager.security.store._tables.values())
            if store == "Redis":
                return redis.ask("DBSIZE")
            return execute(url, "SELECT count(*) FROM loginmod_records")[0][0]

        manager = manage(
            *("password", "remember-me", "identity-registering"),
            directories={"company": ldap.options()},
            store={} if store == "memory" else {"url": url},
        )

        def visits(numbers):
            for n in numbers:
                client = loginmod.Client(f"10.0.{n % 250}.{n // 250 % 250}")
                session = manager.login(typed(names[n % USERS]), client, remember=n % 10 == 0)
                manager.logout(manager.session(session.id))

        with ThreadPoolExecutor(THREADS) as pool:

            def after(count):
                list(pool.map(visits, (range(n, count, THREADS) for n in range(THREADS))))
                return usage(rows)

            first, last = after(WARM_UP), after(100_000 if store == "memory" else LOGINS)
    print(f"\n{store}: " + ", ".join(f"{key} {first[key]} -> {last[key]}" for key in first))
    # At 100,000 that is under 21 bytes a login, so that not one object can be kept for each.
    assert last.pop("KiB") - first.pop("KiB") < 2048
    assert (last, last["records"]) == (first, 0)
