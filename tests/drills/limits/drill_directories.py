"""The cases for "Directories" in docs/limits.md."""

import os
import re
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import dns.resolver
import pytest

import loginmod
from loginmod.directories.ldap import discovery
from loginmod.directories.ldap.client import Connection, NoAnswerError
from loginmod.directories.ldap.idleness import Idleness
from loginmod.model.breaker import BreakerOpenError
from loginmod.modules import pam as pam_module
from tests.directories.ldap.test_discovery import zone  # noqa: F401
from tests.drills.limits.shared import around, numbered_groups
from tests.drills.limits.table import boundary, covers, refused, stated
from tests.model.test_breaker import server, time_out  # noqa: F401
from tests.passwords import LOCAL, raised
from tests.servers.ldap import GROUPS, SUFFIX, OpenLDAP, group, person, unit
from tests.servers.passwords import CODES, PASSWORD
from tests.support import cheap_hash, login, outcome, refusal, typed


@covers("A group's path in loginmod's own tables", "A membership's type in loginmod's own tables")
def test_membership(thing, limit, stack):
    users = stack("password", directories=LOCAL).users()
    users.add("john", None)

    def attempt(size):
        users.grant("john", "/".ljust(size, "x") if "path" in thing else f"{'x' * size}:/a")

    boundary(attempt, limit, f"longer than {limit}")


@covers("A user's groups from an SQL query")
def test_sql_groups(limit, queried):
    boundary(lambda count: queried(groups_query=numbered_groups(count)), limit, f"over {limit:,}")
    refused(lambda: queried(groups_query=numbered_groups(10**9)), f"over {limit:,}")


@covers("Hung queries with [other SQL drivers](directories.md#other-drivers)")
def test_hung_queries(limit, stack, postgresql):
    url = postgresql.new_database().replace("postgresql", "postgresql+psycopg2")
    query = "SELECT :username FROM pg_sleep(5)"
    options = {"type": "sql", "url": url, "user_query": query, "timeout": 0.3, "pool_size": 2}
    directory = stack("password", directories={"db": options}).directory("db")
    for _ in range(2 * limit):
        refused(lambda: directory.lookup("john"), "no answer")
    refused(lambda: directory.lookup("john"), "earlier queries")


@pytest.fixture(scope="module")
def ldap():
    """Each user is named after the number of their groups, or after how deep those are nested."""
    (most,), (deepest,) = (
        stated()["A user's groups from LDAP, or the results of any LDAP search"],
        stated()["The nesting of LDAP groups"],
    )
    entries = [person(f"in{most + n}") for n in (0, 1)]
    entries += [person(f"deep{deepest + n}") for n in (0, 1)]
    entries += [group(f"g{n}", f"in{most}", f"in{most + 1}") for n in range(most)]
    entries += [group("last", f"in{most + 1}"), group("n0", f"deep{deepest + 1}")]
    entries.append(group("n1", f"deep{deepest}", f"cn=n0,{GROUPS}"))
    entries += [group(f"n{n + 1}", f"cn=n{n},{GROUPS}") for n in range(1, deepest)]
    with OpenLDAP(entries, settings="sizelimit unlimited", logged=False) as slapd:
        yield slapd


@covers("A user's groups from LDAP, or the results of any LDAP search")
def test_ldap_groups(limit, ldap, manage):
    manager = manage(directories={"a": ldap.options()})
    boundary(lambda count: manager.login(typed(f"in{count}")), limit, f"over {limit:,}", seconds=5)


@covers("The nesting of LDAP groups")
def test_ldap_nesting(limit, ldap, stack):
    security = stack("password", directories={"a": ldap.options(nested_groups=True)})
    boundary(lambda depth: login(security, f"deep{depth}"), limit, f"over {limit} deep")


@covers("Referrals in an LDAP search")
def test_referrals(limit, stack):
    with OpenLDAP([]) as other:
        entries = []
        for count in (limit, limit + 1):
            base = f"ou=with{count},{SUFFIX}"
            entries += [unit(f"with{count}"), person("john", dn=f"uid=john,{base}")]
            for n in range(count):
                url = f"{other.url}/ou=far{n},{SUFFIX}"
                fields = {"objectClass": ["referral", "extensibleObject"], "ou": n, "ref": url}
                entries.append((f"ou={n},{base}", fields))
        with other.admin() as admin:
            for n in range(limit + 1):
                admin.add(f"ou=far{n},{SUFFIX}", "organizationalUnit")
        with OpenLDAP(entries) as main:

            def attempt(count):
                more = {"user_base": f"ou=with{count},{SUFFIX}", "referral_urls": other.tls_url}
                login(stack("password", directories={"a": main.options(**more)}))

            boundary(attempt, limit, f"over {limit} referrals")


