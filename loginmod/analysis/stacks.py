"""Checks for mistakes in one domain's stack of modules."""

from collections.abc import Callable, Iterator

from loginmod.analysis.findings import Finding, finding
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
from loginmod.contracts.directory import Directory
from loginmod.engine.domain import Domain, Entry
from loginmod.engine.flags import RULES
from loginmod.formats.node import Node

Kind = type[Credentials]

_PROVIDERS = {"identity": "a module that verifies the user", "shared-password": "init-shared-state"}


def label(entry: Entry) -> str:
    """Return the module's name as reports show it, such as `password (local)`."""
    acting = entry.acting
    directory = getattr(acting.options, "directory", None)
    if isinstance(directory, Directory) and entry.traits.proves_identity:
        return f"{acting.name} ({directory.name})"
    return acting.name + (" (if enrolled)" if _allows_unenrolled(entry) else "")


class StackCheck:
    """Checks one stack. `place` returns the YAML node of the domain or of one of its entries."""

    def __init__(self, domain: Domain, place: Callable[[object], Node]) -> None:
        self._domain, self._entries, self._place = domain, domain.entries, place
        named: list[Kind] = [PasswordCredentials]
        named += [kind for entry in domain.entries for kind in entry.traits.accepts]
        kinds = [kind for kind in dict.fromkeys(named) if domain.accepts(kind)]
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

    def _described(self, way: Way) -> str:
        needed, skipped = [], []
        for number in in_order(way):
            entry = self._entries[max(number, skipping(number))]
            if number < 0:
                skipped.append(f"; {entry.acting.name} is skipped unless {entry.condition}")
            else:
                needed.append(
                    label(entry) + (f" when {entry.condition}" if entry.condition else "")
                )
        return " + ".join(needed) + "".join(skipped)

    @property
    def has_second_factor(self) -> bool:
        return any(entry.is_second_factor for entry in self._entries)

    def admits(self, kind: Kind) -> bool:
        try:
            return bool(analyse(self._domain, kind).ways)
        except TooManyWaysError:
            return True

    def findings(self) -> Iterator[Finding]:
        if self._too_many:
            message = "there are too many ways through this stack to check it"
            yield self._found("too-many-ways", self._domain, message, "use fewer optional modules")
            return
        yield from self._closed_entry_points()
        for kind in self._meant:
            yield from self._unmet_needs(kind)
        for kind, analysis in self._analyses.items():
            for position in sorted(analysis.stops):
                yield from self._skipped(kind, position)
        yield from self._weak_factors()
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

    def _found(self, id: str, about: object, message: str, fix: str) -> Finding:
        return finding(id, self._place(about), message, fix, self._domain.name)

    def _closed_entry_points(self) -> Iterator[Finding]:
        if not any(entry.traits.proves_identity for entry in self._entries) or not self._meant:
            message = "nobody can log in: no module can verify a user"
            yield self._found(
                "no-way-in", self._domain, message, "add one that can, such as password"
            )
            return
        for kind in self._meant:
            if not self._analyses[kind].ways:
                message = f"nobody can log in with {kind.kind} credentials"
                fix = "put each required module after what it needs"
                yield self._found("no-way-in", self._domain, message, fix)

    def _unmet_needs(self, kind: Kind) -> Iterator[Finding]:
        # Everything that the earlier modules could have provided, whatever their flags.
        facts: frozenset[str] = frozenset()
        for entry in self._entries:
            outcome = behaviour(entry, kind, facts)
            if outcome == "fails":
                missing = sorted(entry.traits.needs - facts) or ["identity"]
                providers = (
                    _PROVIDERS.get(need, f"a module that provides {need!r}") for need in missing
                )
                message = (
                    f"nothing before {entry.acting.name} gives the {' and '.join(missing)} it needs"
                )
                yield self._found(
                    "unmet-need", entry, message, f"put it after {' and '.join(providers)}"
                )
            if outcome != "ignored":
                facts |= provided_by(entry)

    def _skipped(self, kind: Kind, position: int) -> Iterator[Finding]:
        stop = self._entries[position]
        for later in self._entries[position + 1 :]:
            if later.runs_for(kind) and (id := _loss(later)):
                message = f"{label(stop)} is sufficient, so its users skip {later.acting.name}"
                fix = "make it and the other ways to verify a user optional: one must still pass"
                yield self._found(id, stop, message, fix)

    def _weak_factors(self) -> Iterator[Finding]:
        factors = [entry for entry in self._entries if "second-factor" in entry.traits.provides]
        for entry in factors:
            if entry.traits.proves_identity and not entry.runs_for(PasswordCredentials):
                continue  # It is a way to log in of its own, as a passkey can be.
            # An optional factor is safe if a later module requires one of several factors to pass.
            demanded = any(
                "second-factor" in other.traits.needs and RULES[other.flag].failure_refuses
                for other in self._entries
            )
            if not (RULES[entry.flag].failure_refuses or demanded):
                message = f"{entry.acting.name} is {entry.flag}, so a wrong code refuses nobody"
                yield self._found("optional-second-factor", entry, message, "make it required")
            elif _allows_unenrolled(entry):
                message = "users who have not enrolled need no second factor"
                yield self._found(
                    "optional-second-factor", entry, message, "remove allow_unenrolled"
                )

    def _ways_without_factor(self) -> Iterator[Finding]:
        """Report the ways that `exempt` or `when` opens. Those that a flag opens are faults."""
        factors = {n: entry for n, entry in enumerate(self._entries) if entry.is_second_factor}
        for kind, analysis in self._analyses.items():
            if not factors or kind is AnonymousCredentials:
                continue
            for way in analysis.ways:
                if all(
                    skipping(n) in way or not each.runs_for(kind) for n, each in factors.items()
                ):
                    message = (
                        f"{kind.kind} credentials need no second factor: {self._described(way)}"
                    )
                    fix = "if that is not meant, change the factor's `exempt` or `when`"
                    yield self._found("no-second-factor", self._domain, message, fix)

    def _early_conditions(self) -> Iterator[Finding]:
        for position, entry in enumerate(self._entries):
            if not (entry.condition and entry.condition.user):
                continue
            is_first = not any(each.traits.proves_identity for each in self._entries[:position])
            later = [each for each in self._entries[position + 1 :] if _says_who(each, is_first)]
            if later or is_first:
                before = label(later[0]) if later else "any module"
                message = (
                    f"the condition of {entry.acting.name} is decided before {before} has said "
                    "who the user is, or which roles they have"
                )
                yield self._found("early-condition", entry, message, "move the entry further down")

    def _idle(self) -> Iterator[Finding]:
        if next(self._closed_entry_points(), None):
            return
        reached = set().union(*(each.reached for each in self._analyses.values() if each.ways))
        for position, entry in enumerate(self._entries):
            if position not in reached and not entry.acting.switched_off:
                message = f"{label(entry)} never runs in a login that can succeed"
                fix = "remove it, or change the flag of the module that ends the stack before it"
                yield self._found("never-runs", entry, message, fix)


def _loss(entry: Entry) -> str | None:
    """Return the id of the finding to report if this module is skipped, or None.

    Skipping a module that is only another way to verify the user is not a problem.
    """
    traits = entry.traits
    for fact in ("second-factor", "registration", "roles"):
        if fact in traits.provides:
            return f"skips-{fact}"
    is_check = not (traits.proves_identity or is_routine_helper(entry)) and traits.accepts
    return "skips-check" if is_check and RULES[entry.flag].failure_refuses else None


def _says_who(entry: Entry, even_if_adopting: bool) -> bool:
    traits = entry.traits
    verifies = traits.proves_identity and (even_if_adopting or not traits.adopts)
    return verifies or "roles" in traits.provides


def _allows_unenrolled(entry: Entry) -> bool:
    return getattr(entry.acting.options, "allow_unenrolled", False) is True
