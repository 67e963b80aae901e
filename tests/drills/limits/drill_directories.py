"""The limits on what a directory or another system is sent, and on what it answers."""

import socket
import sqlite3
import threading
import time

import pytest

import loginmod
from loginmod.directories import hashes
from loginmod.directories.ldap import discovery
from loginmod.modules import pam as pam_module
from tests.caps import MIB
from tests.directories.ldap.test_discovery import zone  # noqa: F401
from tests.directories.test_hashes import COSTS
from tests.drills.limits.table import boundary, covers, refused, stated
from tests.passwords import LOCAL
from tests.servers.ldap import GROUPS, SUFFIX, OpenLDAP, group, person, unit
from tests.servers.passwords import CODES, PASSWORD
from tests.support import cheap_hash, login, outcome, refusal, typed


@pytest.fixture
def queried(stack, tmp_path):
    """Log in against SQL queries. By default they give any name the password "secret"."""
    sqlite3.connect(tmp_path / "empty.db").close()

    def queried(user="john", password="secret", stored=None, stable_id="1", **more):
        stored = stored or cheap_hash(password)
        query = f"SELECT :username, '{stored}', '{stable_id}' AS stable_id"
        directory = {"type": "sql", "url": "sqlite:///empty.db", "password_query": query} | more
        security = stack("password", directories={"a": directory})
        return loginmod.AuthenticationManager(security, "main").login(typed(user, password))

    return queried


@covers("User name")
def test_user_name(limit, queried, stack):
    boundary(lambda size: queried("x" * size), limit, f"name is longer than {limit}")
    refused(lambda: queried("é" * 20 * MIB), f"name is longer than {limit}")
    users = stack("password", directories=LOCAL).users()
    boundary(lambda size: users.add("x" * size, None), limit, f"name is longer than {limit}")


@covers("password")
def test_password(limit, queried, stack):
    boundary(lambda size: queried(password="x" * size), limit, f"password is longer than {limit}")
    users = stack("password", directories=LOCAL).users()
    boundary(lambda size: users.add(str(size), "x" * size), limit, f"longer than {limit}")


@covers("stored hash")
def test_stored_hash(limit, queried):
    def attempt(size):
        queried(password="x" * min(size, 1024), stored="x" * size, password_format="plain")

    boundary(attempt, limit, f"hash is longer than {limit}")


@covers("The cost of a stored hash")
def test_hash_cost(thing, stack, tmp_path):
    lines = (f"u{n}:{make(beyond)}\n" for n, (make, _, beyond) in enumerate(COSTS))
    (tmp_path / "u.properties").write_text("".join(lines))
    security = stack("password", directories={"a": {"type": "file", "path": "u.properties"}})
    for n, (make, highest, _) in enumerate(COSTS):
        # A hash at a limit takes seconds and up to 2 GiB, so it is read but not computed.
        assert hashes.is_usable(make(highest), "auto")
        refused(lambda n=n: login(security, f"u{n}"), r"cost too much.*the limit on .* is \d")


@covers("A group's path in loginmod's own tables", "a membership's type there")
def test_membership(thing, limit, stack):
    users = stack("password", directories=LOCAL).users()
    users.add("john", None)

    def attempt(size):
        users.grant("john", "/".ljust(size, "x") if "path" in thing else f"{'x' * size}:/a")

    boundary(attempt, limit, f"longer than {limit}")


@covers("A stable id")
def test_stable_id(limit, queried):
    boundary(lambda size: queried(stable_id="x" * size), limit, f"stable_id.*longer than {limit}")


def numbered_groups(count, prefix="g"):
    return (
        f"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count}) "
        f"SELECT '{prefix}' || i FROM n WHERE :user_id <> ''"
    )


@covers("One user's groups from a SQL query")
def test_sql_groups(limit, queried):
    boundary(lambda count: queried(groups_query=numbered_groups(count)), limit, f"over {limit:,}")
    refused(lambda: queried(groups_query=numbered_groups(10**9)), f"over {limit:,}")


