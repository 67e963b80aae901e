import socket

import pytest

from tests.servers.ldap import PEOPLE, READER, OpenLDAP
from tests.servers.process import free_port
from tests.servers.sso import OidcProvider


@pytest.fixture(scope="module")
def openldap():
    with OpenLDAP([]) as server:
        yield server


def steps(report):
    failed = [each.failed_step for each in report.connections if each.failed_step]
    assert [finding.id for finding in report.findings].count("unreachable") == len(failed)
    return [each.failed_step for each in report.connections]


@pytest.mark.parametrize(
    ("fault", "step"),
    [
        ({}, None),
        ({"ca_file": "null"}, "certificate"),
        ({"bind_password": "wrong"}, "service bind"),
        ({"user_base": "ou=absent,dc=example,dc=org"}, "base DN"),
        ({"group_base": "ou=absent,dc=example,dc=org"}, "base DN"),
    ],
)
def test_each_replica_and_the_step_that_fails(check, openldap, fault, step):
    options = {
        "type": "ldap",
        "urls": [openldap.tls_url, f"ldap://127.0.0.1:{free_port()}", openldap.url],
        "ca_file": str(openldap.ca_file),
        "bind_dn": READER,
        "bind_password": "reader-secret",
        "user_base": PEOPLE,
    }
    assert steps(check(directories={"a": options | fault}, connect=True)) == [step, "TCP", step]


def test_a_name_that_does_not_resolve(check, monkeypatch):
    def unknown(*arguments, **more):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    ldap = {"type": "ldap", "urls": "ldaps://localhost", "user_base": PEOPLE}
    report = check(directories={"a": ldap}, store={"url": "redis://localhost"}, connect=True)
    assert steps(report) == ["name look-up"] * 2


def test_queries_are_run(check, database_url):
    own = {"type": "sql", "url": database_url}
    query = "SELECT role FROM absent WHERE name = :user_id"
    assert steps(check(directories={"a": own}, connect=True)) == [None]
    assert steps(check(directories={"a": own | {"groups_query": query}}, connect=True)) == ["query"]


def test_stores(check, redis, mariadb):
    def step(url):
        return steps(check("password", "totp", store={"url": url}, connect=True))[1]

    assert step(redis.url) is None
    for scheme in ("redis", "postgresql", "mysql"):
        assert step(f"{scheme}://127.0.0.1:{free_port()}/0") == "TCP"
    assert step(f"redis://nobody:wrong@127.0.0.1:{redis.port}") == "service bind"
    assert step(f"mysql://nobody:wrong@127.0.0.1:{mariadb.port}/mysql") == "service bind"


def test_providers(check, cas_server):
    site = "http://127.0.0.1:1"
    with OidcProvider(site) as oidc:
        client = {"issuer": oidc.url, "client_id": "1", "client_secret": "a:secret+with/signs"}
        plugins = [
            ("cas", {"server_url": f"{cas_server.url}/cas"}),
            ("cas", {"server_url": f"{cas_server.url}/other", "name": "b"}),
            ("oidc", client),
            ("oidc", client | {"client_secret": "wrong", "name": "c"}),
            ("saml", {"metadata_url": f"http://127.0.0.1:{free_port()}"}),
        ]
        chain = [{"plugin": name, "options": o | {"accounts": "provider"}} for name, o in plugins]
        report = check("trusted", web={"public_url": site, "chain": chain}, connect=True)
    assert steps(report)[1:] == [None, "query", None, "service bind", "TCP"]


def test_a_bind_that_needs_tls_is_not_a_fault_of_the_certificate(check):
    with OpenLDAP([], settings="security simple_bind=128") as server:
        report = check(directories={"a": server.options(urls=server.url, tls="none")}, connect=True)
    assert "remove `tls: none`" in report.connections[0].reason
    assert steps(report) == ["service bind"]


@pytest.mark.parametrize(
    "options",
    [
        {"url": "sqlite:///absent.db", "read_only": True},
        {"url": "sqlite:///file:absent.db?uri=true&mode=ro"},
        {"url": "sqlite:///absent/users.db"},
    ],
)
def test_a_missing_sqlite_file(check, options):
    report = check(directories={"a": {"type": "sql", **options}}, connect=True)
    assert (steps(report), "path" in report.findings[0].fix) == (["file"], True)


def test_a_frozen_replica_is_not_a_bad_certificate_nor_the_whole_directory(check, openldap):
    with OpenLDAP([]) as other, other.frozen():
        options = openldap.options(urls=[other.tls_url, other.url, openldap.tls_url], timeout=0.3)
        report = check(directories={"a": options}, connect=True)
    assert steps(report) == ["TCP", "TCP", None]
    assert report.connections[0].reason == "no TLS answer within 0.3 s; 1 of 3 replicas reached"


def test_nor_is_a_frozen_store_or_provider(check):
    # A socket that listens and never accepts is what a frozen server leaves.
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        address = f"127.0.0.1:{frozen.getsockname()[1]}"
        cas = {"server_url": f"https://{address}/cas", "timeout": 0.3, "accounts": "provider"}
        web = {"public_url": "http://127.0.0.1:1", "chain": [{"plugin": "cas", "options": cas}]}
        store = {"url": f"rediss://{address}", "timeout": 0.3}
        report = check("trusted", store=store, web=web, connect=True)
    assert steps(report)[1:] == ["TCP", "TCP"]
