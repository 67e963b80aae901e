"""`provision`, with and without `password: true`."""

import time

import pytest

import loginmod
from loginmod.accounts import moving
from tests.authenticator import Authenticator, factor, passwordless
from tests.own_modules import Helper, own
from tests.passwords import LOCAL, NEW, question, raised
from tests.provisioning import EITHER, MOVE, PROVISION, Legacy, password
from tests.servers.ldap import OpenLDAP, group, person
from tests.support import cheap_hash, code, context, enrol, groups, in_parallel, outcome, typed

BOTH = pytest.mark.parametrize("provision", [PROVISION, MOVE], ids=["provision", "move"])
TERMS = {"team": "red", "nickname": "", "agree": "yes"}


@pytest.fixture
def legacy(tmp_path):
    return Legacy(tmp_path)


@pytest.fixture
def node(manage, legacy, tmp_path):
    def node(*modules, local=LOCAL["local"], more=None, **domain):
        directories = {"local": local, "legacy": legacy.section, **(more or {})}
        store = {"url": f"sqlite:///{tmp_path}/state.db"}
        manager = manage(*modules, directories=directories, store=store, **domain)
        manager.users = manager.security.users("local")
        return manager

    return node


def old_john(manager):
    return manager.security.directory("legacy").require("john")


def test_the_local_account_applies_from_then_on(node, legacy):
    manager, events = node(EITHER, PROVISION), []
    manager.add_listener(events.append, loginmod.events.AccountChanged)
    first = manager.login(typed())
    assert [(e.action, e.identity.directory) for e in events] == [("add-user", "local")]
    manager.users.grant("john", "editors")
    legacy.run("UPDATE members SET team = 'sales'")
    user = manager.login(typed("john@example.org")).identity
    assert (user.directory, user.roles) == ("legacy", {"editors", "sales"})
    assert outcome(manager.login, typed(password="wrong")) == "BadCredentialsError"
    manager.users.set_enabled("john", False)
    assert manager.session(first.id) is None
    for stack in (manager, node(password("legacy"), PROVISION), node(EITHER)):
        assert outcome(stack.login, typed()) == "AccountDisabledError"
    manager.users.remove("john")
    assert manager.login(typed()).identity.roles == {"sales"}


class LateVeto(Helper):
    def login(self):
        return True

    def before_success(self):
        raise loginmod.AccessDeniedError


@BOTH
@pytest.mark.parametrize("refusal", ["tests.support:Veto", f"{__name__}:LateVeto", "totp", None])
def test_a_refused_login_creates_nothing(node, provision, refusal):
    manager = node(EITHER, provision, *filter(None, [refusal]))

    def veto(event):
        raise loginmod.AccessDeniedError

    manager.add_listener(veto, loginmod.events.AuthenticationSuccess)
    assert outcome(manager.login, typed()) == "AccessDeniedError"
    assert list(manager.users) == []


@BOTH
def test_only_a_login_that_commits_creates_an_account(node, provision):
    manager = node({"module": "system", "options": {"directory": "legacy"}}, EITHER, provision)
    manager.authenticate(typed())
    for name in ("john", None):
        with manager.system(name):
            assert list(manager.users) == []
    context(manager.security).login()
    assert "john" in manager.users


@BOTH
@pytest.mark.parametrize("name", ["john", "john@example.org"])
def test_parallel_first_logins_all_succeed(node, provision, name, database_url):
    nodes = [node(EITHER, provision, local={"type": "sql", "url": database_url}) for _ in "ab"]
    assert list(nodes[0].users) == []

    def log_in(number):
        time.sleep(number / 500)
        return nodes[number % 2].login(typed(name), loginmod.Client(f"192.0.2.{number}"))

    sessions = in_parallel(log_in, range(16))
    assert [getattr(each, "reason", None) for each in sessions] == [None] * 16
    assert len({(s.identity.directory, s.identity.stable_id) for s in sessions}) == 1
    assert [user.user_id for user in nodes[0].users] == ["john"]


