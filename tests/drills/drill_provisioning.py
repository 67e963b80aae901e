"""A node is killed, or overtaken by another, at every write of a login that provisions a user."""

import uuid

import pytest

import loginmod
from loginmod.events import AccountChanged
from loginmod.sessions import sweeper
from loginmod.sessions.owed_revocations import TAKE_OVER_SECONDS
from tests.authenticator import Authenticator, factor
from tests.drills.killing import Race, at_every_write
from tests.drills.releases import one_store
from tests.drills.scenes import LATER
from tests.passwords import NEW, question
from tests.provisioning import EITHER, MOVE, PROVISION, Legacy, password
from tests.servers.sql import execute
from tests.support import cheap_hash, code, enrol, outcome, typed


def add_member(source, user, secret="secret"):
    row = user, "", cheap_hash(secret), str(uuid.uuid4()), "staff"
    source.run("INSERT INTO members VALUES (?, ?, ?, ?, ?)", *row)
    return user


def changes_heard_by(manager):
    actions = []
    manager.add_listener(lambda event: actions.append(event.action), AccountChanged)
    return actions


def logging_in(victim, user):
    actions = changes_heard_by(victim.manager)
    victim.tell(result=outcome(victim.manager.login, typed(user)), actions=actions)


def accounts(node, *names):
    """Which of these users the local tables have. None may be without its origin."""
    rows = execute(
        node.url,
        "SELECT u.name, o.name_key FROM loginmod_users u FULL JOIN loginmod_origins o"
        " ON u.stable_id = o.stable_id",
    )
    assert all(all(row) for row in rows), "an account and its origin were not written together"
    return [name for name, _ in rows if name in names]


@pytest.fixture
def legacy(tmp_path):
    return Legacy(tmp_path)


@pytest.fixture
def provisioning(survivor, legacy):
    def start(*modules, **more_directories):
        node = survivor(*modules, directories={"legacy": legacy.section, **more_directories})
        # This creates the table of origins.
        node.login(typed())
        return node

    return start


def test_a_first_login(provisioning, legacy):
    node = provisioning(EITHER, PROVISION)

    def trial(kill):
        user = add_member(legacy, f"user{kill.number}")
        kill.run(node.config, logging_in, user)
        found = accounts(node, user)
        assert found or not node.sessions(user), "a session that disabling the user would not end"
        node.wait(LATER)
        assert outcome(node.login, typed(user, "wrong")) == "BadCredentialsError"
        assert node.login(typed(user)).identity.directory == "legacy"
        node.security.users().set_enabled(user, False)
        assert not node.sessions(user), "a session outlived its account"
        assert outcome(node.login, typed(user)) == "AccountDisabledError"
        return "provisioned" if found else "provisioned at the next login"

    outcomes = at_every_write(f"{node.store_name}, a first login", trial)
    assert outcomes == {"provisioned", "provisioned at the next login"}


@one_store
def test_a_login_that_renames_the_account(provisioning, legacy):
    node = provisioning(EITHER, PROVISION)

    def trial(kill):
        old, new = add_member(legacy, f"old{kill.number}"), f"new{kill.number}"
        node.login(typed(old))
        node.security.users().grant(old, "editors")
        legacy.run("UPDATE members SET name = ? WHERE name = ?", new, old)
        kill.run(node.config, logging_in, new)
        found = accounts(node, old, new)
        assert found in ([old], [new])
        node.wait(LATER)
        assert node.login(typed(new)).identity.roles == {"staff", "editors"}, "a group was lost"
        assert accounts(node, old, new) == [new]
        return "renamed" if found == [new] else "renamed at the next login"

    assert at_every_write("a rename", trial) == {"renamed", "renamed at the next login"}


@one_store
@pytest.mark.parametrize("module", [PROVISION, MOVE], ids=["provisioning", "moving"])
def test_two_first_logins_at_once(provisioning, legacy, module):
    node = provisioning(EITHER, module)
    actions, moves = changes_heard_by(node), module is MOVE

    def trial(race):
        user = add_member(legacy, f"user{race.number}")
        actions.clear()
        told, result = race.against(
            lambda: outcome(node.login, typed(user)), node, logging_in, user
        )
        assert (told["result"], result) == ("ok", "ok")
        assert accounts(node, user) == [user]
        assert told["actions"] + actions == ["add-user", "move-user"][: 1 + moves]
        winner = "the later one" if actions else "the earlier one"
        directories = [each.identity.directory for each in node.sessions(user)]
        assert directories == ["local" if moves else "legacy"] * 2
        node.security.users().set_enabled(user, False)
        assert not node.sessions(user), "a session outlived its account"
        return f"won by {winner}"

    outcomes = at_every_write(f"two first logins, moving: {moves}", trial, Race)
    assert len(outcomes) == 2