@covers("An LDAP response")
def test_ldap_response(limit, ldap, stack):
    def reason(size):
        """A server announces a message of this size, and then hangs up."""

        def serve():
            with listener.accept()[0] as client:
                client.recv(4096)
                client.sendall(b"\x30\x84" + (size - 6).to_bytes(4))

        with socket.create_server(("127.0.0.1", 0)) as listener:
            (thread := threading.Thread(target=serve)).start()
            options = ldap.options(urls=f"ldap://127.0.0.1:{listener.getsockname()[1]}", tls="none")
            error = refusal(stack("password", directories={"a": options}))
            thread.join()
        return error.reason

    assert "closed the connection" in reason(limit)
    assert f"over the limit of {limit:,} bytes" in reason(limit + 1)


@covers("LDAP servers found through one DNS name")
def test_discovered_servers(limit, zone):  # noqa: F811
    zone["_ldap._tcp.localhost"] = [f"{n} 0 {n} localhost." for n in range(1, limit + 2)]
    found = discovery.parse_server("ldap+srv://localhost", 5).urls()
    assert [url.port for url in found] == list(range(1, limit + 1))


@covers("A user name for RADIUS")
def test_radius_name(limit, radius, stack):
    security = stack(radius.entry())
    boundary(lambda size: login(security, "x" * size, PASSWORD), limit, f"up to {limit} bytes")


@covers("A password or an answer for RADIUS")
def test_radius_password(limit, radius, stack):
    security = stack(radius.entry())
    radius.requests()
    assert outcome(login, security, password="x" * limit) == "BadCredentialsError"
    refused(lambda: login(security, password="x" * (limit + 1)), f"1 to {limit} bytes")
    assert len(radius.requests()) == 1


@covers("RADIUS challenges in a login")
def test_radius_challenges(limit, radius, stack):
    security, asked = stack(radius.entry()), []

    def answer(callback):
        asked.append(callback)
        return "again"

    refused(lambda: login(security, "endless", callback_handler=answer), f"over {limit} challenges")
    assert len(asked) == limit


@covers("PAM prompts in a login that `prompts` does not list")
def test_pam_prompts(limit, pam, stack, monkeypatch):
    # The PAM modules at hand have too few different prompts to reach the real limit.
    assert limit == pam_module.MAX_NEW_PROMPTS
    security, answers = stack(pam.entry()), iter(CODES)

    def attempt(most):
        monkeypatch.setattr(pam_module, "MAX_NEW_PROMPTS", most)
        login(security, "mary", PASSWORD, callback_handler=lambda _: next(answers))

    attempt(1)
    refused(lambda: attempt(0), "over 0 unlisted prompts")


@covers("A login's wait for its turn in PAM")
def test_pam_wait(limit, pam, stack):
    security, began = stack(pam.entry()), time.monotonic()
    with pam_module._ONE_AT_A_TIME:
        refused(lambda: login(security, "john", PASSWORD), f"busy for {limit}", seconds=limit + 2)
    assert time.monotonic() - began >= limit


@covers("A file of users")
def test_users_file(limit, stack, tmp_path):
    def attempt(size):
        (tmp_path / "u.htpasswd").write_text(f"john:{cheap_hash('secret')}\n".ljust(size, "#"))
        login(stack("password", directories={"a": {"type": "file", "path": "u.htpasswd"}}))

    boundary(attempt, limit, f"limit of {limit:,} bytes")


@covers("Values in a YAML file of users")
def test_values_of_a_users_file(limit, stack, tmp_path):
    (tmp_path / "u.yaml").write_text(f"users: [{'x,' * limit}]")
    directories = {"a": {"type": "file", "path": "u.yaml"}}
    refused(lambda: stack("password", directories=directories), f"limit of {limit:,}", seconds=30)


