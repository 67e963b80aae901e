"""Finding a person, and saying what keeps them out. LDAP has its own file, beside its server."""

import random

import pytest

import loginmod
from loginmod.admin.help_desk import HelpDesk
from tests.namesakes import BY_MAIL, EITHER, HASTY, MAIL, TWO, Hasty, add_sams, create_staff
from tests.passwords import LOCAL
from tests.provisioning import EITHER as LOCAL_OR_LEGACY
from tests.provisioning import MOVE, PROVISION, Legacy
from tests.servers.sql import execute
from tests.support import enrol, outcome, typed

HERE = loginmod.Client("192.0.2.7")


class Pin(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return {"john": True, "mary": False}[user.user_id]

    def verify(self, user):
        return True


@pytest.fixture
def desk(manage):
    """Like `manage`, with `.admin`, which records the refusals."""

    def desk(*modules, directories=LOCAL, **more):
        manager = manage(*modules, directories=directories, **more)
        manager.admin = HelpDesk(manager.security)
        manager.admin.record_refusals()
        return manager

    return desk


def ids(found):
    return [each.identity.user_id for each in found.accounts]


def obstacles(manager, name, **more):
    return " ".join(manager.admin.obstacles(manager.admin.person(name, **more)))


def test_any_part_of_a_name_on_every_database(desk, database_url):
    manager = desk(directories={"d": {"type": "sql", "url": database_url}})
    for name in ("Ann.Smith@example.org", "bob smith", "100%", "a_b", "axb", "Zoë"):
        manager.security.users().add(name, None)
    wanted = {"SMITH": ["Ann.Smith@example.org", "bob smith"], "smith b": ["bob smith"]}
    wanted |= {"%": ["100%"], "_": ["a_b"], "OË": ["Zoë"], "\\": [], "' or 1=1": []}
    assert {text: ids(manager.admin.search(text)[0]) for text in wanted} == wanted


def test_a_file_is_searched_by_address_and_in_pages(desk, tmp_path):
    users = {f"u{n}": {"attributes": {"mail": [f"n{n}@example.org"]}} for n in range(5)}
    (tmp_path / "users.yaml").write_text(str({"users": users}))
    admin = desk(directories={"file": {"type": "file", "path": "users.yaml"}}).admin
    assert ids(admin.search("N3@")[0]) == ["u3"]
    (first,) = admin.search("example", limit=3)
    (second,) = admin.search("example", after=first.after, limit=3)
    assert (ids(first) + ids(second), second.after) == (list(users), "")


def test_a_directory_that_cannot_search_says_so_and_finds_a_whole_name(desk, tmp_path):
    create_staff(tmp_path)
    admin = desk(directories=BY_MAIL | HASTY).admin
    assert [ids(each) for each in admin.search(MAIL)] == [["bob"], ["bob"]]
    assert [(ids(each), "whole name" in each.remark) for each in admin.search("bo")] == [
        ([], True)
    ] * 2


@pytest.mark.parametrize("error", [KeyError("oops"), ConnectionRefusedError()])
def test_a_hasty_directory_is_named_and_hides_nobody_else(desk, monkeypatch, error):
    manager = desk(directories=LOCAL | HASTY)
    manager.security.users().add("bob", "secret")
    monkeypatch.setattr(Hasty, "error", error)
    hasty, local = manager.admin.search("bob")
    assert (ids(local), "hasty was not searched" in hasty.remark) == (["bob"], True)
    person = manager.admin.person("bob")
    assert (person.identity.directory, "hasty" in person.outages[0]) == ("local", True)


def test_namesakes_are_two_people(desk):
    manager = desk(*EITHER, directories=TWO)
    add_sams(manager.security)
    manager.login(typed("sam", "company"))
    first, second = (manager.admin.person("SAM", directory=name) for name in TWO)
    assert [len(each.sessions["main"]) for each in (first, second)] == [0, 1]
    assert [each.directory for each in first.namesakes] == ["company"]
    assert [manager.admin.end_sessions("main", each.identity) for each in (first, second)] == [0, 1]


@pytest.mark.parametrize(
    ("module", "directories"), [(PROVISION, ["legacy", "local"]), (MOVE, ["local"])]
)
def test_a_provisioned_user_is_one_person(desk, tmp_path, module, directories):
    manager = desk(
        LOCAL_OR_LEGACY, module, directories=LOCAL | {"legacy": Legacy(tmp_path).section}
    )
    session, admin = manager.login(typed()), manager.admin
    for directory in (None, "local"):
        person = admin.person("john", directory=directory)
        assert [each.identity.directory for each in person.accounts] == directories
        assert (person.namesakes, admin.obstacles(person)) == ([], [])
        assert all(admin.is_own(session, each.identity) for each in person.accounts)
    assert admin.end_sessions("main", person.identity) == len(person.sessions["main"]) == 1
    manager.security.users("local").set_enabled("john", False)
    assert obstacles(manager, "john") == "The account in local is disabled."


def test_an_account_that_only_gives_groups_belongs_to_the_person(desk):
    groups = {"module": "add-groups", "options": {"directory": "local"}}
    manager = desk("password", groups, directories=HASTY | LOCAL)
    manager.security.users().add("bob", None, ["admins"])
    person = manager.admin.person(MAIL)
    assert [each.identity.directory for each in person.accounts] == ["hasty", "local"]
    assert manager.admin.obstacles(person) == []
    assert manager.admin.is_own(manager.login(typed("bob")), person.accounts[1].identity)


def test_locks_on_a_name_an_address_and_an_app(desk):
    lockout = {"check": "brute-force", "options": {"per_address": {"max_failures": 5}}}
    manager = desk("password", "totp", checks=[lockout])
    manager.security.users().add("john", "secret")
    enrol(manager.security)
    for number in range(20):
        outcome(manager.login, typed(code="000000"), loginmod.Client(f"198.51.100.{number}"))
    for _ in range(5):
        outcome(manager.login, typed(password="x"), HERE)
    kinds = [each.kind for each in manager.admin.person("john").items]
    assert sorted(kinds) == ["address-lock", "code-lock", "lock", "totp"]


def test_a_sites_own_factor_is_shown_and_its_crash_is_named(desk):
    manager = desk("password", f"{__name__}:Pin")
    for name in ("john", "mary", "ann"):
        manager.security.users().add(name, "secret")
    assert [each.kind for each in manager.admin.person("john").items] == ["factor"]
    assert (obstacles(manager, "john"), obstacles(manager, "ann")) == ("", "")
    assert "second factor is missing" in obstacles(manager, "mary")
    assert "is_enrolled" in manager.admin.person("ann").outages[0]
    # A mistyped name is no outage, so the module is not asked about it.
    assert manager.admin.person("jhon").outages == []


@pytest.mark.parametrize("seed", range(25))
def test_there_is_an_obstacle_exactly_when_the_login_is_refused(desk, seed):
    chance = random.Random(seed)

    def maybe(value, otherwise):
        return value if chance.random() < 0.3 else otherwise

    password = {"module": "password", "options": {"change_expired": maybe(True, False)}}
    app = {"module": "totp", "options": chance.choice([{}, {"enroll": 1}, {"allow_unenrolled": 1}])}
    app |= maybe({"when": {"user": "role:admins"}}, {})
    checks = maybe([{"check": "access", "options": {"allow": ["role:staff"]}}], [])
    manager = desk(password, maybe({"one_of": [app]}, app), checks=checks)
    users = manager.security.users()
    groups = chance.sample(["staff", "admins"], chance.randint(0, 2))
    users.add("john", "secret", groups, must_change=maybe(True, False))
    users.set_enabled("john", chance.random() < 0.9)
    found = obstacles(manager, "john")
    result = outcome(manager.login, typed(), resumable=True)
    # The access check comes after the question of an enrolment.
    if "access check" not in found or result != "InputRequiredError":
        assert bool(found) == (result not in ("ok", "InputRequiredError")), (found, result)


def test_a_refusal_has_the_cause_from_the_users_own_branch(desk):
    factor = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}
    branches = [
        {"flag": "sufficient", "stack": [each | {"flag": "required"}, factor]} for each in EITHER
    ]
    manager = desk(*branches, directories=TWO)
    manager.security.users("company").add("Ann", "secret")
    for password in ("wrong", "secret"):
        outcome(manager.login, typed("ann", password))
    assert [each.reason for each in manager.admin.person("ann").refusals] == [
        "'Ann' has not enrolled a second factor",
        "wrong password for 'Ann'",
    ]


