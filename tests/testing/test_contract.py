import dataclasses
import itertools
import logging
import threading
import time

import pytest

import loginmod
from loginmod.accounts.tokens import ManagedTokens
from loginmod.modules import BUILT_IN
from loginmod.testing import ContractError, ScriptedModule, check_module
from tests.authenticator import ORIGIN, Authenticator
from tests.own_modules import Helper, MailedCode, noted
from tests.servers.passwords import PASSWORD
from tests.support import code, raises, typed


def with_code(options):
    secret, _ = options.enrolments.enrol(loginmod.Identity("john"), "test", replace=True)
    return typed(code=code(secret))


def with_token(options):
    john = options.directories["memory"].require("john")
    return loginmod.RememberMeCredentials(ManagedTokens(options.store, "test").issue(john, 60))


def with_api_token(options):
    john = options.directories["memory"].require("john")
    token = options.tokens.add("test", john, "test", frozenset(), time.time() + 60)
    return loginmod.ApiTokenCredentials(token.token)


DEVICE = Authenticator()


def with_passkey(options):
    if not options.passkeys.list():
        DEVICE.register(options.passkeys, loginmod.Identity("john"))
    return typed()


NEEDS = {
    "add-groups": {"options": {"groups": ["staff"]}},
    "api-token": {"options": {"url": "sqlite:///tokens.db"}, "credentials": with_api_token},
    "anonymous": {"credentials": loginmod.AnonymousCredentials()},
    "passkey": {
        "options": {"url": "sqlite:///passkeys.db", "origins": ORIGIN},
        "credentials": with_passkey,
        "callback_handler": DEVICE,
    },
    "remember-me": {"credentials": with_token},
    "role-mapping": {"options": {"mapping": {"staff": "users"}}},
    "sso-delegate": {"options": {"delegate": "identity-registering"}},
    "system": {"credentials": loginmod.SystemCredentials("john")},
    "totp": {"options": {"url": "sqlite:///totp.db"}, "credentials": with_code},
    "trusted": {"credentials": loginmod.TrustedCredentials("john")},
    "trusted-client": {
        "options": {"secret": "shared-secret"},
        "credentials": loginmod.TrustedClientCredentials("john", "shared-secret"),
    },
}


SERVERS = {"kerberos-password": "kerberos", "pam": "pam", "radius": "radius"}


@pytest.mark.parametrize(
    ("module", "server"), [(each, SERVERS.get(each)) for each in [*BUILT_IN, ScriptedModule]]
)
def test_every_built_in_module_keeps_it(module, server, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    needs = NEEDS.get(module, {})
    if server:
        options = request.getfixturevalue(server).entry()["options"]
        needs = {"options": options, "credentials": typed(password=PASSWORD)}
    assert check_module(module, **needs) is None


leases = set()


class Sound(loginmod.LoginModule):
    accepts = (loginmod.PasswordCredentials,)

    def login(self):
        self.given = self.password_credentials()
        if self.given.password != "hunter2":
            raise loginmod.BadCredentialsError
        self.shared_state.publish(loginmod.Identity("john"))
        return True

    def commit(self):
        if self.login_passed:
            leases.add(self.login_id)
            self.subject.principals.add("lease")
        return self.login_passed

    def abort(self):
        leases.discard(self.login_id)
        return self.login_passed

    def logout(self):
        leases.discard(self.login_id)
        self.subject.principals.discard("lease")
        return True


def also(phase, action):
    def method(self):
        action(self)
        return getattr(Sound, phase)(self)

    return {phase: method}


def trusting(self):
    self.shared_state.publish(loginmod.Identity("john"))
    return True


def check(members, **more):
    leases.clear()
    module = type("Module", (Sound,), members)
    check_module(module, credentials=typed(password="hunter2"), state=lambda: leases, **more)


def test_a_sound_module_passes():
    check({})
    assert not leases


@pytest.mark.parametrize(
    ("members", "fault"),
    [
        (also("abort", lambda self: self.given), r"abort without login: abort\(\) raised"),
        (
            also("commit", lambda self: leases.add(object())),
            "commit without login: it left its own",
        ),
        (also("login", lambda self: leases.add(object())), "a neighbour fails in login: it left"),
        (also("commit", lambda self: leases.add(object())), "a neighbour fails in commit: it left"),
        (also("commit", lambda self: leases.add(object())), "abort after commit: it left its own"),
        (also("logout", lambda self: self.given), r"logout from a new context: logout\(\) raised"),
        (also("commit", lambda self: self.subject.principals.add("more")), "left principals on"),
        (also("commit", lambda self: leases.add(object())), r"logout\(\) left its own state"),
        ({"__repr__": lambda self: getattr(self, "given", typed()).password}, "appears in a repr"),
        (also("login", lambda self: loginmod.explain(self.credentials.password)), "in the trace"),
        (
            also("login", lambda self: logging.getLogger("a").debug(self.credentials.password)),
            "the log",
        ),
        ({"login": lambda self: True}, "published no user"),
        ({"login": trusting}, r"a wrong password: login\(\) verified a user"),
        ({"login": raises(loginmod.AccessDeniedError("closed"))}, "(?s)it must pass.*closed"),
    ],
)
def test_each_kind_of_fault_is_caught(members, fault):
    with pytest.raises(ContractError, match=fault) as caught:
        check(members)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "phase", "fault"),
    [
        ("custom-membership", "abort", "abort after commit: it left the directory changed"),
        ("identity-registering", "abort", "abort after commit: it left the store changed"),
        ("identity-registering", "logout", "left a record in the store"),
    ],
)
def test_the_directory_and_the_store_are_watched(monkeypatch, name, phase, fault):
    monkeypatch.setattr(f"{BUILT_IN[name].replace(':', '.')}.{phase}", lambda self: True)
    with pytest.raises(ContractError, match=fault):
        check_module(name)


