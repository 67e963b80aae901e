"""A session ends soon after its account changes, and a name is not a person."""

import threading

import attrs
import pytest

import loginmod
from loginmod import RememberMeCredentials, TrustedCredentials
from loginmod.accounts.registry import session_kind
from tests.servers.ldap import GROUPS, PEOPLE, OpenLDAP, group, person
from tests.servers.sql import execute
from tests.support import People, in_parallel, outcome, people, typed

ROLES = ["custom-membership", {"module": "role-mapping", "options": {"mapping": {"staff": "x"}}}]
SUPPORT = [{"who": "user:john", "may_become": "user:mary"}]


@pytest.fixture
def ldap():
    with OpenLDAP([person("john"), person("mary"), group("staff", "john", "mary")]) as server:
        yield server


def replace_john(admin):
    dn, fields = person("john")
    admin.delete(dn)
    admin.add(dn, attributes=fields)


def end_johns_account(admin):
    added = {"objectClass": "shadowAccount", "shadowExpire": "1000"}
    admin.modify(f"uid=john,{PEOPLE}", {k: [("MODIFY_ADD", [v])] for k, v in added.items()})


LDAP_CHANGES = {
    "deleted": lambda admin: admin.delete(f"uid=john,{PEOPLE}"),
    "expired": end_johns_account,
    "replaced": replace_john,
    "out of a group": lambda admin: admin.modify(
        f"cn=staff,{GROUPS}", {"member": [("MODIFY_DELETE", [f"uid=john,{PEOPLE}"])]}
    ),
}


@pytest.mark.parametrize("change", LDAP_CHANGES)
def test_a_change_in_ldap_ends_the_session(manage, ldap, clock, change):
    manager, ended = manage("password", *ROLES, directories={"company": ldap.options()}), []
    manager.add_listener(ended.append, loginmod.events.LoggedOut)
    john, mary = manager.login(typed()), manager.login(typed("mary"))
    clock(301)
    assert manager.session(john.id), "roles that modules added are no reason to end it"
    with ldap.admin() as admin:
        LDAP_CHANGES[change](admin)
    clock(290)
    assert manager.session(john.id)
    clock(11)
    assert (manager.session(john.id), bool(manager.session(mary.id))) == (None, True)
    assert [(event.identity.user_id, event.reason) for event in ended] == [("john", "revoked")]


def test_a_leavers_token_does_not_sign_in_the_newcomer(manage, ldap):
    manager = manage("password", "remember-me", directories={"company": ldap.options()})
    session = manager.login(typed(), remember=True)
    with ldap.admin() as admin:
        admin.search(f"uid=john,{PEOPLE}", "(uid=john)", attributes=["entryUUID"])
        assert [session.identity.stable_id] == admin.response[0]["attributes"]["entryUUID"]
        replace_john(admin)
    token = RememberMeCredentials(session.remember_token)
    assert outcome(manager.login, token) == "BadCredentialsError"


SQL_CHANGES = {
    "deleted": "DELETE FROM staff",
    "disabled": "UPDATE staff SET active = 0",
    "replaced": "UPDATE staff SET number = 8",
    "out of a group": "DELETE FROM grants",
}


@pytest.mark.parametrize("change", SQL_CHANGES)
def test_a_change_in_somebodys_tables_ends_the_session(manage, database_url, clock, change):
    execute(
        database_url,
        "CREATE TABLE staff (number INT, login TEXT, mail TEXT, pw TEXT, active INT)",
        "CREATE TABLE grants (login TEXT, role TEXT)",
        "INSERT INTO staff VALUES (7, 'john', 'j@example.org', 'secret', 1)",
        "INSERT INTO grants VALUES ('john', 'editors')",
    )
    finds = (
        "SELECT login, pw, number AS stable_id, active AS enabled FROM staff WHERE mail = :username"
    )
    groups = "SELECT role FROM grants WHERE login = :user_id"
    sql = {"type": "sql", "url": database_url}
    directories = {
        "accounts": sql | {"password_query": finds, "password_format": "plain"},
        "roles": sql | {"groups_query": groups},
    }
    stacked = {"module": "password", "options": {"directory": "roles", "password_stacking": True}}
    manager = manage("password", stacked, directories=directories, sessions={"recheck": 60})
    session = manager.login(typed("j@example.org"))
    clock(61)
    assert manager.session(session.id).identity.stable_id == "7"
    execute(database_url, SQL_CHANGES[change])
    clock(61)
    assert manager.session(session.id) is None


