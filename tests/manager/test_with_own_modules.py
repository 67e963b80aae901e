"""The manager's features beside modules that a user has written."""

import contextlib
import itertools

import attrs
import pytest

import loginmod
from loginmod import InputRequiredError, RememberMeCredentials
from loginmod.authoring import Revoker, replace_password
from tests.own_modules import Helper
from tests.passwords import AGEING, CHANGING, LOCAL, NEW, raised, twice
from tests.support import SINGLE, outcome, people, typed


class AsksLast(Helper):
    """Asks once every module has committed, wherever it can."""

    def login(self):
        return True

    def before_success(self):
        if self.can_challenge:
            self.challenge("News", news=loginmod.DisplayCallback("We have moved."))


class AsksIfItCan(Helper):
    def login(self):
        if self.can_challenge:
            self.challenge("News", news=loginmod.DisplayCallback("We have moved."))
        return True


def entry(cls):
    return f"{__name__}:{cls.__name__}"


def ticket(function, *arguments, **more):
    return raised(InputRequiredError, function, *arguments, **more).ticket


def test_a_step_up_that_changes_the_password_and_pauses_again_keeps_the_attributes(manage):
    manager = manage(CHANGING, "trusted", entry(AsksLast), directories=AGEING)
    old = manager.login(loginmod.TrustedCredentials("john"))
    old.attributes["cart"] = [1]
    first = ticket(manager.step_up, old, typed(), resumable=True)
    new = manager.resume(ticket(manager.resume, first, twice()), {})
    assert (dict(new.attributes), manager.session(old.id)) == ({"cart": [1]}, None)


def test_a_step_up_that_pauses_last_is_refused_if_its_session_has_ended(manage):
    manager = manage("password", entry(AsksLast))
    old = manager.login(typed())
    waiting = ticket(manager.step_up, old, typed(), resumable=True)
    manager.logout(old)
    assert outcome(manager.resume, waiting, {}) == "AccessDeniedError"


def test_a_user_who_steps_up_can_stay_remembered(manage):
    manager = manage("password", "remember-me")
    old = manager.login(typed(), remember=True)
    token = manager.step_up(old, typed(), remember=True).remember_token
    assert outcome(manager.login, RememberMeCredentials(old.remember_token)) != "ok"
    assert manager.login(RememberMeCredentials(token)).identity.user_id == "john"


def test_a_late_question_does_not_make_a_remember_me_token_look_stolen(manage, clock):
    manager = manage("password", "remember-me", entry(AsksLast))
    elsewhere = manager.login(typed())
    token = manager.login(typed(), remember=True).remember_token
    # At a question the user walks away, and their browser keeps the token that it has.
    with contextlib.suppress(InputRequiredError):
        token = manager.login(RememberMeCredentials(token), resumable=True).remember_token
    clock(301)
    manager.end_expired()
    assert outcome(manager.login, RememberMeCredentials(token)) == "ok"
    assert manager.session(elsewhere.id)


def test_a_token_that_is_replaced_while_its_login_waits_is_not_taken_for_stolen(manage, clock):
    manager = manage("password", "remember-me", entry(AsksIfItCan))
    token = RememberMeCredentials(manager.login(typed(), remember=True).remember_token)
    waiting = ticket(manager.login, token, resumable=True)
    in_another_tab = manager.session(manager.login(token).id)
    clock(60)
    assert outcome(manager.resume, waiting, {}) == "AccessDeniedError"
    assert manager.session(in_another_tab.id)


def test_single_login_holds_across_a_late_question(manage, clock):
    manager = manage("password", entry(AsksLast), SINGLE)
    waiting = ticket(manager.login, typed(), resumable=True)
    clock(60)
    manager.login(typed())
    assert outcome(manager.resume, waiting, {}) == "AlreadyLoggedInError"
    assert len(manager.sessions("john")) == 1


class Licence(Helper):
    """Gives a role, and holds a seat from commit until abort or logout, as in the manual."""

    provides = ("roles",)
    seats = frozenset()

    def login(self):
        self.shared_state.identity = self.verified_identity().adding(roles=["licensed"])
        return True

    def commit(self):
        Licence.seats |= {self.login_id}
        return True

    def abort(self):
        Licence.seats -= {self.login_id}
        return True


def test_acting_as_another_user_does_not_abort_the_real_login(manage):
    rules = [{"who": "user:john", "may_become": "user:mary"}]
    manager = manage("password", entry(Licence), directories=people(mary=[]), substitution=rules)
    session = manager.substitute_user(manager.login(typed()), "mary")
    assert (session.identity.roles, session.key in Licence.seats) == ({"licensed"}, True)


class CannotRevoke(Helper):
    def login(self):
        return True

    @classmethod
    def on_user_revoked(cls, options, domain, user):
        raise loginmod.DirectoryUnavailableError


def test_api_tokens_end_with_the_password_even_if_an_earlier_module_fails(manage):
    manager = manage("password", entry(CannotRevoke), "api-token", directories=LOCAL)
    manager.security.users().add("john", "secret")
    manager.security.tokens().create("john")
    change, session = manager.security.passwords().change, manager.login(typed())
    assert outcome(change, session, "secret", NEW) == "ok"
    assert (outcome(manager.login, typed("john", NEW)), manager.security.tokens().list()) == (
        "ok",
        [],
    )


