"""The ways to log in through a stack, computed from the flags and what each module declares."""

import enum
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

import attrs

from loginmod.contracts.credentials import Credentials
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.engine.flags import RULES
from loginmod.engine.tree import Slot
from loginmod.model.edition import Edition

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


class _Result(enum.IntEnum):
    """How an entry can end. A list that goes on has the highest result of its members so far."""

    IGNORED = enum.auto()
    FAILED = enum.auto()
    HELPED = enum.auto()
    PROVED = enum.auto()


class _State(NamedTuple):
    result: _Result
    #: What has been provided so far, as far as a later module needs it.
    facts: frozenset[str]


#: Each state that can be reached, and the ways that lead to it.
_Ends = dict[_State, list[Way]]


@attrs.define
class Analysis:
    #: The minimal ways to log in: no way in the list is a subset of another.
    ways: list[Way] = attrs.Factory(list)
    #: The positions of the modules that run in at least one login that may still succeed.
    reached: set[int] = attrs.Factory(set)
    #: The entries that can end their list early by passing.
    stops: set[Slot] = attrs.Factory(set)


def behaviour(
    slot: Slot, kind: type[Credentials], facts: frozenset[str], edition: Edition
) -> Literal["ignored", "fails", "passes", "checks"]:
    """Return what a module does, given the facts that earlier modules have provided."""
    traits = slot.entry.traits
    accepts = issubclass(kind, traits.accepts)
    if not slot.runs_for(kind) or not (traits.accepts or traits.proves_identity or traits.provides):
        return "ignored"
    if traits.adopts and "identity" in facts:
        return "passes"
    unmet = traits.needs - facts
    if unmet and edition.enforces_needs:
        if unmet - slot.waived_needs(kind):
            return "fails"
        unmet = frozenset() if accepts else unmet
    if (traits.adopts and not accepts) or unmet:
        return "fails" if accepts or traits.insists else "ignored"
    return "passes" if is_routine_helper(slot.entry) else "checks"


def is_routine_helper(entry: Entry) -> bool:
    traits = entry.traits
    return not traits.proves_identity and bool(traits.provides) and traits.provides <= ROUTINE_WORK


def provided_by(entry: Entry) -> frozenset[str]:
    return entry.traits.provides | ({"identity"} if entry.traits.proves_identity else set())


def analyse(domain: Domain, kind: type[Credentials]) -> Analysis:
    """Find the ways to log in with this kind of credentials, in one pass over the stack.

    Partial logins are merged when the remaining modules cannot tell them apart.
    """
    search = _Search(domain, kind)
    ends = search.ends_of(domain.root, frozenset()) if domain.accepts(kind) else {}
    passing = (ways for state, ways in ends.items() if state.result is _Result.PROVED)
    search.found.ways = sorted(_shortest(way for ways in passing for way in ways), key=_places)
    return search.found


class _Search:
    def __init__(self, domain: Domain, kind: type[Credentials]) -> None:
        self._domain, self._kind, self.found = domain, kind, Analysis()
        self._known: dict[tuple[Slot, frozenset[str]], _Ends] = {}

    def ends_of(self, slot: Slot, facts: frozenset[str]) -> _Ends:
        """Return how an entry can end, if it starts with these facts."""
        if (slot, facts) not in self._known:
            if len(self._known) > MAX_STATES * len(self._domain.entries):
                raise TooManyWaysError
            rule = self._one_of if slot.is_one_of else self._list if slot.members else self._module
            ends = rule(slot, facts)
            if slot.content.condition and set(ends) != {_State(_Result.IGNORED, facts)}:
                ends[_State(_Result.IGNORED, facts)].append(self._skipping(slot, facts))
            self._known[slot, facts] = _merged(ends)
        return self._known[slot, facts]

    def _behaviour(self, slot: Slot, facts: frozenset[str]) -> str:
        return behaviour(slot, self._kind, facts, self._domain.edition)

    def _skipping(self, slot: Slot, facts: frozenset[str]) -> Way:
        """Return the marks for the checks that are skipped when a condition does not hold."""
        marks = set()
        for module in slot.modules:
            if self._behaviour(module, facts) == "checks":
                marks.add(skipping(module.position))
            facts |= provided_by(module.entry)
        return frozenset(marks)

    def _module(self, slot: Slot, facts: frozenset[str]) -> _Ends:
        ends: _Ends = defaultdict(list)
        if (outcome := self._behaviour(slot, facts)) == "ignored":
            ends[_State(_Result.IGNORED, facts)].append(Way())
            return ends
        self.found.reached.add(slot.position)
        if outcome != "passes":
            ends[_State(_Result.FAILED, facts)].append(Way())
        if outcome != "fails":
            result = _Result.PROVED if slot.entry.traits.proves_identity else _Result.HELPED
            way = Way([slot.position] if outcome == "checks" else [])
            ends[_State(result, facts | provided_by(slot.entry))].append(way)
        return ends

    def _list(self, group: Slot, start: frozenset[str]) -> _Ends:
        ends: _Ends = defaultdict(list)
        states = {_State(_Result.IGNORED, start): [Way()]}
        for member in group.members:
            rule, wanted = RULES[member.flag], self._wanted_after(member)
            following: _Ends = defaultdict(list)
            for so_far, ways in states.items():
                for (result, facts), more in self.ends_of(member, so_far.facts).items():
                    if result is _Result.FAILED and rule.failure_refuses:
                        ends[_State(result, start)].append(Way())
                        continue
                    is_stop = result is _Result.PROVED and rule.pass_stops
                    if is_stop:
                        self.found.stops.add(member)
                    # For a whole stack, it only matters whether somebody has proved identity.
                    counts = group.parent or result is _Result.PROVED
                    state = _State(
                        max(so_far.result, result) if counts else so_far.result, facts & wanted
                    )
                    (ends if is_stop else following)[state] += _joined(ways, more)
            states, ends = _merged(following), _merged(ends)
        for state, ways in states.items():
            # A group that fails leaves nothing behind.
            ends[state._replace(facts=start) if state.result is _Result.FAILED else state] += ways
        return ends

    def _one_of(self, group: Slot, start: frozenset[str]) -> _Ends:
        ends: _Ends = defaultdict(list)
        all_ignored = [Way()]
        for member in group.members:
            provers = (slot for slot in member.modules if slot.entry.traits.proves_identity)
            if not (group.factor_group or any(slot.runs_for(self._kind) for slot in provers)):
                continue
            own, ignored = self.ends_of(member, start), []
            for state, ways in own.items():
                if state.result is _Result.IGNORED:
                    ignored += ways
                elif group.factor_group or state.result is not _Result.HELPED:
                    ends[state] += ways
            all_ignored = _shortest(_joined(all_ignored, ignored))
            if all(state.result is _Result.PROVED for state in own):
                break
        if all_ignored:
            ends[_State(_Result.IGNORED, start)] += all_ignored
        return ends

    def _wanted_after(self, slot: Slot) -> frozenset[str]:
        later = self._domain.entries[slot.position + len(slot.modules) :]
        return frozenset(["identity"]).union(*(entry.traits.needs for entry in later))


def _joined(ways: list[Way], more: list[Way]) -> list[Way]:
    if len(ways) * len(more) > MAX_STATES:
        raise TooManyWaysError
    return [way | other for way in ways for other in more]


def _merged(ends: _Ends) -> _Ends:
    merged = defaultdict(list, {state: _shortest(ways) for state, ways in ends.items()})
    if sum(map(len, merged.values())) > MAX_STATES:
        raise TooManyWaysError
    return merged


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
