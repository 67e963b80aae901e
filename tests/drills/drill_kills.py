"""A node is killed at every point of a paused login, a password change and an enrolment.

The test's own process is the node that survives. It moves its clock instead of waiting.
"""

import types

import pytest

import loginmod
from loginmod.pausing.pauses import CLAIM_SECONDS, QUESTION_SECONDS
from loginmod.sessions import sweeper
from loginmod.sessions.owed_revocations import TAKE_OVER_SECONDS
from tests.authenticator import Authenticator, factor, text
from tests.drills.killing import Victim, at_every_write
from tests.passwords import CHANGING, NEW, question, raised, twice
from tests.servers.sql import execute
from tests.support import SINGLE, cheap_hash, code, outcome, typed

#: Seconds after which every paused login is due.
LATER = QUESTION_SECONDS + CLAIM_SECONDS + 1


@pytest.fixture(params=["PostgreSQL", "Redis"])
def survivor(request, manage, postgresql, redis, tmp_path, clock, monkeypatch):
    """Gives a function that starts the surviving node with a stack."""
    # The drill calls `end_expired` itself, so that nothing happens while it looks.
    monkeypatch.setattr(sweeper, "INTERVAL", 3600)
    url = postgresql.new_database()
    store = {"url": url}
    if request.param == "Redis":
        store = {"url": redis.url, "prefix": url.rpartition("/")[2]}

    def start(*modules, **more):
        local = {"type": "sql", "url": url, "upgrade_hashes": False}
        node = manage(*modules, directories={"local": local}, store=store, **more)
        node.config, node.url, node.store_name = tmp_path / "security.yaml", url, request.param
        node.wait = lambda seconds: (clock(seconds), node.end_expired())
        # Create the tables now. `drill_migrations.py` kills a node that does that.
        assert outcome(node.login, typed("nobody")) == "BadCredentialsError"
        return node

    return start


def new_user(node, name):
    tables = node.security.directory("local").users
    tables.add(name, None)
    tables.replace_hash(name, "", cheap_hash("secret"))
    return name


def answer(manager, asked, answers):
    """Returns the next question."""
    return raised(loginmod.InputRequiredError, manager.resume, asked.ticket, answers)


class Witness(loginmod.LoginModule):
    """Keeps the name of its latest phase in a file."""

    proves_identity = False

    def login(self):
        return True

    def commit(self):
        return self._note("commit")

    def abort(self):
        return self._note("abort")

    def _note(self, phase):
        if Victim.current:
            Victim.current.before_write(f"a module's {phase}")
        with open(self.options["file"], "w") as file:
            file.write(phase)
        return True


class TwoQuestions(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        for title in ("First", "Second"):
            word = self.challenge(title, word=loginmod.Callback("Word"))["word"]
            if word == "never":
                raise loginmod.AccessDeniedError
            if word != "right":
                raise loginmod.BadCredentialsError
        return True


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
    files = tmp_path / "first", tmp_path / "last"
    first, last = ({"module": f"{__name__}:Witness", "options": {"file": str(f)}} for f in files)
    node = survivor(first, "password", f"{__name__}:TwoQuestions", SINGLE, last)

    def trial(kill):
        user = new_user(node, f"user{kill.number}")
        for file in files:
            file.write_text("nothing")
        told = kill.run(node.config, paused_login, user, ending)
        sessions = node.sessions(user)
        assert len(sessions) <= told.get("may_enter", False), "wrongly admitted"
        again = outcome(node.resume, told.get("ticket"), {"word": "wrong"})
        assert again in ("WrongAnswerError", "SessionEndedError")

        node.wait(2 * LATER)
        phases = [file.read_text() for file in files]
        if "ticket" in told:
            assert phases in (["commit"] * 2, ["abort"] * 2), f"the modules' last calls: {phases}"
        assert not sessions or phases == ["commit"] * 2, "a session's login was aborted"
        assert not node.security.store.keys(node._realm.pauses.kind), "a pause was left"

        for session in sessions:
            node.revoke(session)
        asked = answer(node, question(node, user), {"word": "right"})
        assert outcome(node.resume, asked.ticket, {"word": "right"}) == "ok", "locked out"
        return phases[0] if "ticket" in told else "not yet paused"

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
