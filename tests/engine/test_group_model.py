"""Random trees of groups, against a model that is written from the manual and shares no code."""

import itertools
import random

import attrs
import pytest

import loginmod
from loginmod.analysis.ways import analyse
from tests.groups import Factor, calls, calls_to, entry, player, verifier
from tests.support import typed

FLAGS = ["required"] * 4 + ["requisite", "sufficient", "optional", "optional"]
NEVER = {"outside": "192.0.2.0/24"}
CLIENT = loginmod.Client("192.0.2.1")
DIRECTORIES = {
    "has": {"type": "loginmod.testing:MemoryDirectory", "users": {"john": {}}},
    "lacks": {"type": "loginmod.testing:MemoryDirectory"},
}
IGNORED, FAILED, HELPED, PROVED = "ignored", "failed", "helped", "proved"


class Trees:
    def __init__(self, dice):
        self.dice, self.names = dice, (f"m{n}" for n in itertools.count())

    def stack(self, depth, first=None):
        members = [first] if first else []
        members += [self.member(depth) for _ in range(self.dice.randint(not first, 2))]
        return [each | {"flag": self.dice.choice(FLAGS)} for each in members]

    def member(self, depth):
        kinds = [self.verifier, self.helper, self.helper]
        kinds += [self.factors, self.either, self.group] * (depth > 0)
        skipped = {"when": NEVER} if self.dice.random() < 0.1 else {}
        return self.dice.choice(kinds)(depth - 1) | skipped

    def traits(self):
        return {"asks": self.dice.random() < 0.3, "vetoes": self.dice.random() < 0.08}

    def verifier(self, depth):
        does = self.dice.choices(["pass", "fail", "ignore", "outage"], [10, 6, 2, 1])[0]
        directory = self.dice.choice([{}, {"directory": "has"}, {"directory": "lacks"}])
        return verifier(next(self.names), does, **self.traits(), **directory)

    def helper(self, depth):
        does = self.dice.choices(["pass", "fail", "ignore"], [10, 2, 1])[0]
        return player(next(self.names), does, **self.traits())

    def factors(self, depth):
        held = (self.dice.random() < 0.6 for _ in range(self.dice.randint(1, 3)))
        return {"one_of": [entry(Factor, next(self.names), held=each) for each in held]}

    def either(self, depth):
        def way():
            if depth > 0 and self.dice.random() < 0.5:
                return {"stack": self.stack(depth - 1, self.verifier(0))}
            return self.verifier(0)

        return {"one_of": [way() for _ in range(self.dice.randint(1, 3))]}

    def group(self, depth):
        return {"stack": self.stack(depth, self.member(depth))}


def modules_in(node):
    members = node.get("stack") or node.get("one_of")
    return [each for member in members for each in modules_in(member)] if members else [node]


def names_in(node):
    return [each["options"]["name"] for each in modules_in(node)]


def proves(node):
    return any(each["options"].get("verifies") for each in modules_in(node))


@attrs.define
class Model:
    """`wrong` has the modules whose question gets a wrong answer."""

    wrong: set
    #: The modules that have passed and still count, and those of them that gave a role.
    passed: list = attrs.Factory(list)
    roles: set = attrs.Factory(set)
    has_user: bool = False
    #: What each module did: "passed", "ignored", "unasked", "unknown user" or "refused".
    did: dict = attrs.Factory(dict)
    provers: set = attrs.Factory(set)

    def run(self, stack):
        """Return the roles of the login, or None if it is refused."""
        root = {"stack": stack}
        self.provers = {n for each in modules_in(root) if proves(each) for n in names_in(each)}
        if self.listed(stack, lambda node, doomed: self.vote(node, doomed, [root])) != PROVED:
            return None
        return self.roles if self.commit(root) == PROVED else None

    def listed(self, members, vote_of):
        votes, refused = [], False
        for node in members:
            votes.append(vote := vote_of(node, refused))
            flag = node.get("flag", "required")
            refused |= vote == FAILED and flag in ("required", "requisite")
            if (vote, flag) == (FAILED, "requisite"):
                break
            if (vote, flag, refused) == (PROVED, "sufficient", False):
                break
        best = next((each for each in (PROVED, HELPED, FAILED) if each in votes), IGNORED)
        return FAILED if refused else best

    def vote(self, node, doomed, scopes):
        if "when" in node:
            self.did |= dict.fromkeys(names_in(node), "ignored")
            return IGNORED
        if "module" in node:
            return self.module(node["options"], doomed or self.is_hopeless(scopes))
        before = list(self.passed), set(self.roles), self.has_user
        if "stack" in node:
            vote = self.listed(node["stack"], lambda n, d: self.vote(n, doomed or d, scopes))
        elif proves(node):
            vote = self.either(node["one_of"], doomed, scopes, before)
        else:
            held = [each["options"] for each in node["one_of"] if each["options"]["held"]]
            can_ask = held and self.has_user
            vote = self.module(held[0] | {"asks": True}, doomed) if can_ask else FAILED
        if vote == FAILED:
            self.restore(before)
        self.did = (
            dict.fromkeys(names_in(node) * (vote == FAILED or "one_of" in node), "") | self.did
        )
        return vote

    def restore(self, before):
        self.passed, self.roles, self.has_user = list(before[0]), set(before[1]), before[2]

    def is_hopeless(self, scopes):
        """True if the stack, or a member of a `one_of`, has nobody left who could verify."""
        for scope in scopes:
            own = self.provers & set(names_in(scope))
            if not any(name in self.passed or name not in self.did for name in own):
                return True
        return False

    def module(self, options, doomed):
        name, does = options["name"], options.get("does", "pass")
        if options.get("asks") and doomed:
            self.did[name] = "unasked"
        elif does == "fail" or (options.get("asks") and (name in self.wrong or does == "ignore")):
            self.did[name] = "refused" if options.get("directory") == "has" else "unknown user"
        else:
            self.did[name] = {"pass": "passed", "ignore": "ignored", "outage": "refused"}[does]
        if self.did[name] != "passed":
            return IGNORED if self.did[name] == "ignored" else FAILED
        self.passed.append(name)
        self.has_user |= name in self.provers
        self.roles |= {name} if self.has_user else set()
        return PROVED if name in self.provers else HELPED

    def either(self, members, doomed, scopes, before):
        handed_on = IGNORED
        for node in members:
            if (vote := self.vote(node, doomed, [*scopes, node])) == PROVED:
                return vote
            did = {self.did.get(name) for name in self.provers & set(names_in(node))}
            others = {self.did.get(name) for name in set(names_in(node)) - self.provers}
            if did & {"passed", "refused"}:
                return FAILED
            if "unknown user" in did:
                handed_on = FAILED
            elif vote == FAILED and "unknown user" in others:
                raise UndecidedError
            self.did = dict.fromkeys(names_in(node), "") | self.did
            self.restore(before)
        return handed_on

    def commit(self, node):
        if "module" in node:
            name = node["options"]["name"]
            if name not in self.passed:
                return IGNORED
            vote = FAILED if node["options"].get("vetoes") else PROVED if proves(node) else HELPED
        else:
            vote = self.listed(node.get("stack") or node["one_of"], lambda n, _: self.commit(n))
        if vote == FAILED:
            self.roles -= set(names_in(node))
            self.passed = [name for name in self.passed if name not in names_in(node)]
        return vote


