"""Comparing the ways in of two configurations."""

from collections.abc import Mapping, Sequence

from loginmod.analysis.stacks import StackCheck, label
from loginmod.engine.tree import Slot
from loginmod.model.condition import implies

#: The ways in, by domain and then by kind of credentials, as in `Report.ways`.
Ways = Mapping[str, Mapping[str, Sequence[str]]]


def ways_only_in(one: Ways, other: Ways) -> list[tuple[str, str, str]]:
    """Return the domain, the kind of credentials and the way, for each way that `other` lacks."""
    known = {(domain, kind, _parts(way)) for domain, kind, way in _flat(other)}
    return [each for each in _flat(one) if (*each[:2], _parts(each[2])) not in known]


def no_easier_ways(new: StackCheck, old: StackCheck) -> set[tuple[str, str]]:
    """Return the kind and text of each way of `new` that asks at least as much as one of `old`."""
    before = old.modules_on_ways()
    return {
        (kind, text)
        for (kind, text), (needed, skipped) in new.modules_on_ways().items()
        for (old_kind, _), (old_needed, old_skipped) in before.items()
        if kind == old_kind
        and all(any(_stands_for(slot, each) for slot in needed) for each in old_needed)
        # The old way was open only while these conditions did not hold. So must the new one be.
        and all(any(implies(e.condition, s.condition) for s in skipped) for e in old_skipped)
    }


def _stands_for(new: Slot, old: Slot) -> bool:
    is_same = label(old.entry) in (label(new.entry), f"{label(new.entry)} (if enrolled)")
    # A condition on a module that proves identity keeps users out. On any other, it lets them past.
    keeps_out = old.entry.traits.proves_identity
    return is_same and (not keeps_out or implies(new.condition, old.condition))


def _flat(ways: Ways) -> list[tuple[str, str, str]]:
    return [
        (domain, kind, way)
        for domain, kinds in ways.items()
        for kind, found in kinds.items()
        for way in found
    ]


def _parts(way: str) -> tuple[str, ...]:
    """Ignore the order of a way's modules: the user must pass the same ones."""
    return tuple(sorted(way.replace("; ", " + ").split(" + ")))