def test_only_one_of_two_queries_with_a_stable_id_does_not_load(manage):
    queries = {
        "password_query": "SELECT a, b, c AS stable_id FROM t WHERE a = :username",
        "user_query": "SELECT a FROM t WHERE a = :username",
    }
    with pytest.raises(loginmod.ConfigError, match="must both select stable_id"):
        manage(directories={"d": {"type": "sql", "url": "sqlite://", **queries}})


@pytest.fixture
def look_ups(monkeypatch):
    """The names that `People` directories are asked for, outside logins."""
    asked, find = [], People.find_user

    def find_user(directory, username):
        asked.append(username)
        if directory.down:
            raise ConnectionRefusedError
        return find(directory, username)

    monkeypatch.setattr(People, "find_user", find_user)
    return asked


def test_all_nodes_share_one_look_up(manage, store_options, clock, look_ups):
    first = manage(store=store_options)
    nodes = [first, manage(store=store_options) if store_options else first]
    ids = [first.login(typed(name)).id for name in ("john", "JOHN", "john", "John")]
    look_ups.clear()
    for expected in (0, 1, 1, 2):
        assert all(in_parallel(lambda n: nodes[n % 2].session(ids[n % 4]), range(12)))
        assert len(look_ups) == expected
        clock(301 if expected == 0 else 151)


def test_requests_that_come_during_the_look_up_get_its_answer(manage, clock, monkeypatch):
    manager = manage()
    session = manager.login(typed())
    monkeypatch.setattr(People, "find_user", lambda *_: threading.Event().wait(0.2) or None)
    clock(301)
    assert in_parallel(lambda _: manager.session(session.id), range(6)) == [None] * 6


def test_an_answer_from_before_the_login_is_not_used(manage, clock):
    manager = manage()
    early = manager.login(typed())
    clock(301)
    assert manager.session(early.id)
    manager.security.directory("people").groups["john"].add(loginmod.Membership.parse("new"))
    late = manager.login(typed())
    for _ in range(3):
        clock(150)
        assert manager.session(late.id)
        assert manager.session(early.id).identity.roles == {"staff"}


def test_in_an_outage_the_session_goes_on_and_is_tried_again_soon(manage, clock, look_ups):
    manager = manage()
    session, directory = manager.login(typed()), manager.security.directory("people")
    directory.down = True
    directory.groups.clear()
    look_ups.clear()
    clock(301)
    assert all(manager.session(session.id) for _ in range(5))
    assert len(look_ups) == 1
    directory.down = False
    clock(16)
    assert manager.session(session.id) is None


def test_zero_means_never(manage, clock):
    manager = manage(sessions={"recheck": 0})
    session = manager.login(typed())
    manager.security.directory("people").groups.clear()
    clock(1000)
    assert manager.session(session.id)


class NoLookUps(loginmod.Directory):
    def check_password(self, username, password):
        return loginmod.Identity(username)


def test_a_directory_that_cannot_look_up_is_skipped_and_noted(manage, clock, tmp_path):
    manager = manage(directories={"d": {"type": f"{__name__}:NoLookUps"}})
    session = manager.login(typed())
    clock(301)
    assert manager.session(session.id)
    report = loginmod.check(tmp_path / "security.yaml")
    assert [(each.id, each.severity) for each in report.findings] == [("no-recheck", "note")]


