import time

import pytest

import loginmod
from loginmod.directories.ldap import states
from loginmod.directories.ldap.replies import Entry, Reply
from tests.servers.ldap import PEOPLE, SUFFIX, OpenLDAP, person
from tests.servers.process import free_port
from tests.support import login, outcome, refusal


@pytest.mark.parametrize(
    ("user", "error"),
    [
        ("locked", loginmod.AccountLockedError),
        ("stale", loginmod.PasswordExpiredError),
        ("reset", loginmod.PasswordExpiredError),
        ("ended", loginmod.AccountExpiredError),
    ],
)
def test_the_password_policy_gives_typed_errors(company, user, error):
    assert type(refusal(company(), user)) is error


@pytest.mark.parametrize("user", ["stale", "reset", "ended"])
def test_a_guesser_learns_nothing_of_the_state(company, user):
    assert type(refusal(company(), user, "wrong")) is loginmod.BadCredentialsError


def test_failures_lock_an_account_on_a_direct_bind_too(company):
    policy = {"objectClass": ["device", "pwdPolicy"], "cn": "p", "pwdAttribute": "userPassword"}
    entries = [
        (f"cn=p,{SUFFIX}", policy | {"pwdLockout": "TRUE", "pwdMaxFailure": 2}),
        person("john"),
    ]
    overlays = f"overlay ppolicy\nppolicy_default cn=p,{SUFFIX}\nppolicy_use_lockout"
    with OpenLDAP(entries, overlays=overlays) as server:
        security = company(server, user_base=None, user_dn=f"uid={{username}},ou=people,{SUFFIX}")
        errors = [type(refusal(security, "john", p)) for p in ("wrong", "wrong", "secret")]
        assert errors == [loginmod.BadCredentialsError] * 2 + [loginmod.AccountLockedError]


def test_warnings_reach_the_caller_and_no_grace_left_is_not_no_warning(company):
    security = company()
    assert 0 < int(login(security, "aging").attribute("password_expires_in")) < 10**9
    assert [login(security, "grace").attribute("grace_logins") for _ in range(2)] == ["1", "0"]
    assert type(refusal(security, "grace")) is loginmod.PasswordExpiredError
    assert login(security).attribute("grace_logins") is None


def test_a_look_up_refuses_an_unusable_account(company):
    directory = company().directory("company")
    assert directory.lookup("endless")
    with pytest.raises(loginmod.AccountExpiredError):
        directory.lookup("ended")
    for user in ("locked", "waslocked"):
        with pytest.raises(loginmod.AccountLockedError):
            directory.lookup(user)
    # Given the policy, a lock that has run out is told from one that holds.
    directory = company(password_policy_dn=f"cn=policy,{SUFFIX}").directory("company")
    assert directory.lookup("waslocked")
    with pytest.raises(loginmod.AccountLockedError):
        directory.lookup("locked")


@pytest.mark.parametrize(
    ("attribute", "usable", "unusable"),
    [
        ("nsaccountlock", "false", "TRUE"),
        ("pwdstarttime", "2020010100Z", "29990101000000Z"),
        ("pwdendtime", "29990101000000.5+0130", "202001010000Z"),
        ("krbprincipalexpiration", "29990101000000Z", "soon"),
    ],
)
def test_other_servers_marks(attribute, usable, unusable):
    states.check_usable(Entry("cn=x", {attribute: [usable.encode()]}))
    with pytest.raises(loginmod.AccountStateError):
        states.check_usable(Entry("cn=x", {attribute: [unusable.encode()]}))


@pytest.mark.parametrize(
    ("data", "error"),
    [
        ("525", loginmod.BadCredentialsError),
        ("530", loginmod.AccessDeniedError),
        ("531", loginmod.AccessDeniedError),
        ("532", loginmod.PasswordExpiredError),
    ],
)
def test_windows_codes_that_samba_cannot_be_made_to_give(data, error):
    message = f"80090308: LdapErr: comment: AcceptSecurityContext error, data {data}, v4563"
    assert type(states.bind_refusal(Reply(49, message), "cn=x")) is error