@BOTH
def test_a_second_tab_finishes_and_an_abandoned_one_deletes_nothing(node, provision, clock):
    manager = node(EITHER, provision, own("Terms"))
    first, second, _ = (question(manager).ticket for _ in range(3))
    assert manager.resume(first, TERMS).identity == manager.resume(second, TERMS).identity
    clock(400)
    manager.end_expired()
    assert "john" in manager.users


@BOTH
@pytest.mark.parametrize(
    "change", [lambda u: u.set_enabled("john", False), lambda u: u.set_password("john", NEW)]
)
def test_a_tab_that_began_before_the_account_obeys_it(node, provision, change):
    manager = node(EITHER, provision, own("Terms"))
    first, second = question(manager).ticket, question(manager).ticket
    manager.resume(first, TERMS)
    change(manager.users)
    assert outcome(manager.resume, second, TERMS) != "ok"


@BOTH
@pytest.mark.parametrize("own_password", [None, NEW])
def test_somebody_elses_account_is_never_taken_over(node, provision, own_password):
    manager = node(password("legacy"), provision)
    manager.users.add("John", own_password, ["administrators"])
    assert "was added by hand" in raised(loginmod.AccessDeniedError, manager.login, typed()).reason


def test_an_account_hands_on_to_its_source_alone(node, tmp_path):
    more = {"other": Legacy(tmp_path, "other", NEW).section}
    node(password("legacy"), PROVISION, more=more).login(typed())
    members = [password("local"), password("other"), password("legacy")]
    manager = node({"one_of": members}, PROVISION, more=more)
    assert manager.login(typed()).identity.directory == "legacy"
    assert outcome(manager.login, typed(password=NEW)) == "BadCredentialsError"
    assert outcome(manager.login, typed("john@example.org", NEW)) == "BadCredentialsError"
    assert manager.login(typed("mary", NEW)).identity.directory == "other"
    assert outcome(node(password("other"), PROVISION, more=more).login, typed(password=NEW)) != "ok"


class Service(loginmod.LoginModule):
    accepts = (loginmod.PasswordCredentials,)

    def login(self):
        if self.credentials.password != self.options.get("password", "secret"):
            raise loginmod.BadCredentialsError
        self.shared_state.publish(loginmod.Identity(self.credentials.username, ["a"], ["b"]))
        return True


class OtherService(Service):
    pass


def test_two_modules_without_a_directory_are_two_sources(node):
    first = node({"one_of": [password("local"), f"{__name__}:Service"]}, PROVISION)
    assert first.login(typed()).identity == first.login(typed()).identity
    second = node({"one_of": [password("local"), f"{__name__}:OtherService"]})
    assert outcome(second.login, typed()) == "BadCredentialsError"


def test_a_providers_subject_is_provisioned_and_its_look_alike_is_not(node):
    manager = node("trusted", MOVE)
    subject = lambda name: loginmod.TrustedCredentials(name, in_directory=False)  # noqa: E731
    manager.login(subject("oidc:AbC"))
    manager.users.grant("oidc:AbC", "editors")
    assert manager.login(subject("oidc:AbC")).identity.roles == {"editors"}
    assert outcome(manager.login, subject("oidc:abc")) == "AccessDeniedError"


def test_a_renamed_source_keeps_its_account_and_a_newcomer_does_not_get_it(node, legacy):
    manager = node(EITHER, PROVISION)
    for name in ("john", "mary"):
        manager.login(typed(name))
        manager.users.grant(name, "editors")
    legacy.run("UPDATE members SET name = 'jack' WHERE name = 'john'")
    legacy.run("UPDATE members SET uuid = 'another' WHERE name = 'mary'")
    assert manager.login(typed("jack")).identity.roles == {"editors", "staff"}
    assert [user.user_id for user in manager.users] == ["jack", "mary"]
    assert outcome(manager.login, typed("mary")) == "BadCredentialsError"


