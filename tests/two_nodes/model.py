"""Who may be signed in, written from the manual. It shares no code with the product.

The model never predicts that a login succeeds. It is told what was typed and what came of it, and
fails if that was more than the manual allows.
"""

import collections
import math
import time

import attrs

from tests.support import code
from tests.two_nodes.configurations import ABSOLUTE, IDLE, QUESTION, RECENT, REMEMBER, TRUST
from tests.two_nodes.modules import outside


@attrs.define(eq=False)
class App:
    secret: str
    recovery_codes: list = attrs.Factory(list)
    #: The codes that have certainly been spent, and the recovery codes that may have been.
    used_codes: list = attrs.Factory(list)
    typed_codes: list = attrs.Factory(list)
    #: False while the login that has stored it could still be aborted, and take it back.
    is_final: bool = False

    def accepts(self, answer):
        # The clock moves a little between the model's look and the product's.
        shown = [code(self.secret, time.time() + seconds) for seconds in (-30, 0, 30, 35)]
        return answer in shown + self.recovery_codes and answer not in self.used_codes


@attrs.define(eq=False, repr=False)
class Person:
    """A human being. One who is given a leaver's name is another person."""

    role: str
    name: str
    home: str
    password: str
    pin: str
    is_admin: bool
    own_factors: set
    app: App | None = None
    old_passwords: list = attrs.Factory(list)
    must_change: bool = False
    exists: bool = True
    #: The directories in which this person's account is disabled.
    disabled_in: set = attrs.Factory(set)
    #: How often all their access has been ended.
    revocations: int = 0

    def __repr__(self):
        return f"{self.name} of {self.home} ({self.role})"

    @property
    def factors(self):
        return self.own_factors | ({self.app.secret} if self.app else set())

    @property
    def is_enabled(self):
        return self.exists and not self.disabled_in

    def set_password(self, password, *, must_change=False):
        self.old_passwords.append(self.password)
        self.password, self.must_change = password, must_change
        self.revocations += 1


@attrs.define(eq=False, repr=False)
class Grant:
    """Anything that lets a person in until it expires, is ended, or they are revoked."""

    person: Person
    until: float = math.inf
    revocations: int = attrs.Factory(lambda self: self.person.revocations, takes_self=True)
    has_ended: bool = False
    #: The token, id or link itself.
    secret: str | None = None

    def is_live(self, now):
        is_revoked = self.revocations != self.person.revocations
        return self.person.is_enabled and now <= self.until and not (is_revoked or self.has_ended)

    def check(self, what, now):
        who = f"{what} of {self.person}"
        assert self.person.is_enabled, f"{who} works, but they are disabled or removed"
        assert self.revocations == self.person.revocations, f"{who} has outlived a revocation"
        assert not self.has_ended, f"{who} works after it was ended or used up"
        assert now <= self.until, f"{who} works after its time"


@attrs.define(eq=False, repr=False)
class SessionGrant(Grant):
    holder: object = None
    began: float = attrs.Factory(lambda: time.time())
    by_password: bool = False
    has_passed_factor: bool = False
    remembered: Grant | None = None

    def note_use(self):
        self.until = min(time.time() + IDLE, self.began + ABSOLUTE)

    def is_recent(self, now):
        return now - self.began <= RECENT


@attrs.define(eq=False, repr=False)
class Attempt(Grant):
    """One login with a password, from the first request to the last."""

    #: Why it must be refused whatever is answered, or None.
    fault: str | None = None
    address: str = ""
    remember: bool = False
    is_trusted: bool = False
    must_change: bool = False
    demands_factor: bool = False
    replaces: SessionGrant | None = None
    has_passed_factor: bool = False
    #: The factors that the person had when one of them was passed.
    factors_then: set | None = None
    new_app: App | None = None
    new_password: str | None = None
    was_admitted: bool = False

    def note_use(self):
        self.until = time.time() + QUESTION

    def pass_factor(self):
        self.has_passed_factor, self.factors_then = True, self.person.factors

    def note_code(self, answer):
        person = self.person
        is_pin = "pin" in person.own_factors and answer == person.pin
        if is_pin or (person.app and person.app.accepts(answer)):
            self.pass_factor()


