"""Personal API tokens, from Python."""

import contextlib
import sqlite3
import time

import pytest

import loginmod
from tests.servers.sql import execute
from tests.support import DATA, groups, outcome, people

APART = {"module": "api-token", "options": {"url": "sqlite:///tokens.db"}}


def presented(token):
    return loginmod.ApiTokenCredentials(token.token)


@pytest.fixture
def local(manage):
    def local(url="sqlite:///users.db", **domain):
        manager = manage(
            "password", "api-token", directories={"db": {"type": "sql", "url": url}}, **domain
        )
        manager.users, manager.tokens = manager.security.users(), manager.security.tokens()
        if "john" not in manager.users:
            manager.users.add("john", None, ["readers", "editors"])
        return manager

    return local


def test_a_token_works_on_another_node_until_it_is_revoked(local, database_url):
    first, second = local(database_url), local(database_url)
    token = first.tokens.create("JOHN", " Łódź ", days=2)
    assert second.tokens.list("john") == [token]
    assert (token.name, token.last_used_at, round(token.expires_at - token.created_at)) == (
        "Łódź",
        None,
        172800,
    )
    assert second.login(presented(token)).identity.roles == {"readers", "editors"}
    [listed] = first.tokens.list()
    assert (listed.token, listed.last_used_at >= token.created_at) == (None, True)
    secret = token.token.rpartition("_")[2]
    assert secret not in repr(
        [token, presented(token), execute(database_url, "SELECT * FROM loginmod_api_tokens")]
    )
    assert [first.tokens.revoke(token.id, "mary"), first.tokens.revoke(token.id, "john")] == [
        False,
        True,
    ]
    assert outcome(second.login, presented(token)) == "BadCredentialsError"


def test_wrong_and_expired_tokens_are_refused_and_lock_nobody(local, clock):
    manager = local()
    old, new = (manager.tokens.create("john", days=days) for days in (1, 2))
    clock(86401)
    for text in (old.token, new.token[:-1], new.token[:-8] + "0" * 8, "", "\0", None, "é" * 99999):
        assert outcome(manager.login, loginmod.ApiTokenCredentials(text)) == "BadCredentialsError"
    assert (manager.tokens.list(), outcome(manager.login, presented(new))) == ([new], "ok")


ENDINGS = {
    "disabled and enabled": lambda m: [m.users.set_enabled("john", each) for each in (False, True)],
    "a new password": lambda m: m.users.set_password("john", "new"),
    "removed and added": lambda m: [m.users.remove("john"), m.users.add("john", None)],
    "revoked": lambda m: m.revoke_user("JOHN"),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_tokens_end_with_their_user_and_spare_the_others(local, ending):
    manager = local()
    manager.users.add("mary", None)
    johns, marys = manager.tokens.create("john"), manager.tokens.create("mary")
    ENDINGS[ending](manager)
    assert (outcome(manager.login, presented(johns)), manager.tokens.list()) == (
        "BadCredentialsError",
        [marys],
    )


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE loginmod_users SET enabled = 0",
        "UPDATE loginmod_users SET stable_id = 'another'",
        "DELETE FROM loginmod_users",
    ],
)
def test_a_change_behind_our_back_counts_at_once(local, tmp_path, change):
    token = (manager := local()).tokens.create("john")
    execute(f"sqlite:///{tmp_path}/users.db", change)
    assert outcome(manager.login, presented(token)) != "ok"


def test_a_token_belongs_to_one_domain_and_one_directory(load):
    modules = [
        {"module": "password", "flag": "optional", "options": {"directory": name}} for name in "ab"
    ]
    domain = {"directory": "a", "modules": [*modules, APART]}
    directories = {name: {"type": "tests.support:People", "group": name} for name in "ab"}
    security = load({"directories": directories, "domains": {"one": domain, "two": dict(domain)}})
    with pytest.raises(ValueError, match="matches 'john' of 'a' and 'john' of 'b'"):
        security.tokens("one").create("john")
    token = security.tokens("one").create("john", directory="b")
    one, two = (loginmod.AuthenticationManager(security, name) for name in ("one", "two"))
    assert (one.authenticate(presented(token)).roles, outcome(two.login, presented(token))) == (
        {"b"},
        "BadCredentialsError",
    )
    assert not security.tokens("two").revoke(token.id)
    assert security.tokens("one").list(loginmod.Identity("john", directory="a")) == []


class Generous(loginmod.LoginModule):
    """Builds a new identity in each phase, which has no limit."""

    proves_identity = False

    def login(self):
        old = self.verified_identity()
        self.shared_state.identity = loginmod.Identity(
            old.user_id, old.memberships, old.roles | {"late"}, directory=old.directory
        )
        return True

    commit = login


