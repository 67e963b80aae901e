"""Servers from DNS SRV records, with a name server of the test's own on loopback."""

import select
import socket
import threading

import dns.message
import dns.rcode
import dns.resolver
import dns.rrset
import pytest

from loginmod import DirectoryUnavailableError
from loginmod.directories.ldap import discovery
from tests.servers.ldap import OpenLDAP, person
from tests.servers.process import free_port
from tests.support import login, refusal


@pytest.fixture
def zone(monkeypatch):
    """The SRV records by name. Any other name fails."""

    def serve():
        while not done.is_set():
            if not select.select([listener], [], [], 0.05)[0]:
                continue
            data, client = listener.recvfrom(4096)
            response = dns.message.make_response(dns.message.from_wire(data))
            name = response.question[0].name
            if values := records.get(name.to_text(omit_final_dot=True)):
                response.answer.append(dns.rrset.from_text(name, 0, "IN", "SRV", *values))
            else:
                response.set_rcode(dns.rcode.NXDOMAIN)
            listener.sendto(response.to_wire(), client)

    records, done = {}, threading.Event()
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        resolver = dns.resolver.Resolver(configure=False)
        resolver.port = listener.getsockname()[1]
        resolver.nameservers = ["127.0.0.1"]
        monkeypatch.setattr(dns.resolver, "default_resolver", resolver)
        thread = threading.Thread(target=serve)
        thread.start()
        yield records
        done.set()
        thread.join()


def test_servers_are_used_by_priority_and_followed_when_they_change(company, zone, monkeypatch):
    monkeypatch.setattr(discovery, "MIN_KEPT", 0)
    with (
        OpenLDAP([person("john")], names=["localhost"]) as first,
        OpenLDAP([person("john")], names=["localhost"]) as second,
    ):
        security = company(first, urls="ldap+srv://localhost")
        assert "name look-up of _ldap._tcp.localhost failed" in refusal(security).reason
        ports = {30: second.port, 20: first.port, 10: free_port()}
        zone["_ldap._tcp.localhost"] = [f"{n} 0 {port} localhost." for n, port in ports.items()]
        login(security)
        assert (first.binds("john"), second.binds("john")) == (1, 0)
        zone["_ldap._tcp.localhost"] = [f"0 0 {second.port} localhost."]
        login(security)
        # While DNS fails, the last answer holds.
        zone.clear()
        login(security)
        assert (first.binds("john"), second.binds("john")) == (1, 2)


def test_a_host_outside_the_domain_gets_no_password(company, zone):
    with OpenLDAP([person("john")], names=["localhost"]) as server:
        zone["_ldap._tcp.example.org"] = [f"0 0 {server.port} localhost."]
        error = refusal(company(server, urls="ldap+srv://example.org"))
        assert "gave no host in example.org" in error.reason
        assert server.count("BIND") == 0


@pytest.mark.parametrize(
    ("url", "name", "expected"),
    [
        ("ldap+srv://Example.org", "_ldap._tcp.example.org", "ldap://dc.example.org:1234"),
        ("ldaps+srv://example.org", "_ldap._tcp.example.org", "ldaps://dc.example.org:636"),
        ("ldaps+srv://example.org:99", "_ldap._tcp.example.org", "ldaps://dc.example.org:99"),
        ("ldaps+srv://_gc._tcp.example.org", "_gc._tcp.example.org", "ldaps://dc.example.org:3269"),
        (
            "ldaps+srv://_ldap._tcp.gc._msdcs.example.org",
            "_ldap._tcp.gc._msdcs.example.org",
            "ldaps://dc.example.org:3269",
        ),
        (
            "ldap+srv://_ldap._tcp.paris._sites.example.org",
            "_ldap._tcp.paris._sites.example.org",
            "ldap://dc.example.org:1234",
        ),
    ],
)
def test_which_records_and_ports_a_url_means(zone, url, name, expected):
    zone[name] = ["0 0 1234 dc.example.org.", "0 0 1234 dc.notexample.org."]
    found = discovery.parse_server(url, 5).urls()
    assert [f"{each.scheme}://{each.host}:{each.port}" for each in found] == [expected]


def test_the_probe_tries_every_server_behind_a_name(company, zone):
    with OpenLDAP([person("john")], names=["localhost"]) as server:
        dead = free_port()
        zone["_ldap._tcp.localhost"] = [f"1 0 {server.port} localhost.", f"2 0 {dead} localhost."]
        (probe,) = (
            company(server, urls="ldap+srv://localhost").directory("company").probes().values()
        )
        with pytest.raises(DirectoryUnavailableError, match=f"localhost:{dead}"):
            probe()
        zone.clear()
        with pytest.raises(DirectoryUnavailableError, match="name look-up"):
            probe()
