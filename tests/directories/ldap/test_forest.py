"""Several domains behind one global catalog.

Samba cannot host a second domain, so OpenLDAP stands in, with the few attributes that matter.
"""

import pytest

import loginmod
from loginmod.directories.ldap.replies import Entry
from tests.servers.ldap import SUFFIX, OpenLDAP
from tests.support import login, outcome, refusal

TEXT = "EQUALITY caseIgnoreMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.15"
NAMES = ["sAMAccountName", "userPrincipalName", "objectCategory", "groupType"]
SCHEMA = "".join(
    f"attributetype ( 2.25.1.{n} NAME '{name}' {TEXT} )\n" for n, name in enumerate(NAMES)
) + "".join(
    f"objectclass ( 2.25.2.{n} NAME '{name}' STRUCTURAL MUST cn )\n"
    for n, name in enumerate(["user", "group"])
)
UNIVERSAL, GLOBAL = -2147483640, -2147483646


def dn(name, domain):
    return f"cn={name},dc={domain},{SUFFIX}"


def entries():
    for domain in ("emea", "apac", "lab"):
        yield f"dc={domain},{SUFFIX}", {"objectClass": "domain", "dc": domain}
    for name, domain in [("ann", "emea"), ("ann", "apac"), ("ann", "lab"), ("bob", "apac")]:
        yield (
            dn(name, domain),
            {
                "objectClass": ["user", "extensibleObject"],
                "objectCategory": "person",
                "cn": name,
                "sAMAccountName": name,
                "userPrincipalName": f"{name}.{domain}@example.com",
                "userPassword": f"{domain}-secret",
            },
        )
    for name, domain, kind, member in [
        ("Admins", "emea", UNIVERSAL, dn("ann", "emea")),
        ("Admins", "apac", UNIVERSAL, dn("bob", "apac")),
        ("Admins", "lab", UNIVERSAL, dn("ann", "apac")),
        ("All", "apac", UNIVERSAL, dn("Admins", "emea")),
        ("Local", "emea", GLOBAL, dn("ann", "emea")),
    ]:
        classes = ["group", "extensibleObject"]
        fields = {"objectClass": classes, "cn": name, "groupType": kind, "member": member}
        yield dn(name, domain), fields


@pytest.fixture(scope="module")
def options():
    with OpenLDAP(list(entries()), settings=SCHEMA) as server:
        yield server.options(
            preset="active-directory",
            domain="example.org",
            forest={"ROOT": "example.org", "EMEA": "emea.example.org", "APAC": "apac.example.org"},
            user_base=None,
            group_base=None,
        )


@pytest.fixture
def forest(stack, options):
    return stack("password", directories={"forest": options})


@pytest.mark.parametrize("domain", ["emea", "apac"])
def test_one_name_in_two_domains_is_two_people(forest, domain):
    names = [f"{domain}\\ANN", f"{domain}.example.org\\ann", f"ann@{domain}.example.org"]
    names.append(f"ann.{domain}@example.com")
    (identity,) = {login(forest, name, f"{domain}-secret") for name in names}
    assert identity.user_id == f"{domain.upper()}\\ann"
    assert identity.roles == ({"EMEA\\Admins", "APAC\\All"} if domain == "emea" else set())
    again = forest.directory("forest").lookup_again(identity.user_id)
    assert (again.stable_id, again.memberships) == (identity.stable_id, identity.memberships)


def test_a_bare_name_works_only_if_it_is_unique(forest):
    assert login(forest, "bob", "apac-secret").user_id == "APAC\\bob"
    assert "more than one entry" in refusal(forest, "ann", "emea-secret").reason


@pytest.mark.parametrize(
    ("name", "password"),
    [
        ("APAC\\ann", "emea-secret"),
        ("ROOT\\bob", "apac-secret"),
        ("LAB\\ann", "lab-secret"),
        ("ann.lab@example.com", "lab-secret"),
        ("EMEA\\bob.apac@example.com", "apac-secret"),
    ],
)
def test_nobody_gets_in_through_another_domain(forest, name, password):
    assert type(refusal(forest, name, password)) is loginmod.BadCredentialsError


def test_locking_one_ann_leaves_the_other(manage, options):
    manager = manage(directories={"forest": options})
    for n in range(5):
        outcome(manager.login, loginmod.PasswordCredentials("EMEA\\ann", f"wrong{n}"))
    results = [
        outcome(manager.login, loginmod.PasswordCredentials(f"{name}\\ann", f"{name}-secret"))
        for name in ("emea", "apac")
    ]
    assert results == ["AccountLockedError", "ok"]


@pytest.mark.parametrize(("listed", "able"), [([], False), (["ldaps://dc.apac.example.org"], True)])
def test_a_change_needs_a_controller_of_the_users_own_domain(stack, options, listed, able):
    hosts = {
        "urls": "ldaps://gc.emea.example.org:3269",
        "referral_urls": [*listed, "ldaps://ldap.partner.invalid"],
    }
    directory = stack("password", directories={"f": options | hosts}).directory("f")
    assert directory.why_no_change("", loginmod.Identity("EMEA\\ann")) is None
    why = directory.why_no_change("", loginmod.Identity("APAC\\ann"))
    assert why is None if able else "a controller of apac.example.org" in why
    for domain, hosts in [("emea", ["gc.emea"]), ("apac", ["dc.apac"] * able)]:
        urls = directory._writable.candidates(Entry(dn("ann", domain)))
        assert list(map(str, urls)) == [f"ldaps://{host}.example.org:636" for host in hosts]
