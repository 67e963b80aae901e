"""The ways to log in through a stack, computed from the flags and what each module declares."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

import attrs

from loginmod.contracts.credentials import Credentials
from loginmod.engine.domain import Domain, Entry
from loginmod.engine.flags import RULES

#: The most partial logins tracked at any one module. Those that later modules cannot tell apart
#: count as one.
MAX_STATES = 1000
#: A helper module that provides only these does routine work, and checks nothing about the user.
ROUTINE_WORK = frozenset(["roles", "registration", "shared-password"])

#: The positions of the modules that a user must satisfy. A way that is open only while a module's
#: condition does not hold has `skipping` of that module's position too.
Way = frozenset[int]


def skipping(position: int) -> int:
    """Return the negative number that stands for a position. It also converts that number back."""
    return -1 - position


class TooManyWaysError(Exception):
    pass


class _State(NamedTuple):
    """The state of a login that no module has refused so far."""

    facts: frozenset[str]
    passed: bool


@attrs.define
class Analysis:
    #: The minimal ways to log in: no way in the list is a subset of another.
    ways: list[Way] = attrs.Factory(list)
    #: The positions of the modules that run in at least one login that may still succeed.
    reached: set[int] = attrs.Factory(set)
    #: The positions of the modules that can end the stack early by passing.
    stops: set[int] = attrs.Factory(set)


def behaviour(
    entry: Entry, kind: type[Credentials], facts: frozenset[str]
) -> Literal["ignored", "fails", "passes", "checks"]:
    """Return what a module does, given the facts that earlier modules have provided."""
    traits = entry.traits
    accepts = issubclass(kind, traits.accepts)
    if not entry.runs_for(kind) or not (
        traits.accepts or traits.proves_identity or traits.provides
    ):
        return "ignored"
    if traits.adopts and "identity" in facts:
        return "passes"
    if (traits.adopts and not accepts) or not traits.needs <= facts:
        return "fails" if accepts or traits.insists else "ignored"
    return "passes" if is_routine_helper(entry) else "checks"


def is_routine_helper(entry: Entry) -> bool:
    traits = entry.traits
    return not traits.proves_identity and bool(traits.provides) and traits.provides <= ROUTINE_WORK


def provided_by(entry: Entry) -> frozenset[str]:
    return entry.traits.provides | ({"identity"} if entry.traits.proves_identity else set())


def analyse(domain: Domain, kind: type[Credentials]) -> Analysis:
    """Find the ways to log in with this kind of credentials, in one pass over the stack.

    Partial logins are merged when the remaining modules cannot tell them apart.
    """
    result, entries = Analysis(), domain.entries
    states = {_State(frozenset(), False): [Way()]} if domain.accepts(kind) else {}
    for position, entry in enumerate(entries):
        rule, proves_identity = RULES[entry.flag], entry.traits.proves_identity
        later_needs = (later.traits.needs for later in entries[position + 1 :])
        wanted = frozenset(["identity"]).union(*later_needs)
        following: dict[_State, list[Way]] = defaultdict(list)
        for (facts, passed), ways in states.items():
            outcome = behaviour(entry, kind, facts)
            if outcome != "ignored":
                result.reached.add(position)
            if outcome != "ignored" and entry.condition:
                mark = {skipping(position)} if outcome == "checks" else set()
                following[_State(facts & wanted, passed)] += [way | mark for way in ways]
            if outcome == "ignored" or (outcome != "passes" and not rule.failure_refuses):
                following[_State(facts & wanted, passed)] += ways
            if outcome in ("passes", "checks"):
                longer = [way | {position} for way in ways] if outcome == "checks" else ways
                if proves_identity and rule.pass_stops:
                    result.stops.add(position)
                    result.ways += longer
                else:
                    new_facts = (facts | provided_by(entry)) & wanted
                    following[_State(new_facts, passed or proves_identity)] += longer
        states = {state: _shortest(ways) for state, ways in following.items()}
        if max(sum(map(len, states.values())), len(result.ways)) > MAX_STATES:
            raise TooManyWaysError
        result.ways = _shortest(result.ways)
    ends = (way for state, ways in states.items() if state.passed for way in ways)
    result.ways = sorted(_shortest([*result.ways, *ends]), key=_places)
    return result


def in_order(way: Way) -> list[int]:
    return sorted(way, key=lambda number: max(number, skipping(number)))


def _places(way: Way) -> list[tuple[int, bool]]:
    """Sort the ways as the stack is ordered. One that needs a module comes before one without."""
    return [(max(number, skipping(number)), number < 0) for number in in_order(way)]


def _shortest(ways: Iterable[Way]) -> list[Way]:
    kept: list[Way] = []
    for way in sorted(set(ways), key=len):
        if not any(map(way.issuperset, kept)):
            kept.append(way)
    return kept
