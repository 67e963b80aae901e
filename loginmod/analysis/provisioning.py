"""Checks that a provisioned account is obeyed, and that an account which has moved stays moved."""

from collections.abc import Iterator, Sequence

from loginmod.accounts.provisioning import Provisioner, provisioner_of
from loginmod.analysis.findings import Finding, finding
from loginmod.analysis.stacks import label
from loginmod.contracts.credentials import (
    Credentials,
    PasswordCredentials,
    TrustedClientCredentials,
    TrustedCredentials,
)
from loginmod.contracts.directory import Directory
from loginmod.engine.domain import Domain
from loginmod.engine.flags import RULES
from loginmod.engine.tree import Slot
from loginmod.formats.convert import Places

#: A token or a passkey follows its account by itself. These name a user, and do not.
_BY_NAME = (PasswordCredentials, TrustedCredentials, TrustedClientCredentials)


def provisioning_findings(domains: Sequence[Domain], places: Places) -> Iterator[Finding]:
    yield from _unclear_sources(domains, places)
    for domain in domains:
        for slot, provisioner in _provisioning(domain):
            if optional := slot.optional_part:
                message = f"{optional.name} is {optional.flag}, so a disabled user gets in"
                place = places.of(optional.content)
                yield finding("optional-provision", place, message, "make it required", domain.name)
            elif _has_own_condition(slot):
                message = "where its `when` does not hold, a disabled user gets in"
                place, fix = places.of(slot.entry), "remove the condition"
                yield finding("optional-provision", place, message, fix, domain.name)
            if provisioner.moves:
                yield from _ways_back_in(domain, slot, provisioner.directory, domains, places)


def _unclear_sources(domains: Sequence[Domain], places: Places) -> Iterator[Finding]:
    first: dict[tuple[str, str], str] = {}
    for domain in domains:
        for slot, provisioner in _provisioning(domain):
            for each in domain.root.modules:
                entry, name = each.entry, each.entry.acting.module.__name__
                is_for_people = any(k.interactive or k is Credentials for k in entry.traits.accepts)
                if (
                    not (entry.verifies and is_for_people and _follows(slot, each))
                    or entry.directory
                ):
                    continue
                if (
                    first.setdefault((provisioner.directory.name, name), entry.settings)
                    != entry.settings
                ):
                    message = (
                        f"provision knows a source by its class, and {name} has two sets of options"
                    )
                    fix = "if they are two systems, give each a subclass with a name of its own"
                    yield finding("unclear-source", places.of(entry), message, fix, domain.name)


def _provisioning(domain: Domain) -> Iterator[tuple[Slot, Provisioner]]:
    for slot in domain.root.modules:
        if provisioner := provisioner_of(slot.entry):
            yield slot, provisioner


def _ways_back_in(
    own: Domain, moving: Slot, new: Directory, domains: Sequence[Domain], places: Places
) -> Iterator[Finding]:
    """Look in every domain, since another may still use the old directory."""
    verifiers = _verifiers(own, PasswordCredentials)
    old = [_system(s) for s in verifiers if _follows(moving, s) and s.entry.directory is not new]
    for domain in domains:
        for kind in _BY_NAME:
            for slot in _verifiers(domain, kind):
                if _system(slot) not in old or _is_behind(slot, new, kind):
                    continue
                # For these, `provision` puts the local account in the old one's place.
                later = (s for s, p in _provisioning(domain) if p.directory is new)
                is_replaced = any(_always_follows(each, slot) for each in later)
                if kind is PasswordCredentials or not is_replaced:
                    message = f"{label(slot.entry)} can admit users who have moved to {new.name}"
                    fix = f"put it in a one_of, after `{kind.kind}` with `directory: {new.name}`"
                    place = places.of(slot.entry)
                    yield finding("old-directory-admits", place, message, fix, domain.name)


def _verifiers(domain: Domain, kind: type[Credentials]) -> list[Slot]:
    fallbacks = domain.fallback_directories()
    return [
        slot
        for slot in domain.root.modules
        if (slot.entry.verifies or (slot.entry.traits.adopts and slot.entry.directory in fallbacks))
        and issubclass(kind, slot.entry.traits.accepts)
        and (kind is PasswordCredentials or Credentials not in slot.entry.traits.accepts)
    ]


def _system(slot: Slot) -> object:
    """Return what has the users whom this module verifies."""
    return slot.entry.directory or slot.entry.acting.module


def _follows(later: Slot, verifier: Slot) -> bool:
    is_shared = later.branch is None or verifier in later.branch.modules
    return is_shared and verifier.position < later.position


def _always_follows(later: Slot, verifier: Slot) -> bool:
    ends_stack = any(
        RULES[each.flag].pass_stops for each in verifier.with_groups() if later not in each.modules
    )
    return _follows(later, verifier) and not (ends_stack or _has_own_condition(later))


def _has_own_condition(slot: Slot) -> bool:
    """A condition of the branch that it is in also skips the module that verifies the user."""
    return slot.condition != (slot.branch.condition if slot.branch else None)


def _is_behind(slot: Slot, new: Directory, kind: type[Credentials]) -> bool:
    """True if, whenever this module runs, an earlier member of a `one_of` has asked `new`."""
    conditions = set(map(id, slot.condition.parts if slot.condition else ()))
    for member in filter(lambda each: each.is_alternative, slot.with_groups()):
        for other in member.parent.modules if member.parent else ():
            asks_new = (
                other.entry.verifies and other.entry.directory is new and other.runs_for(kind)
            )
            own = set(map(id, other.condition.parts if other.condition else ()))
            if asks_new and other.position < member.position and own <= conditions:
                return True
    return False