@one_store
def test_namesakes_from_two_sources_at_once(provisioning, legacy, tmp_path):
    second = Legacy(tmp_path, "second")
    sources = [password(name) | {"flag": "optional"} for name in ("legacy", "second")]
    second.run("DELETE FROM members")
    node = provisioning(*sources, PROVISION, second=second.section)

    def trial(race):
        user = add_member(legacy, f"user{race.number}")
        add_member(second, user, "another")
        told, result = race.against(
            lambda: outcome(node.login, typed(user, "another")), node, logging_in, user
        )
        assert sorted([told["result"], result]) == ["AccessDeniedError", "ok"]
        winner = "second" if result == "ok" else "legacy"
        assert [each.identity.directory for each in node.sessions(user)] == [winner]
        assert node.security.directory("local").origin_of(user).source.directory == winner
        return f"won by {winner}"

    assert len(at_every_write("namesakes from two sources", trial, Race)) == 2


@one_store
@pytest.mark.parametrize("module", [PROVISION, MOVE], ids=["provisioning", "moving"])
def test_a_first_login_while_another_node_provisions_and_disables_the_user(
    provisioning, legacy, module
):
    node = provisioning(EITHER, module)

    def trial(race):
        user = add_member(legacy, f"user{race.number}")

        def disable():
            node.login(typed(user))
            node.security.users().set_enabled(user, False)

        told, _ = race.against(disable, node, logging_in, user)
        assert not node.sessions(user), "a disabled user has a session"
        node.wait(TAKE_OVER_SECONDS)
        assert outcome(node.login, typed(user)) == "AccountDisabledError"
        return "signed out again" if told["result"] == "ok" else "refused"

    outcomes = at_every_write(f"disabled meanwhile, moving: {module is MOVE}", trial, Race)
    assert outcomes == {"signed out again", "refused"}


def moving_login(victim, user, secret):
    victim.manager.login(typed(user, code=code(secret)))


@pytest.mark.parametrize("was_provisioned", [False, True])
def test_a_move(manage, postgresql, tmp_path, clock, monkeypatch, was_provisioned):
    monkeypatch.setattr(sweeper, "INTERVAL", 3600)
    url, legacy = postgresql.new_database(), Legacy(tmp_path)
    more = {"directories": {"local": {"type": "sql", "url": url}, "legacy": legacy.section}}
    earlier = manage(EITHER, PROVISION, store={"url": url}, **more)
    factors = {"one_of": [{"module": "totp", "options": {"enroll": True}}, factor()]}
    node = manage(EITHER, MOVE, factors, store={"url": url}, **more)
    security = node.security
    # This creates the tables.
    earlier.login(typed())

    def trial(kill):
        user, key = f"user{kill.number}", Authenticator()
        add_member(legacy, user)
        old = security.directory("legacy").require(user)
        secret = enrol(security, old)
        key.register(security.passkeys(), old)
        if was_provisioned:
            earlier.login(typed(user))
        kill.run(tmp_path / "security.yaml", moving_login, user, secret)
        clock(LATER)
        origin = security.directory("local").origin_of(user)

        asked = question(node, user)
        assert isinstance(asked, loginmod.CodeRequiredError), "the app was lost"
        assert asked.alternatives == ("passkey",), "the passkey was lost"
        session = node.resume(asked.ticket, {"code": code(secret)})
        assert (session.identity.directory, session.identity.roles) == ("local", {"staff"})
        security.users().set_password(user, NEW)
        assert outcome(node.login, typed(user)) == "BadCredentialsError"
        return "moved" if origin and origin.has_moved else "moved at the next login"

    outcomes = at_every_write(f"a move, provisioned before: {was_provisioned}", trial)
    assert outcomes == {"moved", "moved at the next login"}
