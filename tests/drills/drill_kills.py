"""A node is killed at every point of a paused login, a password change and an enrolment.

The test's own process is the node that survives. It moves its clock instead of waiting.
"""

import types

import pytest

import loginmod
from loginmod.sessions.owed_revocations import TAKE_OVER_SECONDS
from tests.authenticator import Authenticator, factor, text
from tests.drills.killing import at_every_write
from tests.drills.scenes import LATER, TWO_QUESTIONS, Witnesses, answer, new_user
from tests.passwords import CHANGING, NEW, question, twice
from tests.servers.sql import execute
from tests.support import SINGLE, code, outcome, typed


def paused_login(victim, user, ending):
    manager = victim.manager
    asked = question(manager, user)
    victim.tell(ticket=asked.ticket)
    if ending == "abandoned":
        victim.wait(LATER)
        manager.end_expired()
        return
    asked = answer(manager, answer(manager, asked, {"word": "wrong"}), {"word": "right"})
    victim.tell(ticket=asked.ticket, may_enter=ending == "accepted")
    outcome(manager.resume, asked.ticket, {"word": "right" if ending == "accepted" else "never"})


@pytest.mark.parametrize("ending", ["accepted", "refused", "abandoned"])
def test_a_paused_login(survivor, tmp_path, ending):
    first, last = witnesses = Witnesses(tmp_path)
    node = survivor(first, "password", TWO_QUESTIONS, SINGLE, last)

    def trial(kill):
        user = new_user(node, f"user{kill.number}")
        witnesses.forget()
        told = kill.run(node.config, paused_login, user, ending)
        sessions = node.sessions(user)
        assert len(sessions) <= told.get("may_enter", False), "wrongly admitted"
        again = outcome(node.resume, told.get("ticket"), {"word": "wrong"})
        assert again in ("WrongAnswerError", "SessionEndedError")

        ending_seen = witnesses.check_ending(node, user, was_paused="ticket" in told)
        for session in sessions:
            node.revoke(session)
        asked = answer(node, question(node, user), {"word": "right"})
        assert outcome(node.resume, asked.ticket, {"word": "right"}) == "ok", "locked out"
        return ending_seen

    outcomes = at_every_write(f"{node.store_name}, {ending} paused login", trial)
    assert outcomes - {"commit"} == {"not yet paused", "abort"}
    assert ("commit" in outcomes) == (ending == "accepted")


def change_password(victim, way, user, session_id, link):
    manager, passwords = victim.manager, victim.security.passwords()
    if way == "while signed in":
        passwords.change(manager.session(session_id), "secret", NEW)
    elif way == "by link":
        passwords.use_link(link, NEW)
    elif way == "at login":
        manager.resume(question(manager, user).ticket, twice())
    else:
        victim.security.users().set_password(user, NEW)
    victim.tell(done=True)


@pytest.mark.parametrize("way", ["while signed in", "by link", "at login", "by an administrator"])
def test_a_password_change(survivor, way):
    web = {"public_url": "https://example.org", "chain": ["form", "password-link"]}
    node = survivor(CHANGING, "remember-me", web=web)
    passwords = node.security.passwords()

    def trial(kill):
        user = new_user(node, f"user{kill.number}")
        own, thief = node.login(typed(user)), node.login(typed(user), remember=True)
        link, old_is_right = passwords.create_link(user), "ok"
        if way == "at login":
            execute(node.url, f"UPDATE loginmod_users SET must_change = true WHERE name = '{user}'")
            old_is_right = "PasswordExpiredError"
        told = kill.run(node.config, change_password, way, user, own.id, link)

        results = [outcome(node.authenticate, typed(user, each)) for each in ("secret", NEW)]
        if results == [old_is_right, "BadCredentialsError"] and "done" not in told:
            return "old password"
        assert results == ["BadCredentialsError", "ok"], f"old and new password: {results}"
        node.wait(TAKE_OVER_SECONDS + 1)
        token = loginmod.RememberMeCredentials(thief.remember_token)
        assert node.session(thief.id) is None, "a session outlived the old password"
        assert outcome(node.login, token) == "BadCredentialsError", "a token outlived it"
        assert outcome(passwords.use_link, link, NEW) == "SessionEndedError", "a link outlived it"
        assert bool(node.session(own.id)) == (way == "while signed in")
        return "new password"

    outcomes = at_every_write(f"{node.store_name}, password change {way}", trial)
    assert outcomes == {"old password", "new password"}


def enrol(manager, asked, tell):
    """Go through an enrolment, and tell what the user keeps from it."""
    if "passkey" in asked.fields:
        device = Authenticator()
        answers = {"passkey": device(asked.fields["passkey"])}
        tell(
            number=hex(device.key.private_numbers().private_value),
            passkey=types.SimpleNamespace(credential_id=text(device.id), user_handle=device.handle),
        )
    else:
        secret = asked.shown["secret"].value.replace(" ", "")
        asked, answers = answer(manager, asked, {"code": code(secret)}), {}
        tell(secret=secret, recovery_codes=asked.shown["recovery_codes"].value.split())
    manager.resume(asked.ticket, answers)


def first_login(victim, user):
    enrol(victim.manager, question(victim.manager, user), victim.tell)
    victim.tell(done=True)


def is_enrolled(asked):
    return not asked.title.startswith("Set up")


def use_factor(node, asked, kept, *, recovery=False):
    assert kept.keys() & {"passkey", "secret"}, "the user was never given this factor"
    if "passkey" in kept:
        device = Authenticator.restored(kept["number"], kept["passkey"])
        answers = {"passkey": device(asked.fields["passkey"])}
    else:
        answers = {"code": kept["recovery_codes"][0] if recovery else code(kept["secret"])}
    assert outcome(node.resume, asked.ticket, answers) == "ok", "the factor does not work"


@pytest.mark.parametrize("returns", ["at once", "later"])
@pytest.mark.parametrize("kind", ["totp", "passkey"])
def test_an_enrolment(survivor, kind, returns):
    totp = {"module": "totp", "options": {"enroll": True, "recovery_codes": 2}}
    node = survivor("password", totp if kind == "totp" else factor(enroll=True))
    # This creates the table of factors.
    question(node, new_user(node, "first"))

    def trial(kill):
        user = new_user(node, f"user{kill.number}")
        kept = dict(kill.run(node.config, first_login, user))
        # The code that confirmed the app is used up, so wait at least for the next one.
        node.wait(LATER if returns == "later" else 30)
        assert outcome(node.login, typed(user)) != "ok", "admitted by the password alone"

        asked = question(node, user)
        if is_enrolled(asked):
            use_factor(node, asked, kept)
        else:
            assert not node.sessions(user), "a session without a factor"
            assert "done" not in kept, "a finished enrolment was lost"
            enrol(node, asked, kept.update)

        node.wait(LATER)
        again = question(node, user)
        assert is_enrolled(again), "a factor that the user had logged in with was taken back"
        use_factor(node, again, kept, recovery=True)
        return "enrolled" if is_enrolled(asked) else "enrolled again"

    outcomes = at_every_write(f"{node.store_name}, {kind} enrolment, back {returns}", trial)
    assert outcomes == {"enrolled", "enrolled again"}
