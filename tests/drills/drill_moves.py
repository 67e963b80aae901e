"""A node is killed at every write of the login that moves an account."""

import pytest

import loginmod
from loginmod.sessions import sweeper
from tests.authenticator import Authenticator, factor
from tests.drills.drill_kills import LATER
from tests.drills.killing import at_every_write
from tests.passwords import NEW, question
from tests.provisioning import EITHER, MOVE, PROVISION, Legacy
from tests.support import cheap_hash, code, enrol, outcome, typed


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
        row = user, "", cheap_hash("secret"), user, "staff"
        legacy.run("INSERT INTO members VALUES (?, ?, ?, ?, ?)", *row)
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
