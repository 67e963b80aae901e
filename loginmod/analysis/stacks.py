"""Checks for mistakes in one domain's stack of modules."""

import itertools
from collections.abc import Callable, Iterator, Sequence

from loginmod.analysis.findings import Finding, finding, rated
from loginmod.analysis.ways import (
    TooManyWaysError,
    Way,
    analyse,
    behaviour,
    in_order,
    is_routine_helper,
    provided_by,
    skipping,
)
from loginmod.contracts.credentials import AnonymousCredentials, Credentials, PasswordCredentials
from loginmod.contracts.second_factor import SecondFactor
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.engine.tree import Slot
from loginmod.formats.node import Node

Kind = type[Credentials]

_PROVIDERS = {"identity": "a module that verifies the user", "shared-password": "init-shared-state"}


def label(entry: Entry) -> str:
    """Return the module's name as reports show it, such as `password (local)`."""
    if entry.directory and entry.traits.proves_identity:
        return f"{entry.acting.name} ({entry.directory.name})"
    return entry.acting.name + (" (if enrolled)" if entry.allows_unenrolled else "")


def _label_of(slot: Slot) -> str:
    return f"the group {slot.name}" if slot.members else label(slot.entry)


class StackCheck:
    """Checks one stack. `place` returns the YAML node of the domain or of one of its entries."""

    def __init__(self, domain: Domain, place: Callable[[object], Node]) -> None:
        self._domain, self._entries, self._place = domain, domain.entries, place
        self._slots = domain.root.modules
        named: list[Kind] = [PasswordCredentials]
        named += [kind for entry in domain.entries for kind in entry.traits.accepts]
        real = (kind for kind in dict.fromkeys(named) if issubclass(kind, Credentials))
        kinds = [kind for kind in real if domain.accepts(kind)]
        try:
            self._analyses = {kind: analyse(domain, kind) for kind in kinds}
            self._too_many = False
        except TooManyWaysError:
            self._analyses, self._too_many = {}, True
        # The kinds of credentials that the stack is meant for. identity-registering also accepts a
        # password, but that does not mean that an SSO stack is meant for password logins.
        self._meant = [kind for kind in kinds if self._is_meant(kind)] or kinds

    def ways(self) -> dict[str, list[str]]:
        """Return the ways to log in, for each kind of credentials that the stack accepts."""
        return {
            kind.kind: list(map(self._described, found.ways))
            for kind, found in self._analyses.items()
        }

    def modules_on_ways(self) -> dict[tuple[str, str], tuple[list[Slot], list[Slot]]]:
        """Return the modules that each of `ways` needs, and those that a condition skips on it."""
        return {
            (kind.kind, self._described(way)): (
                [self._slots[number] for number in way if number >= 0],
                [self._slots[skipping(number)] for number in way if number < 0],
            )
            for kind, found in self._analyses.items()
            for way in found.ways
        }

    def _described(self, way: Way) -> str:
        needed, skipped = [], []
        for number in in_order(way):
            slot = self._slots[max(number, skipping(number))]
            if number < 0:
                skipped.append(f"; {slot.entry.acting.name} is skipped unless {slot.condition}")
            else:
                when = f" when {slot.condition}" if slot.condition else ""
                needed.append(label(slot.entry) + when)
        return " + ".join(needed) + "".join(skipped)

    @property
    def has_second_factor(self) -> bool:
        return any(entry.is_second_factor for entry in self._entries)

    @property
    def remembering_entry(self) -> Entry | None:
        return next((entry for entry in self._entries if entry.traits.remembers_for), None)

    def admits(self, kind: Kind) -> bool:
        try:
            return bool(analyse(self._domain, kind).ways)
        except TooManyWaysError:
            return True

    def findings(self) -> Iterator[Finding]:
        if self._too_many:
            message = "there are too many ways through this stack to check it"
            yield self.found("too-many-ways", self._domain, message, "use fewer optional modules")
            return
        yield from self._closed_entry_points()
        for kind in self._meant:
            yield from self._unmet_needs(kind, self._domain.root, set())
        for kind, analysis in self._analyses.items():
            for stop in sorted(analysis.stops, key=lambda slot: (slot.position, slot.number)):
                yield from self._skipped(kind, stop)
        yield from self._handing_on()
        yield from self._namesakes()
        yield from self._weak_factors()
        yield from self._unlimited_starts()
        yield from self._ways_without_factor()
        yield from self._early_conditions()
        yield from self._idle()

    def _is_meant(self, kind: Kind) -> bool:
        accepting = (
            entry.traits for entry in self._entries if issubclass(kind, entry.traits.accepts)
        )
        return any(
            traits.proves_identity and "registration" not in traits.provides for traits in accepting
        )

    def found(self, id: str, about: object, message: str, fix: str) -> Finding:
        found = finding(id, self._place(about), message, fix, self._domain.name)
        return rated(found, self._domain.edition)

    def _closed_entry_points(self) -> Iterator[Finding]:
        if not any(entry.traits.proves_identity for entry in self._entries) or not self._meant:
            message = "nobody can log in: no module can verify a user"
            yield self.found(
                "no-way-in", self._domain, message, "add one that can, such as password"
            )
            return
        for kind in self._meant:
            if not self._analyses[kind].ways:
                message = f"nobody can log in with {kind.kind} credentials"
                fix = "put each required module after what it needs"
                yield self.found("no-way-in", self._domain, message, fix)

    def _unmet_needs(self, kind: Kind, slot: Slot, facts: set[str]) -> Iterator[Finding]:
        """`facts` is all that the earlier modules could have provided, whatever their flags."""
        before = set(facts)
        for member in slot.members:
            # A member of a `one_of` gets nothing from the other members.
            own = set(before) if slot.is_one_of else facts
            yield from self._unmet_needs(kind, member, own)
            facts |= own
        if slot.members or not _is_on_a_way_for(slot, kind):
            return
        entry, outcome = slot.entry, behaviour(slot, kind, frozenset(facts), self._domain.edition)
        if outcome == "fails":
            missing = sorted(entry.traits.needs - facts) or ["identity"]
            providers = (
                _PROVIDERS.get(need, f"a module that provides {need!r}") for need in missing
            )
            message = (
                f"nothing before {entry.acting.name} gives the {' and '.join(missing)} it needs"
            )
            yield self.found(
                "unmet-need", entry, message, f"put it after {' and '.join(providers)}"
            )
        if outcome != "ignored":
            facts |= provided_by(entry)

    def _skipped(self, kind: Kind, stop: Slot) -> Iterator[Finding]:
        own = [slot.entry.traits.provides for slot in stop.modules] if stop.members else []
        covered = {f"skips-{fact}" for provides in own for fact in provides}
        rest = stop.parent.modules if stop.parent else ()
        for later in (slot for slot in rest if slot.position > stop.modules[-1].position):
            # What is inside another way in is not meant for the users of this one.
            is_shared = later.branch is stop.branch
            if is_shared and later.runs_for(kind) and (id := _loss(later)) and id not in covered:
                name = later.entry.acting.name
                message = f"{_label_of(stop)} is sufficient, so its users skip {name}"
                fix = "put it and the other ways to verify a user in a one_of"
                yield self.found(id, stop.content, message, fix)

    def _handing_on(self) -> Iterator[Finding]:
        groups = (
            slot for slot in self._domain.root.walk() if slot.is_one_of and not slot.factor_group
        )
        for group in groups:
            for member in group.members:
                later = [s for s in group.modules if s.position > member.modules[-1].position]
                for slot in member.modules:
                    if _cannot_tell(slot.entry) and any(_overlap(slot, each) for each in later):
                        message = (
                            f"{label(slot.entry)} cannot tell an unknown user from a wrong "
                            "password, so a later member of one_of can verify its users"
                        )
                        fix = "put it last, or give it a directory that can look users up"
                        yield self.found("wrong-password-falls-through", slot.entry, message, fix)

    def _namesakes(self) -> Iterator[Finding]:
        """Report each module that verifies the users of a second directory, outside a `one_of`."""
        reported: set[Slot] = set()
        for kind, analysis in self._analyses.items():
            verifiers = {_verifier_on(way, self._slots, kind) for way in analysis.ways}
            ordered = sorted(filter(None, verifiers), key=lambda slot: slot.position)
            for first, second in itertools.combinations(ordered, 2):
                if second in reported or first.entry.directory is second.entry.directory:
                    continue
                if not any(g.is_one_of and first in g.modules for g in second.with_groups()):
                    reported.add(second)
                    message = (
                        f"{label(first.entry)} and {label(second.entry)} may each have a user of "
                        "one name, and then both are the same `user:NAME` to permissions and to "
                        "your application"
                    )
                    fix = "put them in a one_of, where the first directory that has a name decides"
                    yield self.found("shared-user-ids", second.entry, message, fix)

    def _weak_factors(self) -> Iterator[Finding]:
        demanding = [s for s in self._slots if "second-factor" in s.entry.traits.needs]
        demanding = [slot for slot in demanding if slot.must_pass]
        for slot in (each for each in self._slots if each.entry.is_second_factor):
            entry, optional = slot.entry, slot.optional_part or self._bypassed_branch(slot)
            if entry.traits.proves_identity and not entry.runs_for(PasswordCredentials):
                continue  # It is a way to log in of its own, as a passkey can be.
            # An optional factor is safe if a later module requires one of several factors to pass.
            if optional and demanding and not self._domain.edition.enforces_needs:
                name = demanding[0].entry.acting.name
                message = f"{name} needs a second factor, but it runs even if none has passed"
                fix = "add `edition: 2`, or put the factors in a one_of"
                yield self.found("unenforced-need", demanding[0].entry, message, fix)
            if optional and not demanding:
                name = _label_of(optional) if optional.members else entry.acting.name
                message = f"{name} is {optional.flag}, so a wrong code refuses nobody"
                yield self.found(
                    "optional-second-factor", optional.content, message, "make it required"
                )
            elif entry.allows_unenrolled:
                message = "users who have not enrolled need no second factor"
                yield self.found(
                    "optional-second-factor", entry, message, "remove allow_unenrolled"
                )

    def _unlimited_starts(self) -> Iterator[Finding]:
        for entry in () if self._domain.edition.limits_starts else self._entries:
            if entry.is_second_factor and not issubclass(entry.acting.module, SecondFactor):
                message = f"whoever has a password can start {entry.acting.name} without limit"
                fix = "add `edition: 2`, or make it a SecondFactor"
                yield self.found("unlimited-starts", entry, message, fix)

    def _bypassed_branch(self, factor: Slot) -> Slot | None:
        """Return the factor's branch if the same password still lets a user in when it fails."""
        if (branch := factor.branch) is None or branch.must_pass:
            return None
        own = {label(slot.entry) for slot in branch.modules if slot.entry.verifies}
        for slot in self._slots:
            if slot not in branch.modules and slot.entry.verifies and label(slot.entry) in own:
                rest = (slot.branch or self._domain.root).modules
                others = (each for each in rest if each not in branch.modules)
                if not any(each.entry.is_second_factor for each in others):
                    return branch
        return None

    def _ways_without_factor(self) -> Iterator[Finding]:
        """Report the ways that `exempt`, `when` or a group opens. A flag's are faults instead."""
        factors = [slot for slot in self._slots if slot.entry.is_second_factor]
        for kind, analysis in self._analyses.items():
            if not factors or kind is AnonymousCredentials:
                continue
            for way in analysis.ways:
                if all(_is_bypassed(slot, kind, way) for slot in factors):
                    message = (
                        f"{kind.kind} credentials need no second factor: {self._described(way)}"
                    )
                    fix = "if that is not meant, change the factor's `exempt` or `when`"
                    yield self.found("no-second-factor", self._domain, message, fix)

    def _early_conditions(self) -> Iterator[Finding]:
        for slot in self._domain.root.walk():
            if not (slot.content.condition and slot.content.condition.user):
                continue
            earlier, end = self._entries[: slot.position], slot.modules[-1].position
            is_first = not any(each.traits.proves_identity for each in earlier)
            later = [
                each.entry
                for each in self._slots[end + 1 :]
                if _says_who(each.entry, is_first) and not _is_in_another_branch(each, slot)
            ]
            if later or is_first:
                before = label(later[0]) if later else "any module"
                name = _label_of(slot) if slot.members else slot.entry.acting.name
                message = (
                    f"the condition of {name} is decided before {before} has said "
                    "who the user is, or which roles they have"
                )
                fix = "move the entry further down"
                yield self.found("early-condition", slot.content, message, fix)

    def _idle(self) -> Iterator[Finding]:
        if next(self._closed_entry_points(), None):
            return
        reached = set().union(*(each.reached for each in self._analyses.values() if each.ways))
        for position, entry in enumerate(self._entries):
            if position not in reached and not entry.acting.switched_off:
                message = f"{label(entry)} never runs in a login that can succeed"
                fix = "remove it, or change the flag of the module that ends the stack before it"
                yield self.found("never-runs", entry, message, fix)