@pytest.mark.parametrize("phase", ["login", "commit", "abort", "logout"])
def test_a_phase_that_returns_no_bool_is_caught(phase):
    forgetful = type("Forgetful", (Helper,), {"login": lambda self: True, phase: lambda self: None})
    with pytest.raises(ContractError, match=rf"{phase}\(\) must return True or False"):
        check_module(forgetful)


class SilentOnWrongPasswords(loginmod.LoginModule):
    def login(self):
        if not self.credentials.password.startswith("not-"):
            self.shared_state.publish(loginmod.Identity("john"))
            return True


def test_a_missing_return_on_the_refusing_path_is_caught():
    with pytest.raises(ContractError, match=r"a wrong password: login\(\) must return"):
        check_module(SilentOnWrongPasswords)


class KeepsALock(Helper):
    def login(self):
        self.lock = threading.Lock()
        return True


class RemakesItsLock(Helper):
    def __init__(self):
        self.lock = threading.Lock()

    def login(self):
        with self.lock:
            return True


def test_what_would_not_survive_a_pause_is_reported():
    with pytest.raises(ContractError, match=r"a pause after it: KeepsALock\.lock did not survive"):
        check_module(KeepsALock)
    check_module(RemakesItsLock)


class ForgetsItsCode(Helper):
    sent = []

    def login(self):
        self.sent.append(code := str(len(self.sent)))
        if self.challenge("Check your mail", code=loginmod.CodeCallback())["code"] != code:
            raise loginmod.BadCredentialsError(reason="not the code that was sent")
        return True


def test_a_module_that_asks_is_paused_at_its_own_question(tmp_path):
    mail = tmp_path / "mail"
    check_module(MailedCode, {"file": mail}, callback_handler=lambda _: noted(mail)[-1])
    with pytest.raises(ContractError, match=r"a pause before it: login\(\) raised: not the code"):
        check_module(ForgetsItsCode, callback_handler=lambda _: ForgetsItsCode.sent[-1])


class AsksInBothHooks(Helper):
    def login(self):
        return True

    def before_commit(self):
        self.challenge("First", agree=loginmod.ConfirmationCallback("I agree"))

    def before_success(self):
        self.challenge("Second", sure=loginmod.ConfirmationCallback("I am sure"))


def test_a_module_may_ask_in_a_late_hook():
    check_module(AsksInBothHooks, callback_handler=lambda _: "yes")


def helper(login, **members):
    return type("Careless", (Helper,), {"login": login, **members})


def pin(field):
    return lambda self: self.challenge("Your PIN", pin=field)["pin"]


def grants_anyway(self):
    self.shared_state.identity = self.verified_identity().adding(roles=["admins"])
    return True


