"""What many tests share."""

import base64
import hashlib
import hmac
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import loginmod
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.engine.flags import Flag

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SINGLE = {"module": "identity-registering", "options": {"single_login": True}}


def cheap_hash(password):
    return "{SHA}" + base64.b64encode(hashlib.sha1(password.encode()).digest()).decode()


def typed(user="john", password="secret", code=None):
    return loginmod.PasswordCredentials(user, password, code)


def outcome(function, *arguments, **more):
    """The name of the `LoginError` that a call raises, or "ok"."""
    try:
        function(*arguments, **more)
    except loginmod.LoginError as error:
        return type(error).__name__
    return "ok"


def context(security, user="john", password="secret", domain="main", **more):
    return loginmod.LoginContext(security, domain, typed(user, password), **more)


def login(security, *arguments, **more):
    return context(security, *arguments, **more).login().identity


def refusal(security, *arguments, **more):
    with pytest.raises(loginmod.LoginError) as caught:
        login(security, *arguments, **more)
    return caught.value


def groups(identity):
    return sorted(map(str, identity.memberships))


def in_parallel(function, arguments):
    """Start all calls together. Returns each one's result or `LoginError`."""
    arguments = list(arguments)
    barrier = threading.Barrier(len(arguments))

    def call(argument):
        barrier.wait()
        try:
            return function(argument)
        except loginmod.LoginError as error:
            return error

    with ThreadPoolExecutor(len(arguments)) as pool:
        return list(pool.map(call, arguments))


class Stack:
    """A configuration of one domain, from classes or (flag, class) pairs."""

    def __init__(self, *modules):
        pairs = [m if isinstance(m, tuple) else ("required", m) for m in modules]
        self._only = Domain("main", tuple(Entry(c.__name__, c, {}, Flag(f)) for f, c in pairs))

    def _domain(self, name):
        return self._only


def module(login=lambda self: True, **members):
    return type("Module", (loginmod.LoginModule,), {"login": login, **members})


def raises(error):
    def method(self):
        raise error

    return method


def verifies(user, *memberships, **members):
    def login(self):
        self.shared_state.publish(loginmod.Identity(user, memberships))
        return True

    return module(login, **members)


class People(loginmod.Directory):
    """A writable directory in memory that counts password checks."""

    def __init__(self, name, options):
        super().__init__(name, options)
        self.groups = {"john": {loginmod.Membership.parse(options.get("group", "/staff"))}}
        for user, groups in options.get("users", {}).items():
            self.groups[user] = set(map(loginmod.Membership.parse, groups))
        self.checks, self.down = 0, bool(options.get("down"))
        self._lock = threading.Lock()

    def check_password(self, username, password):
        with self._lock:
            self.checks += 1
        if self.down:
            raise ConnectionRefusedError("nobody is listening")
        identity = self.find_user(username)
        if identity is None or password != self.options.get("password", "secret"):
            raise loginmod.BadCredentialsError
        return identity

    def find_user(self, username):
        if username == "disabled":
            raise loginmod.AccountDisabledError
        name = username.lower()
        return loginmod.Identity(name, self.groups[name]) if name in self.groups else None

    def add_membership(self, user_id, membership):
        added = user_id in self.groups and membership not in self.groups[user_id]
        if added:
            self.groups[user_id].add(membership)
        return added

    def remove_membership(self, user_id, membership):
        self.groups[user_id].remove(membership)
        return True


def people(**users):
    """A `directories` section of john and these users, each with a list of groups."""
    return {"people": {"type": "tests.support:People", "users": users}}


class Veto(loginmod.LoginModule):
    """Passes, and then refuses to commit."""

    proves_identity = False

    def login(self):
        return True

    def commit(self):
        raise loginmod.AccessDeniedError("vetoed")


class Logouts(loginmod.LoginModule):
    """Adds a line to a file at each logout, in whichever process it runs."""

    proves_identity = False

    def login(self):
        return True

    def logout(self):
        with open(self.options["file"], "a") as file:
            print(self.subject.identity.user_id, file=file)
        return True


def logouts(file):
    return {"module": "tests.support:Logouts", "options": {"file": str(file)}}


def enrol(security, user="john", domain="main"):
    """Enrol a second factor, and return its secret."""
    options = [entry.options for entry in security._domain(domain).all_entries()]
    enrolments = next(each.enrolments for each in options if hasattr(each, "enrolments"))
    return enrolments.enrol(loginmod.Identity(user) if isinstance(user, str) else user, "test")[0]


def code(secret, moment=None):
    """What an authenticator app shows, worked out from RFC 6238 and not by the product."""
    step = int((moment or time.time()) // 30).to_bytes(8)
    mac = hmac.digest(base64.b32decode(secret), step, "sha1")
    start = mac[-1] & 15
    return f"{(int.from_bytes(mac[start : start + 4]) & 0x7FFFFFFF) % 10**6:06}"