def test_shadow_ageing_is_enforced_unless_switched_off(company):
    today = int(time.time() // 86400)
    ages = {
        "young": {"shadowLastChange": today - 80, "shadowMax": 90},
        "ageless": {"shadowLastChange": 1000, "shadowMax": -1},
        "undated": {"shadowMax": 90},
        "old": {"shadowLastChange": today - 100, "shadowMax": 90},
        "reset": {"shadowLastChange": 0},
    }
    entries = [person(name, classes=["shadowAccount"], **more) for name, more in ages.items()]
    with OpenLDAP(entries) as server:
        security = company(server)
        results = [outcome(login, security, name) for name in ages]
        assert results == ["ok"] * 3 + ["PasswordExpiredError"] * 2
        assert outcome(login, security, "old", "wrong") == "BadCredentialsError"
        assert security.directory("company").lookup("old")
        security = company(server, password_ageing=False)
        assert {outcome(login, security, name) for name in ages} == {"ok"}


@pytest.mark.parametrize("attribute", ["krbpasswordexpiration", "krbprincipalexpiration"])
def test_kerberos_writes_the_start_of_1970_for_never(attribute):
    entry = Entry("uid=john", {attribute: [b"19700101000000Z"]})
    states.check_usable(entry)
    states.check_password_age(entry)


@pytest.fixture(scope="module")
def idling():
    policy = {"objectClass": ["device", "pwdPolicy"], "pwdAttribute": "userPassword"}
    past, today = "20200101000000Z", time.strftime("%Y%m%d%H%M%SZ", time.gmtime())
    entries = [
        (f"cn=idle,{SUFFIX}", policy | {"cn": "idle", "pwdLockout": "TRUE", "pwdMaxIdle": 86400}),
        (f"cn=lax,{SUFFIX}", policy | {"cn": "lax"}),
        person("idle", pwdLastSuccess=past, pwdChangedTime=today),
        person("unused", pwdChangedTime=past),
        person("named", pwdLastSuccess=past, pwdPolicySubentry=f"cn=idle,{SUFFIX}"),
        person("active", pwdLastSuccess=today, pwdChangedTime=past),
        person("excused", pwdLastSuccess=past, pwdPolicySubentry=f"cn=lax,{SUFFIX}"),
        person("undated"),
    ]
    overlays = (
        f"lastbind on\noverlay ppolicy\nppolicy_default cn=idle,{SUFFIX}\nppolicy_use_lockout"
    )
    access = (
        f'access to dn.base="cn=idle,{SUFFIX}" by dn.exact="uid=undated,{PEOPLE}" disclose'
        " by * read\naccess to * by * read"
    )
    with OpenLDAP(entries, overlays=overlays, access=access) as server:
        yield server


@pytest.mark.parametrize("options", [{}, {"password_policy_dn": f"cn=idle,{SUFFIX}"}])
def test_a_look_up_locks_the_idle_accounts_that_the_server_locks(company, idling, options):
    directory = company(idling, **options).directory("company")
    for user in ("idle", "unused", "named", "active", "excused", "undated"):
        expected = "AccountLockedError" if user in ("idle", "unused", "named") else "ok"
        for look_up in (directory.lookup, directory.lookup_again, directory.require_exactly):
            assert outcome(look_up, user) == expected
        assert outcome(directory.authenticate, user, "secret") == expected


def test_the_option_overrules_the_guess_at_the_default_policy(company, idling):
    with pytest.raises(loginmod.AccountLockedError) as locked:
        company(idling).directory("company").lookup("idle")
    assert "set password_policy_dn" in locked.value.reason
    named = company(idling, password_policy_dn=f"cn=lax,{SUFFIX}")
    assert named.directory("company").lookup("idle")


def test_a_forbidden_policy_is_no_outage_but_the_check_finds_it(company, idling, caplog):
    account = {"bind_dn": f"uid=undated,{PEOPLE}", "bind_password": "secret"}
    security = company(idling, password_policy_dn=f"cn=idle,{SUFFIX}", **account)
    assert security.directory("company").lookup("active")
    assert "may not be read" in caplog.text
    with pytest.raises(loginmod.LoginError, match="is hidden"):
        security.directory("company").probes()["password_policy_dn"]()


@pytest.mark.parametrize(("lastbind", "lockout"), [("off", "TRUE"), ("on", "FALSE")])
def test_a_limit_that_the_server_does_not_enforce_locks_nobody(company, lastbind, lockout):
    policy = {"objectClass": ["device", "pwdPolicy"], "cn": "p", "pwdAttribute": "userPassword"}
    entries = [
        (f"cn=p,{SUFFIX}", policy | {"pwdLockout": lockout, "pwdMaxIdle": 86400}),
        person("john", pwdChangedTime="20200101000000Z"),
    ]
    overlays = f"lastbind {lastbind}\noverlay ppolicy\nppolicy_default cn=p,{SUFFIX}"
    with OpenLDAP(entries, overlays=overlays) as server:
        directory = company(server).directory("company")
        assert all(directory.lookup("john") for _ in range(3))
        assert directory.authenticate("john", "secret")
        assert server.count("objectClass=pwdPolicy") == 1


def test_another_database_that_is_down_does_not_stop_a_look_up(company):
    proxy = f"database ldap\nsuffix o=other\nuri ldap://127.0.0.1:{free_port()}"
    entries = [person("john", pwdChangedTime="20200101000000Z")]
    with OpenLDAP(entries, settings="moduleload back_ldap", overlays=proxy) as server:
        assert company(server).directory("company").lookup("john")