class Model:
    def __init__(self, configuration):
        self.configuration = configuration
        self.people = []
        #: The person for whom `provision` has made the local account of each name.
        self.provisioned = {}
        #: The names that have moved to the local directory. The other one never admits them again.
        self.moved = set()
        self.sessions = {}
        #: How often the run has reached each feature.
        self.reached = collections.Counter()
        #: When the current request began.
        self.now = time.time()

    def living(self, name=None, home=None):
        found = (each for each in self.people if each.exists)
        return [each for each in found if name in (None, each.name) and home in (None, each.home)]

    def why_not(self, person):
        """Why this person's own name and password must be refused, or None."""
        if not person.is_enabled:
            return "the account is disabled or removed"
        if person.home == "company" and self.living(person.name, "local"):
            return "the first directory has a namesake"
        if person.home == "company" and self.provisioned.get(person.name, person) is not person:
            return "the local account is an earlier person's"
        return None

    def attempt(self, person, password, client, **more):
        fault = self.why_not(person) or (password != person.password and "the password is wrong")
        is_trusted = any(
            trust.person is person and trust.is_live(time.time()) and factors == person.factors
            for trust, factors in client.trusts
        )
        return Attempt(
            person,
            fault=fault or None,
            address=client.address,
            is_trusted=is_trusted and not more.get("replaces"),
            must_change=person.must_change,
            **more,
        )

    def check_identity(self, person, identity):
        assert outside.person(identity) is person, f"{person} is signed in as another person"
        if (person.home, identity.directory) == ("company", "local"):
            assert self.configuration.provision == "moves", f"{person} has the local account"
            person.home = "local"
            self.moved.add(person.name)
            self.provisioned.pop(person.name, None)
            self.reached["an account moves"] += 1
        assert (identity.user_id, identity.directory) == (person.name, person.home), identity
        if person.home == "company" and self.configuration.provision != "none":
            assert not self.living(person.name, "local"), f"{person} has a namesake's account"
            owner = self.provisioned.setdefault(person.name, person)
            assert owner is person, f"{person} has the local account of {owner}"
            self.reached["a provisioned user signs in"] += 1

    def check_attempt(self, attempt, what):
        assert not attempt.fault, f"{what} of {attempt.person} went through, but {attempt.fault}"
        attempt.check(what, self.now)

    def admit(self, attempt, identity):
        """A login with a password has succeeded."""
        person = attempt.person
        self.check_attempt(attempt, "a login")
        self.check_identity(person, identity)
        assert not attempt.must_change, f"{person} got in with an expired password"
        if not attempt.has_passed_factor:
            self._check_needs_no_factor(attempt)
        attempt.has_ended = attempt.was_admitted = True
        if person.app and person.app is attempt.new_app:
            person.app.is_final = True
        if len(self.living(person.name)) > 1:
            self.reached["one of two namesakes signs in"] += 1

    def _check_needs_no_factor(self, attempt):
        person, configuration = attempt.person, self.configuration
        assert not attempt.demands_factor, f"{person} stepped up without a second factor"
        if not configuration.demands_factor(person, attempt.address):
            self.reached["a condition skips a factor"] += bool(person.factors)
        elif attempt.is_trusted:
            self.reached["a trusted browser skips a factor"] += 1
        else:
            assert not person.factors, f"a password alone got past the second factor of {person}"
            assert not configuration.enrols, f"{person} got in without setting up a factor"

    def start_session(self, session, client, attempt):
        """Account for a session that has appeared in the store."""
        if session.via == "remember-me":
            assert client.remembered, f"{client} was remembered without asking for it"
            # The login may have waited at a question since it checked the token.
            client.remembered.check("a remember-me token", self.now - QUESTION)
            self.check_identity(client.remembered.person, session.identity)
            grant = SessionGrant(client.remembered.person, remembered=client.remembered)
            self.reached["a remembered login"] += 1
        else:
            assert attempt, f"{client} has a session without a login"
            self.admit(attempt, session.identity)
            grant = self._session_of(attempt, client)
        assert grant.has_passed_factor or not session.second_factor, "no second factor was passed"
        grant.holder, client.session, self.sessions[session.key] = client, grant, grant
        grant.note_use()

    def _session_of(self, attempt, client):
        person, now = attempt.person, time.time()
        grant = SessionGrant(person, by_password=True, has_passed_factor=attempt.has_passed_factor)
        if attempt.remember:
            client.remembered = grant.remembered = Grant(person, now + REMEMBER)
        if attempt.replaces:
            attempt.replaces.has_ended = True
            self.reached["a step-up"] += 1
        if attempt.has_passed_factor and client.has_cookies and self.configuration.trusts:
            client.trusts.append((Grant(person, now + TRUST), attempt.factors_then))
        return grant

    def check_may_change(self, proof, what):
        """A login or a session has changed its person's password, factors or tokens."""
        if isinstance(proof, Attempt):
            self.check_attempt(proof, f"a change of {what} in a login")
        else:
            proof.check(f"a change of {what} in a session", self.now)
            assert proof.by_password, f"a remembered session changed {what}"
            assert proof.is_recent(self.now), f"an old session changed {what}"
        is_guarded = proof.has_passed_factor or not proof.person.factors
        assert is_guarded, f"a password alone changed {what} of {proof.person}"

    def note_apps(self, stored, proof, new_app):
        """Account for each difference between the stored apps and those that people should have.

        `new_app` is the one that was shown to `proof`, the login or session that has just acted.
        """
        if new_app and new_app.secret in stored and not self._has(proof.person, new_app):
            self.check_may_change(proof, "the app")
            proof.person.app = new_app
            if isinstance(proof, Attempt):
                proof.pass_factor()
            else:
                proof.has_passed_factor = new_app.is_final = True
            where = "in a login" if isinstance(proof, Attempt) else "on the account page"
            self.reached[f"an app is set up {where}"] += 1
        for person in self.people:
            if person.app and person.app.secret not in stored:
                assert not (person.app.is_final and person.exists), f"{person} has lost their app"
                person.app = None
        known = {person.app.secret for person in self.people if person.app}
        assert stored <= known, "an app was stored that nobody has set up"

    @staticmethod
    def _has(person, app):
        return person.app and person.app.secret == app.secret

    def check_sessions(self, live):
        for session in live:
            assert session.key in self.sessions, f"nobody has signed in for {session}"
            self.sessions[session.key].check("a session", self.now)


def check_calls(live, *, is_final=False):
    """Each commit is followed by one abort or logout, which comes when the session has ended."""
    keys = {session.key for session in live}
    for (name, login_id), calls in outside.calls.items():
        after = calls[calls.index("commit") + 1 :] if "commit" in calls else None
        said = f"the recorder {name!r} had the calls {calls}"
        if after is None:
            assert "logout" not in calls, said
        elif login_id in keys:
            assert after == [], f"{said}, but the session goes on"
        else:
            assert after in (["abort"], ["logout"]) or not (after or is_final), said