def test_an_outage_names_its_directory_and_not_the_typed_name(desk, tmp_path):
    manager = desk(*EITHER, directories=TWO)
    add_sams(manager.security)
    execute(f"sqlite:///{tmp_path}/company.db", "DROP TABLE loginmod_users")
    outcome(manager.login, typed("hunter2", "x"))
    (refusal,) = manager.admin.refusals()
    assert (refusal.reason, "hunter2" in repr(refusal)) == (
        "directory 'company' was unavailable",
        False,
    )


def test_a_disabled_provisioned_account_counts_only_where_it_is_read(load, tmp_path):
    domains = {
        "portal": {"modules": [LOCAL_OR_LEGACY, PROVISION]},
        "wiki": {"directory": "legacy", "modules": ["password"]},
        "shop": {"directory": "local", "modules": ["password"]},
    }
    directories = LOCAL | {"legacy": Legacy(tmp_path).section}
    admin = HelpDesk(security := load({"directories": directories, "domains": domains}))
    loginmod.AuthenticationManager(security, "portal").login(typed())
    security.users("local").set_enabled("john", False)
    found = {name: admin.obstacles(admin.person("john", domain=name)) for name in (None, *domains)}
    assert found[None] == ["The account in local is disabled. That does not keep them out of wiki."]
    assert found["shop"][0] == "No module of shop signs in the users of legacy."
    for name in domains:
        result = outcome(loginmod.AuthenticationManager(security, name).login, typed())
        assert bool(found[name]) == (result != "ok")