def test_acting_as_a_user_ends_when_their_account_changes(manage, clock):
    manager = manage(directories=people(mary=["/sales"]), substitution=SUPPORT)
    session = manager.substitute_user(manager.login(typed()), " MARY")
    clock(301)
    assert manager.session(session.id).identity.user_id == "mary"
    del manager.security.directory("people").groups["mary"]
    clock(301)
    assert manager.session(session.id).identity.user_id == "john"


def test_acting_as_a_user_ends_at_once_when_they_are_disabled_here(manage, store_options):
    directories = {"local": {"type": "sql", "url": "sqlite:///users.db"}}
    manager = manage("trusted", directories=directories, store=store_options, substitution=SUPPORT)
    users = manager.security.users()
    for name in ("john", "mary"):
        users.add(name, None)
    session = manager.substitute_user(manager.login(TrustedCredentials("john")), "mary")
    users.set_enabled("mary", False)
    assert not manager.session(session.id).substituted


def test_two_directories_johns_are_revoked_apart(manage):
    directories = {"local": {"type": "sql", "url": "sqlite:///users.db"}, **people()}
    verifiers = [
        {"module": "password", "flag": "optional", "options": {"directory": name}}
        for name in directories
    ]
    manager = manage(*verifiers, "remember-me", directories=directories)
    manager.security.users().add("john", "local secret")
    ours, theirs = (
        manager.login(typed("john", each), remember=True) for each in ("local secret", "secret")
    )
    manager.security.users().set_enabled("john", False)
    assert (manager.session(ours.id), bool(manager.session(theirs.id))) == (None, True)
    tokens = (RememberMeCredentials(each.remember_token) for each in (ours, theirs))
    assert [outcome(manager.login, token) for token in tokens] == ["BadCredentialsError", "ok"]
    assert manager.revoke_user("John") == 2


def test_disabling_the_account_that_gave_the_roles_ends_the_session(manage):
    directories = {**people(), "local": {"type": "sql", "url": "sqlite:///users.db"}}
    stacked = {"module": "password", "options": {"directory": "local", "password_stacking": True}}
    manager = manage("password", stacked, directories=directories)
    manager.security.users().add("john", None, ["editors"])
    session = manager.login(typed())
    manager.security.users().set_enabled("john", False)
    assert manager.session(session.id) is None


class Rebuilds(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        old = self.verified_identity()
        parts = old.user_id, old.memberships, {"extra"}, old.attributes, old.directory
        self.shared_state.identity = loginmod.Identity(*parts)
        return True


def test_a_module_that_builds_a_new_identity_does_not_strip_its_account(manage):
    directories = {"local": {"type": "sql", "url": "sqlite://"}}
    manager = manage("trusted", f"{__name__}:Rebuilds", directories=directories)
    manager.security.users().add("john", None)
    stable_id = manager.security.directory("local").lookup("john").stable_id
    assert manager.login(TrustedCredentials("john")).identity.stable_id == stable_id
    assert manager.login(TrustedCredentials("Sub", in_directory=False)).identity.case_sensitive


def test_a_query_that_finds_users_only_by_address(manage, tmp_path, clock):
    url = f"sqlite:///{tmp_path}/staff.db"
    rows = "INSERT INTO staff VALUES ('john', 'john@x'), ('mary', 'mary@x')"
    execute(url, "CREATE TABLE staff (login TEXT, mail TEXT)", rows)
    query = "SELECT login FROM staff WHERE mail = :username"
    directories = {"d": {"type": "sql", "url": url, "user_query": query}}
    manager = manage("trusted", directories=directories, substitution=SUPPORT)
    acting = manager.substitute_user(manager.login(TrustedCredentials("john@x")), "mary@x")
    old, store = manager.login(TrustedCredentials("john@x")), manager.security.store

    def as_first_release_wrote_it(record):
        data = {name: value for name, value in record.data.items() if name != "sightings"}
        return attrs.evolve(record, data=data)

    store.update(session_kind("main"), old.key, as_first_release_wrote_it)
    for _ in range(2):
        clock(301)
        assert manager.session(acting.id).identity.user_id == "mary"
        assert manager.session(old.id)