def _loss(slot: Slot) -> str | None:
    """Return the id of the finding to report if this module is skipped, or None.

    Skipping a module that is only another way to verify the user is not a problem.
    """
    entry, traits = slot.entry, slot.entry.traits
    for fact in ("second-factor", "registration", "roles"):
        if fact in traits.provides:
            return f"skips-{fact}"
    is_check = not (traits.proves_identity or is_routine_helper(entry)) and traits.accepts
    return "skips-check" if is_check and slot.must_pass else None


def _says_who(entry: Entry, even_if_adopting: bool) -> bool:
    traits = entry.traits
    verifies = traits.proves_identity and (even_if_adopting or not traits.adopts)
    return verifies or "roles" in traits.provides


def _is_on_a_way_for(slot: Slot, kind: Kind) -> bool:
    """False for a module in a member of a `one_of` that these credentials pass over."""
    members = (each for each in slot.with_groups() if each.is_alternative)
    return all(
        any(one.entry.traits.proves_identity and one.runs_for(kind) for one in member.modules)
        for member in members
    )


def _is_in_another_branch(later: Slot, slot: Slot) -> bool:
    """True if `later` belongs to another way in than the group that `slot` is in."""
    if slot.branch is None or later in slot.branch.modules:
        return False
    return later.entry.verifies or later.branch is not None


def _is_bypassed(factor: Slot, kind: Kind, way: Way) -> bool:
    """True if this way in does not lead to the factor, whatever the factor's own flag."""
    branch = factor.branch
    is_elsewhere = branch and not any(slot.position in way for slot in branch.modules)
    return bool(is_elsewhere or skipping(factor.position) in way or not factor.runs_for(kind))


def _verifier_on(way: Way, slots: Sequence[Slot], kind: Kind) -> Slot | None:
    """Return the module that says who the user is on this way in, if it asks a directory."""
    for slot in (slots[position] for position in sorted(way) if position >= 0):
        traits = slot.entry.traits
        if traits.proves_identity and issubclass(kind, traits.accepts):
            return slot if slot.entry.directory else None
    return None


def _cannot_tell(entry: Entry) -> bool:
    return entry.verifies and not (entry.directory and entry.directory.can_look_up())


def _overlap(one: Slot, other: Slot) -> bool:
    """True if some credentials reach both modules, and the second can verify a user."""
    kinds = (*one.entry.traits.accepts, *other.entry.traits.accepts)
    return other.entry.verifies and any(one.runs_for(k) and other.runs_for(k) for k in kinds)
