"""TLS, the pool and failover."""

import codecs
import os
import signal
import socket
import ssl
import subprocess
import sys
import threading

import pytest
import trustme

import loginmod
from loginmod import BadCredentialsError, DirectoryUnavailableError
from loginmod.directories.ldap import replica
from tests.servers.certificates import CA, issue
from tests.servers.ldap import PEOPLE, OpenLDAP, person
from tests.servers.process import free_port, wait_for
from tests.support import context, in_parallel, login, refusal


@pytest.fixture
def pair():
    with OpenLDAP([person("john")]) as first, OpenLDAP([person("john")]) as second:
        yield first, second


def timeouts(security):
    attempt = context(security)
    attempt.login()
    return loginmod.format_trace(attempt.trace).count("answer within")


def test_plain_ldap_starts_tls_unless_told_not_to(company, slapd):
    in_clear = r'BIND dn="uid=john.* mech=SIMPLE .* ssf=0\n'
    before = slapd.count(in_clear)
    login(company(urls=slapd.url))
    assert slapd.count(in_clear) == before
    login(company(urls=slapd.url, tls="none", ca_file=None))
    assert slapd.count(in_clear) == before + 1


@pytest.mark.parametrize("url", ["url", "tls_url"])
def test_an_untrusted_or_misnamed_server_gets_no_password(company, url, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    with OpenLDAP([person("john")], names=["localhost"]) as server:
        url = getattr(server, url)
        named = url.replace("127.0.0.1", "localhost")
        for options in (
            {"urls": url},
            {"urls": named, "ca_file": None},
            {"urls": named, "ca_file": "other.pem"},
        ):
            error = refusal(company(server, **options))
            assert isinstance(error, DirectoryUnavailableError)
            assert "certificate is not trusted" in error.reason
        assert server.count("BIND") == 0
        assert login(company(server, urls=named))


def test_a_server_without_starttls_is_not_used_in_clear(company):
    with OpenLDAP([person("john")]) as server:
        with server.stopped():
            conf = server.folder / "slapd.conf"
            conf.write_text(conf.read_text().replace("\nTLS", "\n#TLS"))
            server.tls_url = ""
        assert "StartTLS was refused" in refusal(company(server, urls=server.url)).reason
        assert server.count("BIND") == 0


def test_a_client_certificate(company, tmp_path):
    issue(tmp_path, "client.example.org", stem="client")
    with OpenLDAP([person("john")], settings="TLSVerifyClient demand") as server:
        assert isinstance(refusal(company(server)), DirectoryUnavailableError)
        assert login(company(server, cert_file="client.pem", key_file="client.key"))


@pytest.mark.parametrize("form", ["der", "utf-16", "bom"])
def test_a_ca_file_as_windows_saves_it(company, tmp_path, form):
    pem = CA.cert_pem.bytes().decode()
    saved = {
        "der": ssl.PEM_cert_to_DER_cert(pem),
        "utf-16": pem.replace("\n", "\r\n").encode("utf-16"),
        "bom": codecs.BOM_UTF8 + f"Société\n{pem}".encode(),
    }
    (tmp_path / "ca.cer").write_bytes(saved[form])
    assert login(company(ca_file="ca.cer"))


def test_one_typo_is_one_bind(stack, pair):
    company = pair[0].options(urls=[server.tls_url for server in pair])
    twice = [{"module": "password", "flag": "sufficient"}] * 2
    security = stack(*twice, directories={"company": company})
    assert isinstance(refusal(security, "john", "typo"), BadCredentialsError)
    assert [server.binds("john") for server in pair] == [1, 0]


def test_a_restart_goes_unnoticed_and_recovery_is_immediate(company, pair):
    security = company(pair[0])
    in_parallel(lambda _: login(security), range(5))
    with pair[0].stopped(signal.SIGKILL):
        pass
    assert login(security)
    with pair[0].stopped():
        error = refusal(security)
        assert isinstance(error, DirectoryUnavailableError)
        assert "TCP connection failed" in error.reason
    assert login(security)


def test_a_connection_that_the_server_dropped_as_idle_is_replaced(company):
    with OpenLDAP([person("john")], settings="idletimeout 1") as server:
        security = company(server)
        login(security)
        wait_for(lambda: server.count("idletimeout") >= 2, "the server to drop both")
        assert login(security)


def test_a_long_idle_connection_is_not_trusted(company, slapd, monkeypatch):
    security = company()
    login(security)
    before = slapd.count("ACCEPT")
    monkeypatch.setattr(replica, "MAX_IDLE_SECONDS", 0)
    login(security)
    assert slapd.count("ACCEPT") == before + 3


@pytest.mark.parametrize("direct", [{}, {"user_dn": f"uid={{username}},{PEOPLE}"}])
def test_a_frozen_replica_costs_one_timeout_and_is_tried_again_later(company, pair, direct):
    first, second = pair
    security = company(first, urls=[first.tls_url, second.tls_url], timeout=0.8, **direct)
    login(security)
    with first.frozen():
        assert [timeouts(security) for _ in range(3)] == [1, 0, 0]
    assert second.binds("john") == 3
    security.directory("company")._servers.replicas[0].aside_until -= 30
    login(security)
    assert second.binds("john") == 3


def test_logins_that_queue_for_a_frozen_replica_move_on(company, pair):
    first, second = pair
    security = company(first, urls=[first.tls_url, second.tls_url], timeout=1.5, pool_size=2)
    with first.frozen():
        counts = in_parallel(lambda _: timeouts(security), range(12))
    assert set(counts) <= {0, 1}


def test_a_dead_replica_is_passed_over(company, slapd):
    assert login(company(urls=[f"ldaps://127.0.0.1:{free_port()}", slapd.tls_url]))


def test_a_connection_outlasts_its_message_ids(company, slapd):
    security = company()
    login(security)
    before = slapd.count("ACCEPT")
    assert {login(security).user_id for _ in range(130)} == {"john"}
    assert slapd.count("ACCEPT") == before


def test_no_thread_gets_anothers_answer_and_the_pool_is_bounded(company, slapd):
    security, before = company(pool_size=4, timeout=30), slapd.count("ACCEPT")

    def visit(n):
        for round in range(12):
            if (n + round) % 3:
                identity = login(security, f"user{n}", f"secret{n}")
                assert (identity.user_id, identity.roles) == (f"user{n}", {f"own{n}"})
            else:
                error = refusal(security, f"user{n}", f"secret{n + 1}")
                assert type(error) is BadCredentialsError
                assert f"uid=user{n}," in error.reason
        return n

    assert in_parallel(visit, range(40)) == list(range(40))
    assert slapd.count("ACCEPT") - before <= 8


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_leaves_the_parents_connections_alone(company, slapd):
    security = company()
    login(security)
    before = slapd.count("ACCEPT")
    if (child := os.fork()) == 0:
        try:
            ids = {login(security, "loner").user_id for _ in range(30)}
            security.close()
            os._exit(ids != {"loner"})
        finally:
            os._exit(1)
    assert {login(security).user_id for _ in range(30)} == {"john"}
    assert os.waitpid(child, 0)[1] == 0
    assert slapd.count("ACCEPT") == before + 2


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "not LDAP"),
        (b"\x30\x03\x02\x01\x01", "not LDAP"),
        (b"\x30\x84\x7f\xff\xff\xff", "over the limit"),
        (bytes.fromhex("300c02010961070a010004000400"), "another request"),
        (b"", "closed the connection"),
    ],
)
def test_a_server_that_talks_nonsense_is_an_outage(company, answer, words):
    def serve():
        with listener.accept()[0] as client:
            client.recv(4096)
            client.sendall(answer)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve)
        thread.start()
        error = refusal(company(urls=f"ldap://127.0.0.1:{listener.getsockname()[1]}", tls="none"))
        thread.join()
    assert isinstance(error, DirectoryUnavailableError)
    assert words in error.reason


def test_importing_it_warns_of_nothing():
    command = [sys.executable, "-W", "error", "-c", "import loginmod.directories.ldap.directory"]
    assert subprocess.run(command).returncode == 0