class Rotates(Helper):
    """Replaces the password in the phase that its options name."""

    @attrs.frozen
    class Options:
        phase: str
        directory: loginmod.Directory
        revoker: Revoker

    def login(self):
        self.new = self.challenge("New", new=loginmod.PasswordCallback())["new"]
        self.change_in("login")
        return True

    def commit(self):
        self.change_in("commit")
        return True

    def before_success(self):
        self.change_in("before_success")

    def change_in(self, phase):
        if phase == self.options.phase:
            replace_password(self.options.directory, "john", "secret", self.new)
            self.options.revoker(self.verified_identity())


@pytest.mark.parametrize("phase", ["login", "commit", "before_success"])
def test_a_module_changes_a_password_only_where_its_login_survives_that(manage, phase):
    rotates = {"module": entry(Rotates), "options": {"phase": phase}}
    manager, heard = manage("password", rotates, directories=LOCAL), []
    manager.security.users().add("john", "secret")
    manager.add_listener(heard.append, loginmod.events.PasswordChanged)
    succeeded = outcome(manager.login, typed(), callback_handler=lambda field: NEW) == "ok"
    changed = outcome(manager.security.directory("local").authenticate, "john", NEW) == "ok"
    assert [succeeded, changed, bool(heard)] == [phase == "before_success"] * 3


class RotatesThenRefuses(Rotates):
    def change_in(self, phase):
        if phase == self.options.phase:
            with self.options.revoker.after(self.verified_identity()):
                replace_password(self.options.directory, "john", "secret", self.new)
                raise loginmod.AccessDeniedError


def test_a_refusal_after_the_change_still_revokes(manage):
    rotates = {"module": entry(RotatesThenRefuses), "options": {"phase": "before_success"}}
    shared = {"directories": LOCAL, "store": {"url": "sqlite:///state.db"}}
    manager = manage("password", rotates, **shared)
    manager.security.users().add("john", "secret")
    before = manage("password", **shared).login(typed())
    assert manager.session(before.id)
    assert outcome(manager.login, typed(), callback_handler=lambda _: NEW) == "AccessDeniedError"
    assert manager.session(before.id) is None


def test_also_outside_a_login(manage):
    manager = manage("password", directories=LOCAL)
    manager.security.users().add("john", "secret")
    before = manager.login(typed())

    def change_and_refuse():
        with manager._realm.revoker.after(before.identity):
            replace_password(manager.security.directory("local"), "john", "secret", NEW)
            raise loginmod.AccessDeniedError

    assert outcome(change_and_refuse) == "AccessDeniedError"
    assert manager.session(before.id) is None


def test_revoking_after_a_change_needs_an_identity(manage):
    revoker = manage("password")._realm.revoker
    with pytest.raises(TypeError, match="Identity"), revoker.after("john"):
        pass


class EasyThenSecret(Helper):
    """Asks one question that anybody can answer, and a code in a later phase."""

    def login(self):
        self.ask_in("login")
        return True

    def before_commit(self):
        self.ask_in("before_commit")

    def before_success(self):
        self.ask_in("before_success")

    def ask_in(self, phase):
        if phase == self.options["easy"]:
            self.challenge("Go on?", sure=loginmod.ConfirmationCallback("Yes"))
        elif phase == self.options["secret"]:
            given = self.challenge("Code", code=loginmod.CodeCallback())["code"]
            if given != "424242":
                raise loginmod.BadCredentialsError


@pytest.mark.parametrize(
    ("easy", "secret"),
    list(itertools.combinations(["login", "before_commit", "before_success"], 2)),
)
def test_a_modules_easy_question_does_not_reset_the_guesses_at_its_code(manage, easy, secret):
    options = {"easy": easy, "secret": secret}
    manager, results = manage("password", {"module": entry(EasyThenSecret), "options": options}), []
    for _ in range(3):
        waiting = ticket(manager.resume, ticket(manager.login, typed(), resumable=True), {})
        results += [outcome(manager.resume, waiting, {"code": "1"}) for _ in range(2)]
    assert results == ["WrongAnswerError"] * 5 + ["AccountLockedError"]
    manager.unlock("john")
    assert manager.resume(waiting, {"code": "424242"})


def test_a_step_up_with_the_sessions_own_token_does_not_revoke_it(manage):
    manager = manage("password", "remember-me")
    old = manager.login(typed(), remember=True)
    token = manager.step_up(old, RememberMeCredentials(old.remember_token)).remember_token
    assert outcome(manager.login, RememberMeCredentials(token)) == "ok"


class ChangesLate(Helper):
    def login(self):
        return True

    def before_commit(self):
        self.change_in("before_commit")

    def before_success(self):
        self.change_in("before_success")

    def change_in(self, hook):
        if hook == self.options["hook"]:
            self.shared_state.identity = loginmod.Identity(self.options["user"], ["/late"])


@pytest.mark.parametrize(
    ("hook", "user", "expected"),
    [
        ("before_commit", "john", {"late"}),
        ("before_commit", "root", None),
        ("before_success", "john", None),
    ],
)
def test_a_late_hook_is_held_to_the_rules_for_identities(manage, hook, user, expected):
    options = {"hook": hook, "user": user}
    manager = manage("password", {"module": entry(ChangesLate), "options": options})
    outcome(manager.login, typed())
    assert [each.identity.roles for each in manager.sessions()] == ([expected] if expected else [])


def test_a_late_hook_cannot_drop_a_tokens_limit(manage):
    changes = {"module": entry(ChangesLate), "options": {"hook": "before_commit", "user": "john"}}
    manager = manage("api-token", changes, directories=LOCAL)
    manager.security.users().add("john", None)
    token = manager.security.tokens().create("john", roles=["staff"]).token
    identity = manager.login(loginmod.ApiTokenCredentials(token)).identity
    assert (identity.role_limit, identity.memberships) == ({"staff"}, set())
