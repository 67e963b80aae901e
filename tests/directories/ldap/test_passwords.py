"""Changing passwords on OpenLDAP and 389 Directory Server."""

import pytest

from tests.passwords import CHANGING, NEW, question, refused, twice
from tests.servers.dirsrv import SecureDirectoryServer
from tests.servers.ldap import (
    PEOPLE,
    READER,
    SUFFIX,
    OpenLDAP,
    group,
    person,
    unit,
)
from tests.support import outcome, typed

TOO_SHORT_FOR_THE_SERVER = "plum anvil gusts"
PAST = "20200101000000Z"


@pytest.fixture(scope="module")
def openldap():
    policy = {"objectClass": ["device", "pwdPolicy"], "pwdAttribute": "userPassword"}
    rules = {"pwdMustChange": "TRUE", "pwdCheckQuality": 2, "pwdMinLength": 20, "pwdMaxAge": 9999}
    entries = [
        (f"cn=p,{SUFFIX}", policy | rules | {"cn": "p"}),
        (f"cn=g,{SUFFIX}", policy | rules | {"cn": "g", "pwdGraceAuthNLimit": 3}),
        person("reset", pwdReset="TRUE"),
        person("stale", pwdChangedTime=PAST),
        person("grace", pwdChangedTime=PAST, pwdPolicySubentry=f"cn=g,{SUFFIX}"),
        person("shadow", classes=["shadowAccount"], shadowLastChange=0),
        person("direct"),
        group("staff", "reset"),
    ]
    access = "access to attrs=shadowLastChange by self write by * read\naccess to * by * read"
    overlays = f"overlay ppolicy\nppolicy_default cn=p,{SUFFIX}"
    with OpenLDAP(entries, overlays=overlays, access=access, own_password="write") as server:
        yield server


def change_at_login(manager, user, old, new=NEW, says=None):
    assert outcome(manager.login, typed(user, "wrong"), resumable=True) == "BadCredentialsError"
    ticket = question(manager, user, old).ticket
    if says:
        assert says in refused(manager, ticket, twice(TOO_SHORT_FOR_THE_SERVER))
    session = manager.resume(ticket, twice(new))
    assert outcome(manager.login, typed(user, old), resumable=True) == "BadCredentialsError"
    assert outcome(manager.login, typed(user, new), resumable=True) == "ok"
    return session


def test_openldap_after_a_reset(manage, openldap):
    manager = manage(CHANGING, directories={"company": openldap.options()})
    session = change_at_login(manager, "reset", "secret", NEW + " ﬁ²", says="too short")
    assert session.identity.roles == {"staff"}


@pytest.mark.parametrize("user", ["grace", "shadow"])
def test_openldap_with_an_aged_password_that_still_binds(manage, openldap, user):
    manager = manage(CHANGING, directories={"company": openldap.options()})
    assert change_at_login(manager, user, "secret").identity.user_id == user


def test_a_user_who_cannot_bind_is_not_asked_in_vain(manage, openldap):
    manager = manage(CHANGING, directories={"company": openldap.options()})
    assert outcome(manager.login, typed("stale"), resumable=True) == "PasswordExpiredError"


def test_a_signed_in_user_needs_no_service_account(manage, openldap):
    options = openldap.options(
        bind_dn=None, bind_password=None, user_base=None, user_dn=f"uid={{username}},{PEOPLE}"
    )
    manager = manage("password", directories={"company": options})
    manager.security.passwords().change(manager.login(typed("direct")), "secret", NEW)
    assert outcome(manager.login, typed("direct", NEW)) == "ok"


def test_389(manage):
    rule = (
        '(targetattr="userPassword")(version 3.0; acl "own"; allow (write) userdn="ldap:///self";)'
    )
    dn, fields = unit("people")
    entries = [(dn, fields | {"aci": rule}), person("reset"), person("stale")]
    with SecureDirectoryServer(entries, passwordMustChange="on", passwordExp="on") as server:
        server.change(f"uid=reset,{PEOPLE}", userPassword="secret")
        server.change(f"uid=stale,{PEOPLE}", passwordExpirationTime=PAST)
        server.change("cn=config", passwordCheckSyntax="on", passwordMinLength=20)
        server.change("cn=config", passwordMinCategories=1)
        directory = {
            "type": "ldap",
            "urls": server.url,
            "ca_file": str(server.ca_file),
            "bind_dn": READER,
            "bind_password": "reader-secret",
            "user_base": PEOPLE,
        }
        manager = manage(CHANGING, directories={"company": directory})
        change_at_login(manager, "reset", "secret", says="length and quality")
        assert outcome(manager.login, typed("stale"), resumable=True) == "PasswordExpiredError"
