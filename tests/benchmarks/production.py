"""Many groups, a frozen directory, and the cost of metrics and the audit log."""

import logging
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import yaml

import loginmod
from tests.benchmarks.ldap import CALLS, server_of
from tests.benchmarks.manager import managed
from tests.benchmarks.measure import Result, compare, costs, duration, one_cpu
from tests.benchmarks.servers import Site
from tests.benchmarks.sessions import CLIENT
from tests.servers.redis import Redis
from tests.support import people, typed

USERS, CLIENTS, SECONDS = 64, 4, 20


def load(folder, name, **config):
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(config))
    return loginmod.load(folder / f"{name}.yaml")


def many_groups(folder, name, store):
    groups = [f"/department-{n}-of-the-company" for n in range(250)]
    directories = people(**{f"user{n}": groups if n < 100 else groups[:1] for n in range(200)})
    domains = {"main": {"modules": ["password"]}}
    with load(folder, "groups", directories=directories, domains=domains, store=store) as security:
        manager = loginmod.AuthenticationManager(security, "main")
        ids = [manager.login(typed(f"user{n}"), CLIENT).id for n in range(200)]

        def reader(own):
            def read(n):
                assert manager.session(own[n % 100]).identity.roles

            return read

        many, one = compare(reader(ids[:100]), reader(ids[100:]), calls=2000)
    return costs(f"Session look-up, {name}, 250 groups", many, "one group", one, at_most=3)


def observed(folder, server, name, store):
    common = {"directories": {"company": server.options(group_filter="(member={dn})")}}
    audit = {"listener": "audit-log", "options": {"file": "audit.log"}}
    plain = {"domains": {"main": {"modules": ["password"]}}, "web": {"chain": ["form"]}}
    watched = {
        "domains": {"main": {"modules": ["password"], "listeners": [audit]}},
        "web": {"chain": ["form", "monitoring"]},
    }
    with (
        load(folder, "watched", store=store, **common, **watched) as first,
        load(folder, "plain", store=store, **common, **plain) as second,
    ):
        on, off = compare(managed(first), managed(second), calls=CALLS, rounds=15)
    what = f"`manager.login` over LDAPS, {name}, with metrics and the audit log"
    return costs(what, on, "without", off, at_most=1.15)


def page_times(site, ids, seconds):
    def browse(own):
        times, ends = [], time.monotonic() + seconds
        with httpx.Client(trust_env=False, timeout=60) as browser:
            while time.monotonic() < ends:
                cookie = {"Cookie": f"loginmod_session={own[len(times) % len(own)]}"}
                began = time.perf_counter()
                assert browser.get(f"{site.url}/page", headers=cookie).status_code == 200
                times.append(time.perf_counter() - began)
                time.sleep(0.02)
        return times

    with ThreadPoolExecutor(CLIENTS) as pool:
        each = pool.map(browse, [ids[n::CLIENTS] for n in range(CLIENTS)])
        return [taken for times in each for taken in times]


def frozen(folder, server, redis, name):
    """The usual time is measured with no recheck due, and the other with every one overdue."""
    config = {
        "directories": {"company": server.options(group_filter="(member={dn})")},
        "store": {"url": redis.url},
        "domains": {"main": {"modules": ["password"], "sessions": {"recheck": 8}}},
        "web": {},
    }
    with (
        load(folder, "frozen", **config) as security,
        Site(name, 1, folder / "frozen.yaml") as site,
    ):
        ids = [managed(security)(n).id for n in range(USERS)]
        usual = statistics.quantiles(page_times(site, ids, 6), n=20)
        with server.frozen():
            time.sleep(2)
            times = page_times(site, ids, SECONDS)
    what, centile = f"Signed-in page, {name}, directory frozen", statistics.quantiles(times, n=20)
    yield costs(f"{what}, median", centile[9], "usual median", usual[9], 2)
    yield costs(f"{what}, 95th centile", centile[-1], "usual 95th centile", usual[-1], 2)
    yield Result(f"{what}, slowest of {len(times):,}", duration(max(times)))


def run(folder):
    logging.getLogger("httpx").setLevel("WARNING")
    with one_cpu():
        yield many_groups(folder, "memory", {})
        yield many_groups(folder, "SQLite", {"url": "sqlite:///groups.db"})
        with server_of(1000) as server, Redis() as redis:
            yield observed(folder, server, "memory", {})
            yield observed(folder, server, "Redis", {"url": redis.url})
    with server_of(1000) as server, Redis() as redis:
        for name in ("gunicorn", "uvicorn"):
            yield from frozen(folder, server, redis, name)
