"""Search, bind and three groups against OpenLDAP."""

import contextlib

import ldap
import yaml
from django.test import override_settings
from django_auth_ldap.backend import LDAPBackend
from django_auth_ldap.config import GroupOfNamesType, LDAPSearch

import loginmod
from tests.benchmarks.measure import Result, compare, costs, faster, one_cpu
from tests.benchmarks.relay import Relay
from tests.servers.ldap import GROUPS, PEOPLE, READER, OpenLDAP, group, person
from tests.support import login

CALLS = 200
DELAY = 0.002


def server_of(users):
    """Groups of 60, so that there are ten times the groups at ten times the users."""
    count = users // 20
    members = [[] for _ in range(count)]
    for n in range(users):
        for k in range(3):
            members[(n + k) % count].append(f"user{n}")
    entries = [person(f"user{n}") for n in range(users)]
    return OpenLDAP(entries + [group(f"g{n}", *own) for n, own in enumerate(members)], logged=False)


def load(folder, server, store, **options):
    config = {
        "directories": {
            "company": server.options(group_filter="(member={dn})", tls="none", **options)
        },
        "store": store,
        "domains": {"main": {"modules": ["password"]}},
    }
    (folder / "ldap.yaml").write_text(yaml.safe_dump(config))
    return loginmod.load(folder / "ldap.yaml")


def ours(resources, folder, server, step, **options):
    security = resources.enter_context(load(folder, server, {}, **options))

    def call(n):
        assert len(login(security, f"user{n * step}").roles) == 3

    return call


def django_auth_ldap(n):
    user = LDAPBackend().authenticate(None, username=f"user{n * 5}", password="secret")
    assert len(user.ldap_user.group_names) == 3


def bare_python_ldap(url):
    service, binder = ldap.initialize(url), ldap.initialize(url)
    service.simple_bind_s(READER, "reader-secret")

    def call(n):
        ((dn, _),) = service.search_s(PEOPLE, ldap.SCOPE_SUBTREE, f"(uid=user{n * 5})", ["uid"])
        binder.simple_bind_s(dn, "secret")
        assert len(service.search_s(GROUPS, ldap.SCOPE_SUBTREE, f"(member={dn})", ["cn"])) == 3

    return call


def with_delay(resources, folder, server):
    """python-ldap makes three round trips in turn, which shows what one of them costs here."""
    calls = []
    for delay in (0, DELAY):
        url = resources.enter_context(Relay(server.tls_port, delay)).url(server.tls_url)
        calls += [ours(resources, folder, server, 5, urls=url), bare_python_ldap(url)]
    mine, peer, mine_delayed, peer_delayed = compare(*calls, calls=40)
    yield costs("Login over LDAPS, 2 ms away", mine_delayed, "python-ldap", peer_delayed)
    trips = 3 * (mine_delayed - mine) / (peer_delayed - peer)
    yield Result(
        "Its round trips in turn, estimated", f"{trips:.1f}", target="2", met=round(trips) <= 2
    )


def run(folder):
    with one_cpu(), server_of(1000) as server, contextlib.ExitStack() as resources:
        ldap.set_option(ldap.OPT_X_TLS_CACERTFILE, str(server.ca_file))
        for label, url, target in (("LDAPS", server.tls_url, 3), ("plain LDAP", server.url, 0.9)):
            with override_settings(
                AUTH_LDAP_SERVER_URI=url,
                AUTH_LDAP_BIND_DN=READER,
                AUTH_LDAP_BIND_PASSWORD="reader-secret",
                AUTH_LDAP_USER_SEARCH=LDAPSearch(PEOPLE, ldap.SCOPE_SUBTREE, "(uid=%(user)s)"),
                AUTH_LDAP_GROUP_SEARCH=LDAPSearch(GROUPS, ldap.SCOPE_SUBTREE, attrlist=["cn"]),
                AUTH_LDAP_GROUP_TYPE=GroupOfNamesType(),
                AUTH_LDAP_ALWAYS_UPDATE_USER=False,
            ):
                call = ours(resources, folder, server, 5, urls=url)
                mine, peer, limit = compare(
                    call, django_auth_ldap, bare_python_ldap(url), calls=CALLS, rounds=15
                )
            yield faster(f"Login over {label}", mine, "django-auth-ldap", peer, at_least=target)
            at_most = 1.6 if label == "LDAPS" else None
            yield costs(f"Login over {label}", mine, "bare pooled python-ldap", limit, at_most)
        yield from with_delay(resources, folder, server)
        with server_of(10_000) as large:
            calls = ours(resources, folder, large, 50), ours(resources, folder, server, 5)
            many, few = compare(*calls, calls=CALLS)
        yield costs(
            "LDAPS login, 10,000 users in 500 groups", many, "1,000 in 50", few, at_most=1.1
        )
