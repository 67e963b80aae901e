import pytest

from tests.servers.ldap import GROUPS, PEOPLE, SUFFIX, OpenLDAP, group, person, unit

ODD_NAMES = ["a*b", "a(b)", "back\\slash", "a\\2ab", "Doe, Jane+x", "#hash", "{dn}", "zoë"]
ODD_PASSWORDS = ["m²", "ﬁ", "µ", "a\u00a0b", "a\tb", " padded ", "x" * 300]
JANE = f"cn=Doe\\, Jane (EXT),{PEOPLE}"
POLICY = f"cn=policy,{SUFFIX}"


def entries():
    posix = {"classes": ["posixAccount"], "uidNumber": 1, "homeDirectory": "/"}
    policy = {"objectClass": ["device", "pwdPolicy"], "pwdAttribute": "userPassword"}
    aging = {"pwdPolicySubentry": f"cn=aging,{SUFFIX}"}
    yield unit("partners")
    yield (
        POLICY,
        policy
        | {
            "cn": "policy",
            "pwdLockout": "TRUE",
            "pwdLockoutDuration": 600,
            "pwdMustChange": "TRUE",
        },
    )
    yield (
        f"cn=aging,{SUFFIX}",
        policy | {"cn": "aging", "pwdMaxAge": 10**9, "pwdExpireWarning": 10**9},
    )
    yield f"cn=grace,{SUFFIX}", policy | {"cn": "grace", "pwdMaxAge": 1, "pwdGraceAuthNLimit": 2}
    member_of = [f"cn=staff,{GROUPS}", f"cn=x,{PEOPLE}"]
    yield person(
        "john",
        mail="john@example.org",
        displayName="John",
        seeAlso=member_of,
        employeeType="crew",
        jpegPhoto=b"\xff\xd8",
    )
    yield person("jane", dn=JANE, cn="Doe, Jane (EXT)")
    yield person("pat", dn=f"uid=pat,ou=partners,{SUFFIX}")
    yield person("twin", mail="twin@example.org")
    yield person("twin", dn=f"uid=twin,ou=partners,{SUFFIX}")
    yield person(["zed", "alias"], dn=f"uid=zed,{PEOPLE}")
    yield person("unix", gidNumber=500, **posix)
    for name in ("loop", "many", "deep", "typo", "loner"):
        yield person(name)
    for n, name in enumerate(ODD_NAMES):
        escaped = "".join(f"\\{byte:02x}" for byte in name.encode())
        yield person(name, dn=f"uid={escaped},{PEOPLE}")
        yield group(f"odd{n}", f"uid={escaped},{PEOPLE}")
    for n, password in enumerate(ODD_PASSWORDS):
        yield person(f"pw{n}", password)
    for n in range(40):
        yield person(f"user{n}", f"secret{n}")
        yield group(f"own{n}", f"user{n}")
    yield person("locked", pwdAccountLockedTime="000001010000Z")
    yield person("waslocked", pwdAccountLockedTime="20200101000000Z")
    yield person("reset", pwdReset="TRUE")
    yield person("aging", pwdChangedTime="20200101000000Z", **aging)
    yield person("stale", pwdChangedTime="19800101000000Z", **aging)
    yield person("grace", pwdChangedTime="20200101000000Z", pwdPolicySubentry=f"cn=grace,{SUFFIX}")
    yield person("ended", classes=["shadowAccount"], shadowExpire=1000)
    yield person("endless", classes=["shadowAccount"], shadowExpire=-1)
    yield group("staff", "john", JANE, seeAlso=f"cn=everyone,{GROUPS}")
    yield group("everyone", f"cn=staff,{GROUPS}", seeAlso=f"cn=staff,{GROUPS}")
    yield group("platform/administrators", JANE)
    yield (
        f"cn=unique,{GROUPS}",
        {"objectClass": "groupOfUniqueNames", "cn": "unique", "uniqueMember": f"uid=unix,{PEOPLE}"},
    )
    yield f"cn=primary,{GROUPS}", {"objectClass": "posixGroup", "cn": "primary", "gidNumber": 500}
    yield (
        f"cn=wheel,{GROUPS}",
        {
            "objectClass": "posixGroup",
            "cn": "wheel",
            "gidNumber": 9,
            "memberUid": ["unix", "alias"],
        },
    )
    yield group("ring1", "loop", f"cn=ring2,{GROUPS}")
    yield group("ring2", f"cn=ring1,{GROUPS}")
    for n in range(130):
        yield group(f"many{n}", "many")
    for n in range(66):
        yield group(f"deep{n}", f"cn=deep{n - 1},{GROUPS}" if n else "deep")


@pytest.fixture(scope="session")
def odd():
    return ODD_NAMES, ODD_PASSWORDS


@pytest.fixture(scope="session")
def slapd():
    limits = 'limits dn.exact="cn=reader,dc=example,dc=org" size.prtotal=unlimited'
    overlays = f"{limits}\noverlay ppolicy\nppolicy_default {POLICY}"
    with OpenLDAP(list(entries()), settings="sizelimit 50", overlays=overlays) as server:
        yield server


@pytest.fixture
def company(stack, slapd):
    """A loaded configuration over the shared server, with these options changed."""

    def company(server=slapd, **options):
        return stack("password", "trusted", directories={"company": server.options(**options)})

    return company