def test_a_link_cannot_give_a_provisioned_account_a_password(node):
    web = {"chain": ["form", "password-link"], "public_url": "https://example.org"}
    manager = node(EITHER, PROVISION, web=web)
    manager.login(typed())
    with pytest.raises(LookupError, match="which has its password"):
        manager.security.passwords().create_link("john")


def test_it_needs_loginmods_own_tables(node):
    with pytest.raises(loginmod.ConfigError, match="own schema, and legacy is not"):
        node(EITHER, {"module": "provision", "options": {"directory": "legacy"}})


# Moving.


def test_the_first_session_is_already_the_local_accounts(node, legacy, clock):
    manager, events = (
        node(EITHER, {"module": "add-groups", "options": {"groups": ["all"]}}, MOVE),
        [],
    )
    manager.add_listener(events.append, loginmod.events.AccountChanged)
    session = manager.login(typed("john@example.org"))
    assert [(e.action, e.detail) for e in events] == [
        ("add-user", "member:/staff"),
        ("move-user", "legacy"),
    ]
    legacy.run("DROP TABLE members")
    clock(600)
    assert manager.session(session.id).identity.directory == "local"
    manager.security.passwords().change(session, "secret", NEW)
    for name in ("john", "john@example.org"):
        assert groups(manager.login(typed(name, NEW)).identity) == ["member:/all", "member:/staff"]


@pytest.mark.parametrize(
    "change",
    [
        lambda users: users.set_password("john", NEW),
        lambda users: users.set_enabled("john", False),
        lambda users: users.remove("john"),
        lambda users: users.remove("john") or users.add("john", NEW),
    ],
)
def test_the_old_password_is_dead(node, legacy, change):
    manager = node(EITHER, MOVE)
    manager.login(typed())
    change(manager.users)
    for stack in (manager, node(EITHER), node(password("legacy"), MOVE)):
        for number, name in enumerate(("john", "john@example.org")):
            assert outcome(stack.login, typed(name), loginmod.Client(f"192.0.2.{number}")) != "ok"
    legacy.run("UPDATE members SET name = 'jack' WHERE name = 'john'")
    for stack in (manager, node(EITHER), node(password("legacy"), MOVE)):
        assert outcome(stack.login, typed("jack")) != "ok"


def test_a_provisioned_account_moves_later_and_keeps_its_own_groups(node):
    earlier = node(EITHER, PROVISION)
    earlier.login(typed())
    earlier.users.grant("john", "editors", "staff")
    node(EITHER, MOVE).login(typed())
    assert node("password").login(typed()).identity.roles == {"editors", "staff"}


def test_a_role_that_came_from_no_group_moves_too(node):
    node({"one_of": [password("local"), f"{__name__}:Service"]}, MOVE).login(typed())
    assert node("password").login(typed()).identity.roles == {"a", "b"}


@pytest.fixture(params=["finished", "killed"])
def ending(request, monkeypatch):
    if request.param == "killed":
        monkeypatch.setattr(moving, "move_factors", lambda *_: None)


@pytest.mark.usefixtures("ending")
@pytest.mark.parametrize("order", [1, -1])
def test_the_app_moves(node, order, clock):
    app = {"module": "totp", "options": {"enroll": True}}
    manager = node(EITHER, *[MOVE, app][::order])
    secret = enrol(manager.security, old_john(manager))
    waiting = question(manager).ticket
    assert "john" not in manager.users
    manager.login(typed(code=code(secret)))
    clock(30)
    assert manager.resume(waiting, {"code": code(secret)}).identity.directory == "local"
    clock(30)
    asked = question(manager)
    assert isinstance(asked, loginmod.CodeRequiredError)
    assert manager.resume(asked.ticket, {"code": code(secret)}).second_factor


def test_the_app_stays_when_the_old_directory_and_provision_are_gone(node, manage):
    manager = node(EITHER, MOVE, "totp")
    manager.login(typed(code=code(enrol(manager.security, old_john(manager)))))
    assert (
        outcome(manage("password", "totp", directories=LOCAL).login, typed()) == "CodeRequiredError"
    )


