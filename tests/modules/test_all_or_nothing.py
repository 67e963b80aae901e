"""A failure is injected at every call of random stacks of the built-in modules."""

import copy
import itertools
import random

import attrs
import pytest

import loginmod
from loginmod.contracts.store import digest
from loginmod.engine.domain import Domain
from tests.support import Stack, cheap_hash

CHOICES = [
    {"module": "password"},
    {"module": "password", "options": {"directory": "other", "password_stacking": True}},
    {"module": "init-shared-state"},
    {"module": "shared-state"},
    {"module": "trusted"},
    {"module": "sso-delegate", "options": {"enabled": False}},
    {"module": "sso-delegate", "options": {"delegate": "custom-membership", "group_id": "/sso"}},
    {"module": "custom-membership"},
    {"module": "custom-membership", "options": {"group_id": "/staff"}},
    {"module": "identity-registering"},
    {"module": "identity-registering", "options": {"single_login": True}},
    {"module": "role-mapping", "options": {"mapping": {"staff": "crew"}, "replace": True}},
]
FLAGS = ["required", "required", "requisite", "sufficient", "optional"]


def sabotaged(domain, position, phase, error, after):
    """The domain with one call raising, before or after the module has done its work."""
    entry = domain.entries[position]

    def method(self):
        if after:
            getattr(entry.module, phase)(self)
        raise error

    entries = list(domain.entries)
    entries[position] = attrs.evolve(entry, module=type("Broken", (entry.module,), {phase: method}))
    stack = Stack()
    stack._only = Domain(domain.name, tuple(entries))
    return stack


@pytest.mark.parametrize("seed", range(60))
def test_a_failed_login_leaves_nothing_behind(stack, seed):
    rng = random.Random(seed)
    modules = [rng.choice(CHOICES) | {"flag": rng.choice(FLAGS)} for _ in range(rng.randint(1, 5))]
    first = rng.choice(["password", "trusted"])
    modules.insert(rng.choice([0, 0, 0, 1]), {"module": first})
    directories = {
        "local": {"type": "sql", "url": "sqlite://", "upgrade_hashes": False},
        "other": {"type": "tests.support:People", "group": "/other"},
    }
    security = stack(*modules, directories=directories)
    users, registry = security.directory("local").users, security.registry("main")
    users.add("john", None, [loginmod.Membership.parse("/staff")])
    users.replace_hash("john", "", cheap_hash("secret"))
    if seed % 3 == 0:
        registry.register(loginmod.Identity("john", roles=["earlier"]), "earlier", 60)
    credentials = loginmod.PasswordCredentials("john", "secret")
    credentials = credentials if first == "password" else loginmod.TrustedCredentials("john")

    def world(subject):
        registered = security.store.read("identity", digest("main", "john"))
        return copy.deepcopy(subject), users.all(), registered

    refusals = 0
    errors = [loginmod.LoginError(), RuntimeError(), KeyboardInterrupt()]
    calls = itertools.product(range(len(modules)), ["login", "commit"], errors, [False, True])
    for call in calls:
        subject = loginmod.Subject(principals={"old"})
        before = world(subject)
        broken = sabotaged(security._domain("main"), *call)
        context = loginmod.LoginContext(broken, "main", credentials, subject=subject)
        try:
            context.login()
        except (loginmod.LoginError, KeyboardInterrupt):
            refusals += 1
            assert world(subject) == before, call
        else:
            context.logout()
            assert subject == before[0], call
            users.revoke("john", *(users.get("john").memberships - before[1][0].memberships))
    assert refusals
