"""Comparing the ways in of two configurations."""

from collections.abc import Mapping, Sequence

from loginmod.analysis.stacks import StackCheck, label
from loginmod.engine.tree import Slot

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
        and {each.condition for each in old_skipped} <= {slot.condition for slot in skipped}
    }


def _stands_for(new: Slot, old: Slot) -> bool:
    # A condition on a verifying module keeps users out. On any other, it lets them past.
    keeps_out = old.entry.verifies and old.condition is not None
    return label(new.entry) == label(old.entry) and not (
        keeps_out and new.condition != old.condition
    )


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
