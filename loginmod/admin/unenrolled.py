"""Which logins a stack refuses to a user who lacks a second factor, and cannot enrol in it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from loginmod.analysis.stacks import label
from loginmod.analysis.ways import TooManyWaysError, Way, analyse, skipping
from loginmod.contracts.credentials import PasswordCredentials, TrustedCredentials
from loginmod.contracts.second_factor import SecondFactor
from loginmod.engine.domain import Domain
from loginmod.engine.tree import Slot
from loginmod.model.condition import AllOf


class Demand(NamedTuple):
    """The users of one verifying module need a second factor."""

    verifier: str
    #: The directory in which it verifies them, if it has one.
    directory: str | None
    #: The names of the factors that would be enough, for each way in.
    choices: tuple[tuple[str, ...], ...]
    #: They need one if any of these holds. None always does.
    conditions: tuple[AllOf | None, ...]

    def __str__(self) -> str:
        factors = " or ".join(" and ".join(each) for each in self.choices)
        when = ", or ".join(str(each) for each in self.conditions if each)
        return f"a login through {self.verifier} needs {factors}{when and ' when '}{when}"


def unmet_demands(domain: Domain, is_met: Callable[[Slot], bool]) -> Iterator[Demand]:
    """Yield what refuses a user. `is_met` says if they have a factor, or are never asked for it."""
    slots = domain.root.modules
    for verifier, ways in _ways_by_verifier(domain):
        lacking = {
            way: [slots[n] for n in sorted(way) if n >= 0 and _refuses(slots[n], is_met)]
            for way in ways
        }
        # A way that skips a factor is open only while that factor's condition does not hold.
        skipped = [
            [slots[skipping(n)] for n in way if n < 0 and _refuses(slots[skipping(n)], is_met)]
            for way in ways
            if not lacking[way]
        ]
        if not any(lacking.values()) or not all(skipped):
            continue
        choices = (tuple(slot.entry.acting.name for slot in each) for each in lacking.values())
        conditions = (slot.condition for each in skipped for slot in each)
        directory = verifier.entry.directory
        yield Demand(
            label(verifier.entry),
            directory.name if directory else None,
            tuple(dict.fromkeys(filter(None, choices))),
            tuple(dict.fromkeys(conditions)) or (None,),
        )


def _ways_by_verifier(domain: Domain) -> Iterator[tuple[Slot, list[Way]]]:
    for kind in (PasswordCredentials, TrustedCredentials):
        found: dict[Slot, list[Way]] = defaultdict(list)
        try:
            ways = analyse(domain, kind).ways
        except TooManyWaysError:
            continue
        for way in ways:
            needed = (domain.root.modules[number] for number in sorted(way) if number >= 0)
            if verifier := next((s for s in needed if s.entry.traits.proves_identity), None):
                found[verifier].append(way)
        yield from found.items()


def _refuses(slot: Slot, is_met: Callable[[Slot], bool]) -> bool:
    entry = slot.entry
    # Any other module decides for itself what to do with a user who has not enrolled.
    refuses = issubclass(entry.acting.module, SecondFactor) or slot.factor_group is not None
    return refuses and not (entry.enrols or entry.allows_unenrolled or is_met(slot))
