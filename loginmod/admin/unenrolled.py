"""Which logins a stack refuses to a user who lacks a second factor, and cannot enrol in it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from loginmod.analysis.stacks import label, verifier_on
from loginmod.analysis.ways import TooManyWaysError, Way, analyse, skipping
from loginmod.contracts.credentials import PasswordCredentials, TrustedCredentials
from loginmod.contracts.second_factor import SecondFactor
from loginmod.engine.domain import Domain
from loginmod.engine.tree import Slot


class Demand(NamedTuple):
    """The users of one verifying module need one of these factors."""

    verifier: str
    #: The directory in which it verifies them, if it has one.
    directory: str | None
    factors: str
    #: The condition under which they need one, or "" for always.
    when: str

    def __str__(self) -> str:
        when = f" when {self.when}" if self.when else ""
        return f"a login through {self.verifier} needs {self.factors}{when}"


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
        choices = (
            " and ".join(slot.entry.acting.name for slot in each) for each in lacking.values()
        )
        conditions = sorted({str(slot.condition) for each in skipped for slot in each})
        directory = verifier.entry.directory if verifier else None
        yield Demand(
            label(verifier.entry) if verifier else "a provider",
            directory.name if directory else None,
            " or ".join(dict.fromkeys(filter(None, choices))),
            ", or ".join(conditions),
        )


def _ways_by_verifier(domain: Domain) -> Iterator[tuple[Slot | None, list[Way]]]:
    for kind in (PasswordCredentials, TrustedCredentials):
        found: dict[Slot | None, list[Way]] = defaultdict(list)
        try:
            ways = analyse(domain, kind).ways
        except TooManyWaysError:
            continue
        for way in ways:
            found[verifier_on(way, domain.root.modules, kind)].append(way)
        yield from found.items()


def _refuses(slot: Slot, is_met: Callable[[Slot], bool]) -> bool:
    entry = slot.entry
    # Any other module decides for itself what to do with a user who has not enrolled.
    refuses = issubclass(entry.acting.module, SecondFactor) or slot.factor_group is not None
    return refuses and not (entry.enrols or entry.allows_unenrolled or is_met(slot))