def test_a_namesakes_app_stays_where_it_is(node, tmp_path):
    app = {"module": "totp", "options": {"allow_unenrolled": True}}
    more = {"other": Legacy(tmp_path, "other").section}
    manager = node(EITHER, MOVE, app, more=more)
    enrol(manager.security, manager.security.directory("other").require("john"))
    assert not any(manager.login(typed()).second_factor for _ in range(2))
    manager.users.remove("john")
    assert outcome(node(password("other"), app, more=more).login, typed()) == "CodeRequiredError"


@pytest.mark.usefixtures("ending")
@pytest.mark.parametrize("still_provisions", [True, False])
def test_removing_the_old_account_leaves_the_factors_that_have_moved(node, still_provisions):
    more = {"old": {"type": "sql", "url": "sqlite:///old.db"}}
    either = {"one_of": [password("local"), password("old")]}
    factors = [{"module": "totp", "options": {"directory": "local"}}, factor(directory="local")]
    manager, key = node(either, MOVE, *factors, more=more), Authenticator()
    manager.security.users("old").add("john", "secret")
    john = manager.security.directory("old").require("john")
    key.register(manager.security.passkeys(), john)
    given = typed(code=code(enrol(manager.security, john)))
    john = manager.login(given, callback_handler=key).identity
    manager = node(either, *[MOVE] * still_provisions, *factors, more=more)
    manager.security.users("old").remove("john")
    assert outcome(manager.login, typed()) == "CodeRequiredError"
    assert len(manager.security.passkeys().accepted_for(john)) == 1
    manager.users.remove("john")
    assert manager.security.passkeys().accepted_for(john) == []


def test_removing_a_provisioned_account_leaves_the_sources_app(manage, legacy):
    manager = manage(EITHER, PROVISION, "totp", directories=LOCAL | {"legacy": legacy.section})
    manager.login(typed(code=code(enrol(manager.security, old_john(manager)))))
    manager.security.users().remove("john")
    assert outcome(manager.login, typed()) == "CodeRequiredError"


@pytest.mark.usefixtures("ending")
@pytest.mark.parametrize("directory", ["local", "legacy"])
def test_passkeys_move(node, directory):
    manager, key = (
        node(passwordless(directory=directory, url="sqlite:///users.db"), EITHER, MOVE, factor()),
        Authenticator(),
    )
    passkeys = manager.security.passkeys()
    key.register(passkeys, old_john(manager))
    user = manager.login(typed(), callback_handler=key).identity
    assert len(passkeys.list(user)) == 1
    assert outcome(manager.login, typed()) == "InputRequiredError"
    assert manager.login(key.credentials(passkeys)).identity.directory == "local"


def test_tokens_and_sessions_from_before_follow_the_local_account(node):
    tokens = "remember-me", "api-token"
    before = node(password("legacy"), *tokens)
    session, api = (
        before.login(typed(), remember=True),
        before.security.tokens().create("john", "ci"),
    )
    manager = node(EITHER, *tokens, MOVE)
    manager.login(typed())
    by_token = loginmod.ApiTokenCredentials(api.token)
    assert manager.login(by_token).identity.directory == "local"
    assert manager.security.tokens().create("john", "new").user.directory == "local"
    manager.users.set_password("john", NEW)
    assert manager.session(session.id) is None
    for credentials in (by_token, loginmod.RememberMeCredentials(session.remember_token)):
        assert outcome(manager.login, credentials) == "BadCredentialsError"


def test_single_sign_on_through_the_old_directory_leads_to_the_local_account(node):
    manager = node({"module": "trusted", "options": {"directory": "legacy"}}, EITHER, MOVE)
    manager.login(typed())
    manager.users.revoke("john", "staff")
    user = manager.login(loginmod.TrustedCredentials("john")).identity
    assert (user.directory, user.roles) == ("local", set())
    manager.users.remove("john")
    assert outcome(manager.login, loginmod.TrustedCredentials("john")) == "AccountDisabledError"