def counts_tries(self):
    self.tries = itertools.count()


class Audit(loginmod.LoginModule):
    def login(self):
        return True


class TakesTheNameOnTrust(loginmod.LoginModule):
    def login(self):
        self.shared_state.publish(loginmod.Identity(self.credentials.username))
        return True


class DefaultsToEmpty(loginmod.LoginModule):
    def login(self):
        given = self.password_credentials()
        if {"john": "secret"}.get(given.username, "") != given.password:
            raise loginmod.BadCredentialsError
        self.shared_state.publish(loginmod.Identity(given.username))
        return True


@dataclasses.dataclass(frozen=True)
class Key(loginmod.Credentials):
    api_token: str


class ForgetsToRaise(loginmod.LoginModule):
    def login(self):
        loginmod.explain(f"checking {self.credentials}")
        if self.credentials.api_token != "the-right-key":
            loginmod.BadCredentialsError()
        self.shared_state.publish(loginmod.Identity("john"))
        return True


SECRET, CLEAR = pin(loginmod.PasswordCallback("PIN")), pin(loginmod.Callback("PIN"))
AGREES = pin(loginmod.ConfirmationCallback("I agree"))
CARELESS = {
    "forgets that it is a helper": (Audit, {"before": ["password"]}, "proves_identity = False"),
    "and has other credentials": (
        Audit,
        {"before": ["trusted"], "credentials": loginmod.TrustedCredentials("john")},
        "proves_identity = False",
    ),
    "checks no password": (TakesTheNameOnTrust, {}, r"optional: login\(\) verified a user"),
    "defaults to an empty password": (DefaultsToEmpty, {"credentials": typed()}, "an unknown user"),
    "forgets to raise": (ForgetsToRaise, {"credentials": Key("the-right-key")}, "a wrong secret"),
    "shows its key": (ForgetsToRaise, {"credentials": Key("the-right-key")}, "in the trace"),
    "forgets login_passed": (
        helper(lambda self: True, commit=grants_anyway),
        {},
        r"commit\(\) changed the identity",
    ),
    "counts with an iterator": (
        helper(lambda self: next(self.tries) < 3, __init__=counts_tries),
        {},
        r"Careless\.tries is an iterator",
    ),
    "checks only the length": (
        helper(lambda self: len(SECRET(self)) == 4),
        {},
        r"a wrong answer to 'PIN': login\(\) passed",
    ),
    "takes a part for the whole": (
        helper(lambda self: SECRET(self) in "4711"),
        {},
        r"an empty answer to 'PIN': login\(\) passed",
    ),
    "asks in clear": (helper(lambda self: CLEAR(self) == "4711"), {}, "returned False, which let"),
    "returns the tick": (
        helper(lambda self: bool(AGREES(self))),
        {"callback_handler": lambda _: "yes"},
        "returned False, which let",
    ),
    "lets Basic through": (
        helper(lambda self: not self.can_challenge or SECRET(self) == "4711"),
        {},
        r"nobody to ask: login\(\) passed",
    ),
    "compares a code that may be missing": (
        helper(lambda self: self.credentials.code == "4711"),
        {"credentials": typed(code="4711")},
        r"nobody to ask: login\(\) returned False",
    ),
}


@pytest.mark.parametrize("case", CARELESS)
def test_a_careless_module_is_reported(case):
    cls, more, fault = CARELESS[case]
    with pytest.raises(ContractError, match=fault):
        check_module(cls, **{"callback_handler": lambda _: "4711"} | more)


def test_a_question_that_is_no_proof_may_take_any_answer():
    check_module(helper(lambda self: CLEAR(self) is not None), callback_handler=lambda _: "Jo")


def test_what_one_scenario_leaves_under_its_login_id_does_not_confuse_the_next():
    open_logins = set()

    class NeverAborts(loginmod.LoginModule):
        proves_identity = False

        def login(self):
            return True

        def commit(self):
            if self.login_passed:
                open_logins.add(self.login_id)
            return self.login_passed

        def logout(self):
            open_logins.discard(self.login_id)
            return True

    with pytest.raises(ContractError) as caught:
        check_module(NeverAborts, state=lambda: open_logins)
    assert "abort after commit: it left its own state changed" in str(caught.value)
    assert "logout()" not in str(caught.value)
