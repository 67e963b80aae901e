"""What many tests share."""

import base64
import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import loginmod
from loginmod.core.domain import Domain, Entry
from loginmod.core.flags import Flag

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"


def cheap_hash(password):
    return "{SHA}" + base64.b64encode(hashlib.sha1(password.encode()).digest()).decode()


def context(security, user="john", password="secret", domain="main", **more):
    credentials = loginmod.PasswordCredentials(user, password)
    return loginmod.LoginContext(security, domain, credentials, **more)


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
        self._domain = Domain("main", tuple(Entry(c.__name__, c, {}, Flag(f)) for f, c in pairs))

    def domain(self, name):
        return self._domain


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
        self.checks = 0

    def check_password(self, username, password):
        self.checks += 1
        if self.options.get("down"):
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


class Veto(loginmod.LoginModule):
    """Passes, and then refuses to commit."""

    proves_identity = False

    def login(self):
        return True

    def commit(self):
        raise loginmod.AccessDeniedError("vetoed")