class ByAddress(loginmod.LoginModule):
    def login(self):
        self.shared_state.publish(loginmod.Identity(self.credentials.username))
        return True


class AppPassword(Service):
    def login(self):
        super().login()
        self.shared_state.publish(loginmod.Identity("john", role_limit=["a"]))
        return True


@pytest.mark.parametrize("module", ["ByAddress", "AppPassword"])
def test_a_password_that_was_not_checked_or_is_limited_does_not_move(node, module):
    manager = node(f"{__name__}:{module}", MOVE)
    manager.login(typed())
    assert "john" in manager.users
    assert outcome(node("password").login, typed()) == "BadCredentialsError"


def test_a_password_that_is_reset_during_a_question_does_not_move(node, legacy):
    manager = node(EITHER, MOVE, own("Terms"))
    ticket = question(manager).ticket
    legacy.run("UPDATE members SET hash = ?", cheap_hash(NEW))
    assert outcome(manager.resume, ticket, TERMS) == "BadCredentialsError"
    assert list(manager.users) == []


@BOTH
def test_a_user_who_is_revoked_during_the_login_gets_no_account(node, provision):
    manager = node(EITHER, provision)
    manager.add_listener(
        lambda _: manager.revoke_user("john"), loginmod.events.AuthenticationSuccess
    )
    assert (outcome(manager.login, typed()), list(manager.users)) == ("LoginError", [])


