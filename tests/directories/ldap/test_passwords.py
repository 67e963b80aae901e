"""Changing passwords on OpenLDAP and 389 Directory Server."""

import pytest

import loginmod
from loginmod.directories.ldap.replies import Entry
from loginmod.sessions.owed_revocations import OwedRevocations
from tests.passwords import CHANGING, NEW, question, raised, refused, twice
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
from tests.servers.process import free_port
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
        *(person(name, pwdChangedTime=PAST, pwdPolicySubentry=f"cn=g,{SUFFIX}") for name in "ab"),
        person("guessed"),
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


def people_of_389(*names):
    rule = (
        '(targetattr="userPassword")(version 3.0; acl "own"; allow (write) userdn="ldap:///self";)'
    )
    dn, fields = unit("people")
    return [(dn, fields | {"aci": rule}), *map(person, names)]


def test_389(manage):
    entries = people_of_389("reset", "stale")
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


def test_one_grace_login_is_enough_for_a_change(manage, openldap):
    manager = manage("password", directories={"company": openldap.options()})
    *_, session = (manager.login(typed("a")) for _ in range(2))
    assert session.identity.attribute("grace_logins") == "1"
    passwords = manager.security.passwords()
    assert outcome(passwords.change, session, "secret", "password") == "PasswordRefusedError"
    passwords.change(session, "secret", NEW)
    assert manager.login(typed("a", NEW)).identity.attribute("grace_logins") is None


def test_none_is_not_and_the_session_says_so(manage, openldap):
    manager = manage("password", directories={"company": openldap.options()})
    earlier, _, session = (manager.login(typed("b")) for _ in range(3))
    passwords = manager.security.passwords()
    assert not passwords.can_change(session)
    error = raised(loginmod.AccessDeniedError, passwords.change, session, "secret", NEW)
    assert "last grace login" in error.reason
    # The earlier session cannot know. Its right password is no wrong guess.
    tries = {outcome(passwords.change, earlier, "secret", NEW) for _ in range(6)}
    assert tries == {"AccessDeniedError"}


def test_only_a_wrong_current_password_counts_and_it_ends_nothing(manage, openldap):
    manager = manage("password", directories={"company": openldap.options()})
    session, other = (manager.login(typed("guessed")) for _ in range(2))
    change = manager.security.passwords().change
    tries = [outcome(change, session, "secret", TOO_SHORT_FOR_THE_SERVER) for _ in range(6)]
    assert set(tries) == {"PasswordRefusedError"}
    tries = [outcome(change, session, "wrong", NEW) for _ in range(6)]
    assert tries == ["BadCredentialsError"] * 5 + ["AccountLockedError"]
    assert manager.session(other.id)


class TestReadOnlyReplicas:
    @pytest.fixture
    def primary(self):
        with OpenLDAP([person("john")], own_password="write") as server:
            yield server

    def change(self, manage, replica, old="secret", **options):
        manager = manage("password", directories={"company": replica.options(**options)})
        self.session, self.manager = manager.login(typed("john")), manager
        manager.security.passwords().change(self.session, old, NEW)

    @pytest.mark.parametrize(
        "setting",
        ["readonly on", "updatedn cn=sync", "updatedn cn=sync\nupdateref ldap://other.invalid"],
    )
    def test_the_change_goes_on_to_the_writable_server(self, manage, primary, setting):
        with OpenLDAP([person("john")], overlays=setting, own_password="write") as replica:
            urls = [replica.tls_url, f"ldaps://127.0.0.1:{free_port()}", primary.tls_url]
            raised(loginmod.BadCredentialsError, self.change, manage, replica, "wrong", urls=urls)
            assert primary.binds("john") == 0
            self.change(manage, replica, urls=urls)
        assert self.manager.login(typed("john", NEW))

    def test_a_referral_is_followed_only_to_a_listed_server(self, manage, primary):
        setting = f"updatedn cn=sync\nupdateref {primary.url}"
        with OpenLDAP([person("john")], overlays=setting, own_password="write") as replica:
            error = raised(loginmod.DirectoryUnavailableError, self.change, manage, replica)
            assert f"refused the change: {primary.url}" in error.reason
            assert primary.binds("john") == 0
            assert self.manager.session(self.session.id)
            self.change(manage, replica, referral_urls=primary.tls_url)
        assert manage("password", directories={"c": primary.options()}).login(typed("john", NEW))

    def test_a_user_whom_every_server_denies_is_told_so(self, manage):
        with OpenLDAP([person("john")]) as server:
            assert (
                "may not change"
                in raised(loginmod.AccessDeniedError, self.change, manage, server).reason
            )
            with SecureDirectoryServer([unit("people"), person("john")]) as other:
                only_389 = {"urls": other.url, "group_base": None}
                raised(loginmod.AccessDeniedError, self.change, manage, server, **only_389)

    def test_a_policys_denial_is_not_taken_to_another_server(self, manage, primary):
        rule = {"pwdAttribute": "userPassword", "pwdAllowUserChange": "FALSE"}
        policy = f"cn=p,{SUFFIX}", {"objectClass": ["device", "pwdPolicy"], "cn": "p"} | rule
        overlays = f"overlay ppolicy\nppolicy_default cn=p,{SUFFIX}"
        with OpenLDAP([policy, person("john")], overlays=overlays, own_password="write") as strict:
            urls = [strict.tls_url, primary.tls_url]
            raised(loginmod.AccessDeniedError, self.change, manage, strict, urls=urls)
        assert primary.binds("john") == 0

    def test_so_it_does_from_389(self, manage, primary):
        with SecureDirectoryServer(people_of_389("john")) as replica:
            database = "cn=userRoot,cn=ldbm database,cn=plugins,cn=config"
            replica.change(database, **{"nsslapd-readonly": "on"})
            urls = [replica.url, primary.tls_url]
            self.change(manage, primary, urls=urls, group_base=None)
        assert self.manager.login(typed("john", NEW))


def test_a_change_that_was_made_is_not_reported_as_refused(manage, monkeypatch):
    with OpenLDAP([person("john")], own_password="write") as server:
        manager, failures = manage("password", directories={"company": server.options()}), []
        manager.add_listener(failures.append, loginmod.events.AuthenticationFailure)
        session = manager.login(typed("john"))

        def fail(*arguments):
            raise loginmod.StoreUnavailableError

        monkeypatch.setattr(OwedRevocations, "run", fail)
        change = manager.security.passwords().change
        raised(loginmod.DirectoryUnavailableError, change, session, "secret", NEW)
        assert manager.security.directory("company").authenticate("john", NEW)
    assert failures == []


@pytest.mark.parametrize(("preset", "port"), [({}, 3269), ({"preset": "active-directory"}, 636)])
def test_only_a_catalogs_port_is_exchanged(stack, preset, port):
    options = {"type": "ldap", "urls": "ldaps://a:3269", "user_base": SUFFIX} | preset
    options |= {"bind_dn": READER, "bind_password": "x"} | ({"domain": "a.org"} if preset else {})
    writable = stack("password", directories={"a": options}).directory("a")._writable
    assert [url.port for url in writable.candidates(Entry(f"cn=john,{SUFFIX}"))] == [port]


def test_a_logon_name_alone_cannot_change_a_password(stack):
    options = {"type": "ldap", "urls": "ldaps://a", "user_dn": "A\\{username}", "read_entry": False}
    directory = stack("password", directories={"a": options}).directory("a")
    assert "read_entry" in directory.why_no_change("", loginmod.Identity("john"))