def test_fewer_roles_hold_whatever_the_stack_adds(manage):
    manager = manage(
        *("password", APART, "remember-me", "custom-membership", f"{__name__}:Generous"),
        {"module": "role-mapping", "options": {"mapping": {"sales": ["crm", "mail"]}}},
        "identity-registering",
        directories=people(mary=["/staff", "/sales/north"]),
        permissions={"super_user": "mary"},
        substitution=[{"who": "user:mary", "may_become": "user:john"}],
    )
    security = manager.security
    token = presented(security.tokens().create("mary", roles=["staff", "crm", "never-held"]))
    session = manager.login(token, remember=True)
    subject = loginmod.LoginContext(security, "main", token).login()
    for identity in (
        manager.session(session.id).identity,
        manager.authenticate(token),
        subject.identity,
    ):
        assert (identity.roles, groups(identity)) == ({"staff", "crm"}, ["member:/staff"])
    assert {principal.name for principal in subject.principals} == {"mary", "staff", "crm"}
    assert not security.permissions.can_access(session.identity, "/sales/north")
    assert session.remember_token is None
    assert outcome(manager.substitute_user, session, "john") == "AccessDeniedError"
    assert outcome(security.tokens().create, session.identity) == "AccessDeniedError"
    assert (
        manager.login(presented(security.tokens().create("mary", roles=[]))).identity.roles == set()
    )


class AddsPrincipal(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        return True

    def commit(self):
        self.subject.principals |= set(map(loginmod.RolePrincipal, ["direct", "staff"]))
        return True


def test_fewer_roles_hold_for_a_principal_but_spare_an_earlier_login(manage):
    security = manage(APART, f"{__name__}:AddsPrincipal", directories=people()).security
    token = presented(security.tokens().create("john", roles="staff"))
    subject = loginmod.Subject()
    subject.principals.add(loginmod.RolePrincipal("earlier"))
    loginmod.LoginContext(security, "main", token, subject=subject).login()
    assert {principal.name for principal in subject.principals} == {"earlier", "staff"}


class Asks(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        return bool(self.challenge("Why?", why=loginmod.Callback("Why")))


def test_fewer_roles_hold_across_a_question(manage):
    manager = manage(APART, f"{__name__}:Asks", directories=people(mary=["/staff", "/sales"]))
    with pytest.raises(loginmod.InputRequiredError) as asked:
        manager.login(
            presented(manager.security.tokens().create("mary", roles="staff")), resumable=True
        )
    assert manager.resume(asked.value.ticket, {"why": "x"}).identity.roles == {"staff"}


def test_fewer_roles_escape_no_check(local):
    manager = local(checks=[{"check": "access", "options": {"deny": "role:editors"}}])
    token = manager.tokens.create("john", roles="readers")
    assert outcome(manager.login, presented(token)) == "AccessDeniedError"
    assert manager.tokens.list()[0].last_used_at is None


@pytest.mark.parametrize(
    ("options", "expected"), [({}, "ok"), ({"exempt": ["system"]}, "AccessDeniedError")]
)
def test_totp_lets_a_token_pass_unless_told_not_to(manage, options, expected):
    manager = manage(APART, {"module": "totp", "options": {"url": "sqlite:///totp.db", **options}})
    assert outcome(manager.login, presented(manager.security.tokens().create("john"))) == expected


@pytest.mark.parametrize(
    "wrong",
    [
        {"days": 0},
        {"days": 367},
        {"days": float("nan")},
        {"name": " "},
        {"roles": [""]},
        {"directory": "x"},
    ],
)
def test_a_bad_argument_creates_nothing(local, wrong):
    manager = local()
    with pytest.raises(ValueError, match=r"token|role|directory"):
        manager.tokens.create("john", **wrong)
    assert manager.tokens.list() == []


def test_there_is_a_limit_and_a_durable_database(local, stack):
    tokens = local().tokens
    for _ in range(100):
        tokens.create("john")
    with pytest.raises(ValueError, match="has 100 tokens"):
        tokens.create("john")
    with pytest.raises(loginmod.ConfigError, match="durable database"):
        stack("api-token")


def test_the_sample_of_version_1_opens(manage, tmp_path, clock):
    sample = (DATA / "api-tokens-v1.sql").read_text()
    with contextlib.closing(sqlite3.connect(tmp_path / "tokens.db")) as database:
        database.executescript(sample)
    clock(4102444800 - time.time())
    manager = manage(APART, directories=people(mary=["/staff", "/sales"]))
    text = sample.partition("\n")[0].split()[-1]
    assert manager.login(loginmod.ApiTokenCredentials(text)).identity.roles == {"sales"}
    assert [token.name for token in manager.security.tokens().list("mary")] == ["reports"]