class OldTablesPin(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return user.directory == "legacy"

    def verify(self, user):
        return True


def test_an_account_that_would_lose_a_factor_stays_where_it_is(node, caplog):
    pin = {"module": f"{__name__}:OldTablesPin", "options": {"allow_unenrolled": True}}
    manager = node(EITHER, MOVE, pin)
    assert all(manager.login(typed()).second_factor for _ in range(2))
    assert "was not moved: they would lose" in caplog.text


def test_a_source_without_a_directory_keeps_its_app_and_may_be_typed_in_any_case(node):
    manager = node(f"{__name__}:Service", PROVISION, "totp")
    manager.login(typed("John", code=code(enrol(manager.security))))
    assert outcome(manager.login, typed()) == "CodeRequiredError"
    manager.users.remove("john")
    assert outcome(manager.login, typed()) == "CodeRequiredError"


def test_an_account_that_has_not_moved_verifies_nobody(node, legacy):
    members = [{"module": "trusted", "options": {"directory": d}} for d in ("local", "legacy")]
    manager, given = node({"one_of": members}, PROVISION), loginmod.TrustedCredentials("john")
    assert [manager.login(given).identity.directory for _ in range(2)] == ["legacy"] * 2
    legacy.run("DELETE FROM members")
    assert outcome(manager.login, given) == "BadCredentialsError"


def test_disabling_a_provisioned_account_ends_its_sources_tokens(node):
    manager = node(EITHER, "remember-me", PROVISION)
    token = manager.security._realm("main").tokens.issue(manager.login(typed()).identity, 600)
    for is_enabled in (False, True):
        manager.users.set_enabled("john", is_enabled)
    assert outcome(manager.login, loginmod.RememberMeCredentials(token)) == "BadCredentialsError"


def test_an_outage_is_not_a_crash_for_a_token_from_a_retired_source(
    node, manage, tmp_path, monkeypatch
):
    before = node(password("legacy"), "remember-me").login(typed(), remember=True)
    token = loginmod.RememberMeCredentials(before.remember_token)
    node(EITHER, MOVE).login(typed())
    store = {"url": f"sqlite:///{tmp_path}/state.db"}
    manager = manage("password", "remember-me", directories=LOCAL, store=store)

    def down(name):
        raise loginmod.DirectoryUnavailableError

    with monkeypatch.context() as patch:
        patch.setattr(manager.security.directory("local"), "origin_of", down)
        assert outcome(manager.login, token) == "DirectoryUnavailableError"
    assert manager.login(token).identity.directory == "local"


def test_a_token_does_not_depend_on_a_directory_that_has_no_part_in_it(node, tmp_path):
    manager = node(password("legacy"), "remember-me")
    (tmp_path / "users.db").write_text("not a database")
    token = manager.login(typed(), remember=True).remember_token
    assert manager.login(loginmod.RememberMeCredentials(token)).identity.directory == "legacy"


def test_a_session_from_before_the_move_can_step_up_but_not_change_the_password(node):
    session = node(password("legacy")).login(typed())
    manager = node(EITHER, MOVE)
    manager.login(typed())
    assert not manager.security.passwords().can_change(session)
    assert manager.step_up(session, typed()).identity.directory == "local"


def either(*old_branch):
    return {"one_of": [password("local"), {"stack": [password("legacy"), *old_branch]}]}


def test_a_factor_of_the_old_branch_alone_keeps_the_account_there(node, clock):
    manager = node(either(MOVE, "totp"))
    secret = enrol(manager.security, old_john(manager))
    assert manager.login(typed(code=code(secret))).identity.directory == "legacy"
    clock(30)
    assert node(either(MOVE), "totp").login(typed(code=code(secret))).identity.directory == "local"


def test_a_factor_of_another_domain_does_too(load, legacy):
    pin = {"module": f"{__name__}:OldTablesPin", "options": {"allow_unenrolled": True}}
    domains = {"main": {"modules": [EITHER, MOVE]}, "other": {"modules": [EITHER, pin]}}
    security = load({"directories": LOCAL | {"legacy": legacy.section}, "domains": domains})
    assert context(security).login().identity.directory == "legacy"


def test_what_the_old_branch_gave_moves_and_so_does_a_role_from_commit(node):
    extra = {"module": "add-groups", "options": {"groups": ["extra"]}}
    node(either(extra), MOVE).login(typed())
    node(own("KeepsForCommit"), MOVE).login(typed("mary"))
    roles = [node("password").login(typed(name)).identity.roles for name in ("john", "mary")]
    assert roles == [{"staff", "extra"}, {"kept"}]


def test_one_class_with_two_services_is_two_sources(node):
    services = [
        {"module": f"{__name__}:Service", "options": {"password": each}} for each in ("secret", NEW)
    ]
    manager = node({"one_of": services}, PROVISION)
    manager.login(typed())
    assert outcome(manager.login, typed(password=NEW)) == "AccessDeniedError"


def test_a_token_of_the_local_account_ends_with_the_source(node, legacy):
    manager = node(EITHER, "api-token", PROVISION)
    manager.login(typed())
    token = manager.security.tokens().create("john", "ci", directory="local").token
    assert manager.login(loginmod.ApiTokenCredentials(token)).identity.directory == "legacy"
    legacy.run("DELETE FROM members")
    assert outcome(manager.login, loginmod.ApiTokenCredentials(token)) == "BadCredentialsError"


@pytest.fixture
def company():
    with OpenLDAP([person("john"), group("staff", "john")]) as server:
        yield server


def test_a_user_of_openldap_is_provisioned_and_then_moves(manage, company, clock):
    directories = LOCAL | {"legacy": {"type": "ldap", **company.options()}}
    manager = manage(EITHER, PROVISION, "totp", directories=directories)
    secret = enrol(manager.security, old_john(manager))
    assert manager.login(typed("JOHN", code=code(secret))).identity.directory == "legacy"
    manager = manage(EITHER, MOVE, "totp", directories=directories)
    for _ in range(2):
        clock(30)
        user = manager.resume(question(manager).ticket, {"code": code(secret)}).identity
        assert (user.directory, user.roles) == ("local", {"staff"})
    manager.security.users().remove("john")
    binds = company.binds("john")
    assert outcome(manager.login, typed()) == "BadCredentialsError"
    assert company.binds("john") == binds