class UndecidedError(Exception):
    """A helper failed in a member whose verifier said nothing. It depends on which failed first."""


def on_the_spot(manager, wrong):
    def answer(field):
        return "wrong" if field.prompt in wrong else "right"

    return manager.login(typed(), CLIENT, callback_handler=answer)


def with_pauses(manager, wrong):
    """Give each wrong answer once. One that is asked again is then put right, and taken out."""
    try:
        return manager.login(typed(), CLIENT, resumable=True)
    except loginmod.InputRequiredError as error:
        asked = error
    while True:
        if isinstance(asked, loginmod.WrongAnswerError):
            if asked.title not in wrong:
                raise asked
            wrong.remove(asked.title)
        try:
            word = "wrong" if asked.title in wrong else "right"
            return manager.resume(asked.ticket, {"word": word})
        except loginmod.InputRequiredError as error:
            asked = error


def check_calls(root, model, roles):
    for name in names_in(root):
        got = calls_to(name)
        if roles is not None and name in model.passed:
            assert "abort" not in got
            assert got[-2:] == ["after_success", "logout"]
        else:
            assert "after_success" not in got
        if "abort" in got or (roles is None and "login" in got):
            assert got.index("abort") == len(got) - 1, "it is aborted once, and gets nothing more"


@pytest.mark.parametrize("seed", range(4))
def test_random_trees_are_decided_as_the_model_says(seed, manage, clock):
    dice, seen = random.Random(seed), {"admitted": 0, "refused": 0, "put right": 0}
    for _ in range(120):
        trees = Trees(dice)
        stack = trees.stack(3, trees.either(2) if dice.random() < 0.5 else trees.verifier(0))
        root, off = {"stack": stack}, [{"check": "brute-force", "enabled": False}]
        manager = manage(*stack, directories=DIRECTORIES, checks=off)
        mistakes = {name for name in names_in(root) if dice.random() < 0.15}
        for entry_point in (on_the_spot, with_pauses):
            calls.clear()
            wrong, session, is_waiting = set(mistakes), None, False
            try:
                session = entry_point(manager, wrong)
                manager.logout(session)
            except loginmod.LoginError:
                is_waiting = bool(manager._realm.store.keys(manager._realm.pauses.kind))
                clock(301)
                manager.end_expired()
            model = Model(wrong)
            try:
                roles = model.run(stack)
            except UndecidedError:
                continue
            assert (session and session.identity.roles) == roles, (stack, mistakes, entry_point)
            seen["refused" if roles is None else "admitted"] += 1
            if wrong != mistakes:
                seen["put right"] += 1
            elif not is_waiting:
                check_calls(root, model, roles)
            if roles is not None and not any(
                each["options"].get("vetoes") for each in modules_in(root)
            ):
                check_ways(manager, root, model)
    assert min(seen.values()) > 2, seen


def check_ways(manager, root, model):
    """`check` must know a way in that needs no more than this login passed."""
    ways = analyse(manager.security._domain("main"), loginmod.PasswordCredentials).ways
    # It assumes that a module which is ignored has passed.
    ignoring = [each["options"].get("does") == "ignore" for each in modules_in(root)]
    passed = {n for n, name in enumerate(names_in(root)) if name in model.passed or ignoring[n]}
    assert any({n for n in way if n >= 0} <= passed for way in ways), root