@covers("Queries that hang with another SQL driver, for each of `pool_size`")
def test_hung_queries(limit, stack, postgresql):
    url = postgresql.new_database().replace("postgresql", "postgresql+psycopg2")
    query = "SELECT :username FROM pg_sleep(5)"
    options = {"type": "sql", "url": url, "user_query": query, "timeout": 0.3, "pool_size": 2}
    directory = stack("password", directories={"db": options}).directory("db")
    for _ in range(2 * limit):
        refused(lambda: directory.lookup("john"), "no answer")
    refused(lambda: directory.lookup("john"), "earlier queries")


@covers("any record, such as a session with its groups")
def test_record(limit, queried, stack):
    store, empty = stack("password").store, len(loginmod.Record({"a": ""}, 4e9).encode())

    def attempt(size):
        store.put("kind", "key", loginmod.Record({"a": "x" * (size - empty)}, 4e9))

    boundary(attempt, limit, f"{limit} bytes")
    random_names = numbered_groups(3000).replace("'g' || i", "hex(randomblob(200))")
    refused(lambda: queried(groups_query=random_names), f"{limit:,} bytes")


@pytest.fixture(scope="module")
def ldap():
    """Each user is named after the number of their groups, or after how deep those are nested."""
    (most,), (deepest,) = stated()["groups from LDAP"], stated()["LDAP nesting"]
    entries = [person(f"in{most + n}") for n in (0, 1)]
    entries += [person(f"deep{deepest + n}") for n in (0, 1)]
    entries += [group(f"g{n}", f"in{most}", f"in{most + 1}") for n in range(most)]
    entries += [group("last", f"in{most + 1}"), group("n0", f"deep{deepest + 1}")]
    entries.append(group("n1", f"deep{deepest}", f"cn=n0,{GROUPS}"))
    entries += [group(f"n{n + 1}", f"cn=n{n},{GROUPS}") for n in range(1, deepest)]
    with OpenLDAP(entries, settings="sizelimit unlimited", logged=False) as server:
        yield server


@covers("groups from LDAP")
def test_ldap_groups(limit, ldap, manage):
    manager = manage(directories={"a": ldap.options()})
    boundary(lambda count: manager.login(typed(f"in{count}")), limit, f"over {limit:,}", seconds=5)


@covers("LDAP nesting")
def test_ldap_nesting(limit, ldap, stack):
    security = stack("password", directories={"a": ldap.options(nested_groups=True)})
    boundary(lambda depth: login(security, f"deep{depth}"), limit, f"over {limit} deep")


@covers("referrals in a search")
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


@covers("one LDAP response")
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


@covers("LDAP servers behind one DNS name")
def test_discovered_servers(limit, zone):  # noqa: F811
    zone["_ldap._tcp.localhost"] = [f"{n} 0 {n} localhost." for n in range(1, limit + 2)]
    found = discovery.source_of("ldap+srv://localhost", 5).urls()
    assert [url.port for url in found] == list(range(1, limit + 1))


@covers("A name for RADIUS")
def test_radius_name(limit, radius, stack):
    security = stack(radius.entry())
    boundary(lambda size: login(security, "x" * size, PASSWORD), limit, f"up to {limit} bytes")


@covers("a password for RADIUS")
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


@covers("unlisted prompts in a login")
def test_pam_prompts(limit, pam, stack, monkeypatch):
    # The PAM modules at hand have too few different prompts to reach the real limit.
    assert limit == pam_module.MAX_NEW_PROMPTS
    security, answers = stack(pam.entry()), iter(CODES)

    def attempt(most):
        monkeypatch.setattr(pam_module, "MAX_NEW_PROMPTS", most)
        login(security, "mary", PASSWORD, callback_handler=lambda _: next(answers))

    attempt(1)
    refused(lambda: attempt(0), "over 0 unlisted prompts")


@covers("the wait for PAM's turn")
def test_pam_wait(limit, pam, stack):
    security, began = stack(pam.entry()), time.monotonic()
    with pam_module._ONE_AT_A_TIME:
        refused(lambda: login(security, "john", PASSWORD), f"busy for {limit}", seconds=limit + 2)
    assert time.monotonic() - began >= limit