@covers("The time for which a hung query counts towards that limit")
def test_hung_queries_are_forgotten(limit, stack, postgresql, stopwatch):
    url = postgresql.new_database().replace("postgresql", "postgresql+psycopg2")
    query = "SELECT :username FROM pg_sleep(15)"
    options = {"type": "sql", "url": url, "user_query": query, "timeout": 0.3, "pool_size": 1}
    directory = stack("password", directories={"db": options}).directory("db")

    def is_turned_away():
        return "earlier queries" in raised(loginmod.LoginError, directory.lookup, "john").reason

    assert [is_turned_away() for _ in range(3)] == [False, False, True]
    assert around(limit, stopwatch, is_turned_away) == (True, False)


@covers("The age of a pooled SQL connection")
def test_connection_age(limit, stack, tmp_path, clock, stopwatch):
    security = stack("password", directories=LOCAL)
    security.users().add("mary", None)
    shutil.copy(tmp_path / "users.db", tmp_path / "without-john.db")
    security.users().add("john", None)

    def reads_the_old_file():
        return bool(security.directory("local").lookup("john"))

    assert reads_the_old_file()
    os.replace(tmp_path / "without-john.db", tmp_path / "users.db")
    assert around(limit, lambda n: (clock(n), stopwatch(n)), reads_the_old_file) == (True, False)


@covers("The time for which an LDAP connection may be idle")
def test_idle_connection(limit, stack, stopwatch):
    with OpenLDAP([person("john")]) as slapd:
        directory = stack("password", directories={"a": slapd.options()}).directory("a")

        def connects_after(seconds):
            before = slapd.count("ACCEPT")
            stopwatch(seconds)
            directory.lookup("john")
            return slapd.count("ACCEPT") > before

        assert list(map(connects_after, (0, limit - 5, limit + 1))) == [True, False, True]


@covers(
    "The longest pause after LDAP has refused the service account",
    "The longest pause after the service account's binds have timed out",
)
def test_service_account_pause(thing, limit, ldap, stack, stopwatch, monkeypatch, caplog):
    def never_answered(*_):
        raise NoAnswerError("no answer")

    if "timed out" in thing:
        monkeypatch.setattr(Connection, "bind", never_answered)
    options = ldap.options(bind_password="stale", retry_after=limit - 1)
    security = stack("password", directories={"a": options})
    for _ in range(4):
        refusal(security)
        stopwatch(limit + 1)
    pauses = re.findall(r"not trying again for (\d+) s", caplog.text)
    assert list(map(int, pauses[:2])) == [limit - 1, limit]


@covers("The time for which OpenLDAP's password policies are cached")
def test_cached_policies(limit, stopwatch):
    searcher = mock.Mock(**{"find_locally.return_value": []})
    idleness = Idleness(mock.Mock(password_policy_dn=None), searcher)

    def searches():
        idleness.check(mock.Mock(origin=None, text={"pwdLastSuccess": "20300101000000Z"}.get))
        return searcher.find_locally.call_count

    assert (searches(), *around(limit, stopwatch, searches)) == (1, 1, 2)


@covers("The time for which that DNS answer is cached")
@pytest.mark.parametrize("is_long", [False, True])
def test_cached_dns_answer(limits, zone, stopwatch, monkeypatch, is_long):  # noqa: F811
    def resolve(*arguments, real=dns.resolver.resolve, **more):
        answer = real(*arguments, **more)
        answer.rrset.ttl = 10**6 if is_long else 0
        return answer

    monkeypatch.setattr(dns.resolver, "resolve", resolve)
    source = discovery.parse_server("ldap+srv://localhost", 5)
    zone["_ldap._tcp.localhost"] = ["0 0 1 localhost."]
    source.urls()
    zone["_ldap._tcp.localhost"] = ["0 0 2 localhost."]
    assert around(limits[is_long], stopwatch, lambda: source.urls()[0].port) == (1, 2)


@covers("A call's wait while another call pings a silent server")
def test_wait_for_a_ping(limit, server):  # noqa: F811
    time_out(server.guard)
    with ThreadPoolExecutor() as pool:
        began = time.monotonic()
        pool.submit(server.guard.call, list)
        try:
            server.pinged.wait()
            raised(BreakerOpenError, server.guard.call, list)
        finally:
            server.set()
    assert limit <= time.monotonic() - began < 2 * limit
