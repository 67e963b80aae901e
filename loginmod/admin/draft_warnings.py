"""What a changed stack does to its users, beyond the ways in that it lists."""

from collections.abc import Collection, Iterator

from loginmod.admin.unenrolled import Demand, unmet_demands
from loginmod.engine.domain import Domain
from loginmod.model.condition import implies


def warnings(old: Domain, new: Domain) -> list[str]:
    return [*_refused(old, new), *_changed_roles(old, new)]


def _refused(old: Domain, new: Domain) -> Iterator[str]:
    """Try a user with no factor, and one with just enough of them for the old stack."""
    enough = (choice for demand in _demands(old, ()) for choice in demand.choices)
    warned = set()
    for held in dict.fromkeys([(), *enough]):
        before = _demands(old, held)
        for demand in _demands(new, held):
            if demand.verifier not in warned and not any(_covers(e, demand) for e in before):
                warned.add(demand.verifier)
                yield (
                    f"Whoever has not enrolled would be refused: {demand}, and nobody can"
                    " enrol there. Give the factor “enroll: true”, or enrol the users first."
                )


def _demands(domain: Domain, held: Collection[str]) -> list[Demand]:
    return list(unmet_demands(domain, lambda slot: slot.entry.acting.name in held))


def _covers(old: Demand, new: Demand) -> bool:
    """True if whoever the new demand refuses, the old one has refused too."""
    return old.verifier == new.verifier and all(
        any(implies(each, other) for other in old.conditions) for each in new.conditions
    )


def _changed_roles(old: Domain, new: Domain) -> Iterator[str]:
    before = _role_givers_by_dependant(old)
    for (options, name), givers in _role_givers_by_dependant(new).items():
        if before.get((options, name), givers) != givers:
            yield (
                f"The modules that give roles before {name} change, and its condition is about"
                " the user. So it may ask, or skip, other users than now."
            )


def _role_givers_by_dependant(domain: Domain) -> dict[tuple[int, str], list[object]]:
    """An entry is known by its options, which a draft's copy of it shares."""
    slots = domain.root.modules
    return {
        (id(slot.entry.options), slot.entry.acting.name): [
            (id(each.entry.options), each.condition)
            for each in slots[: slot.position]
            if "roles" in each.entry.traits.provides
        ]
        for slot in slots
        if slot.condition and slot.condition.is_about_user
    }
