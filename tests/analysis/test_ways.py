"""The analysis, against really running the engine."""

import itertools
import random

import pytest

import loginmod
from loginmod.analysis.ways import TooManyWaysError, analyse
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.engine.flags import Flag
from tests.support import Stack, module, outcome, typed

KINDS = loginmod.PasswordCredentials, loginmod.TrustedCredentials
#: The positions of the modules that the user of the running test can satisfy.
able = set()


def declared(generator, position):
    """A module that does just what it declares."""

    def login(self):
        known = self.shared_state.keys() | ({"identity"} if self.shared_state.identity else set())
        if position not in able or not known >= set(self.needs):
            raise loginmod.AccessDeniedError
        if self.proves_identity:
            self.shared_state.publish(loginmod.Identity("john"))
        self.shared_state |= dict.fromkeys(self.provides)
        return True

    return module(
        login,
        proves_identity=generator.random() < 0.6,
        accepts=generator.choice([KINDS[:1], KINDS[1:], (loginmod.Credentials,)]),
        needs=generator.choice([(), (), (), ["identity"], ["a"], ["b"]]),
        provides=generator.choice([(), ["a"], ["b"]]),
    )


def smallest_that_pass(positions, attempt):
    subsets = (
        set(each)
        for n in range(len(positions) + 1)
        for each in itertools.combinations(positions, n)
    )
    passing = [subset for subset in subsets if attempt(subset)]
    return sorted(sorted(each) for each in passing if not any(other < each for other in passing))


def test_custom_modules():
    generator, with_ways = random.Random(7), 0
    for _ in range(400):
        size = generator.randint(1, 6)
        stack = Stack(
            *((generator.choice(list(Flag)), declared(generator, n)) for n in range(size))
        )
        credentials = generator.choice([typed(), loginmod.TrustedCredentials("john")])

        def attempt(subset, stack=stack, credentials=credentials):
            able.clear()
            able.update(subset)
            return outcome(loginmod.LoginContext(stack, "main", credentials).login) == "ok"

        ways = analyse(stack._domain("main"), type(credentials)).ways
        assert list(map(sorted, ways)) == smallest_that_pass(range(size), attempt)
        with_ways += bool(ways)
    assert with_ways > 100


def test_built_in_modules(load):
    generator, with_ways = random.Random(8), 0
    verifiers = [
        "password",
        "shared-state",
        "identity-registering",
        "trusted",
        "sso-delegate",
        "stacking",
    ]
    helpers = ["init-shared-state", "custom-membership", {"module": "sso-delegate"}]
    for _ in range(250):
        modules, directories = [], {}
        for n in range(generator.randint(1, 5)):
            if (name := generator.choice(verifiers + helpers)) in verifiers:
                directories[str(n)] = {"type": "loginmod.testing:MemoryDirectory"}
                more = {"stacking": {"password_stacking": True}, "sso-delegate": {"enabled": True}}
                options = {"directory": str(n)} | more.get(name, {})
                name = {"module": name.replace("stacking", "password"), "options": options}
            entry = name if isinstance(name, dict) else {"module": name}
            modules.append(entry | {"flag": generator.choice(list(Flag)).value})
        security = load({"directories": directories, "domains": {"main": {"modules": modules}}})
        credentials = generator.choice([typed(), loginmod.TrustedCredentials("john")])

        def attempt(subset, security=security, credentials=credentials):
            for name in security.directory_names:
                directory = security.directory(name)
                directory._users.clear()
                if int(name) in subset:
                    directory.add("john", "secret")
            return outcome(loginmod.LoginContext(security, "main", credentials).login) == "ok"

        ways = analyse(security._domain("main"), type(credentials)).ways
        expected = smallest_that_pass(list(map(int, directories)), attempt)
        assert list(map(sorted, ways)) == expected, modules
        with_ways += bool(ways)
    assert with_ways > 50


def test_a_long_stack_is_not_enumerated():
    ways = analyse(
        Stack(*[("optional", module())] * 99, module(proves_identity=False))._domain("main"),
        KINDS[0],
    ).ways
    assert ways == [{n, 99} for n in range(99)]


def test_a_stack_with_countless_ways_is_given_up():
    entries = []
    for fact in map(str, range(30)):
        entries += [Entry("a", module(provides=[fact]), {}, Flag.OPTIONAL)] * 2
        entries.append(Entry("b", module(needs=[fact]), {}))
    with pytest.raises(TooManyWaysError):
        analyse(Domain("main", tuple(entries)), KINDS[0])