def test_a_module_that_adds_roles_makes_no_obstacle_up_and_hides_no_denial(desk):
    groups = {"module": "add-groups", "options": {"groups": ["staff"]}}
    access = {"check": "access", "options": {"allow": ["role:staff"], "deny": ["role:leavers"]}}
    manager = desk("password", groups, {"module": "totp", "when": {"user": "/a"}}, checks=[access])
    for name, held in {"john": [], "ann": ["a"], "lee": ["leavers"]}.items():
        manager.security.users().add(name, "secret", held)
        assert bool(obstacles(manager, name)) == (outcome(manager.login, typed(name)) != "ok")
        assert bool(obstacles(manager, name)) == bool(held)


def test_a_roles_extractor_that_crashes_leaves_the_roles_unknown(desk, monkeypatch):
    manager = desk()
    manager.security.users().add("john", "secret", ["staff"])
    monkeypatch.setattr(loginmod.RolesExtractor, "extract_roles", lambda *_: 1 / 0)
    assert obstacles(manager, "john") == ""


def test_an_account_added_by_hand_keeps_its_namesake_from_being_provisioned(desk, tmp_path):
    verify = {"module": "password", "options": {"directory": "legacy"}}
    manager = desk(verify, PROVISION, directories=LOCAL | {"legacy": Legacy(tmp_path).section})
    manager.security.users("local").add("john", None)
    assert outcome(manager.login, typed()) != "ok"
    assert "cannot provision" in obstacles(manager, "john", directory="legacy")


def test_fixed_groups_are_known_to_the_access_check(desk):
    access = {"check": "access", "options": {"allow": ["role:staff"]}}
    manager = desk(
        "password", {"module": "add-groups", "options": {"groups": "a"}}, checks=[access]
    )
    manager.security.users().add("john", "secret")
    assert obstacles(manager, "john") == "The access check of main admits only role:staff."
