"""What keeps a person from signing in, worked out from their record and the configuration.

Where only a login could tell, nothing is said: the refusals then show the cause.
"""

from collections.abc import Iterator, Sequence

import attrs

from loginmod.accounts.finding import knows_other_users
from loginmod.admin.items import kind_of_factor
from loginmod.admin.limits import either
from loginmod.admin.person import Person
from loginmod.admin.unenrolled import unmet_demands
from loginmod.checks.access import AccessCheck
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.second_factor import is_on
from loginmod.contracts.summaries import AccountSummary
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.engine.tree import Slot
from loginmod.manager.realm import Realm
from loginmod.model import crashes
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.permission import first_admitting
from loginmod.model.text import fold
from loginmod.modules.add_groups import AddGroups
from loginmod.modules.provision import Provision

_BLOCKED = {
    "disabled": "The account in {directory} is disabled.",
    "expired": "The account in {directory} has expired.",
    "locked": "The directory {directory} has locked the account. Only there can it be unlocked.",
    "refused": "The directory {directory} refuses the account: {detail}.",
}


def obstacles(person: Person, asked: Sequence[Realm]) -> Iterator[str]:
    realms = [each for each in asked if _may_serve(each.domain, person)]
    domains = [each.domain for each in realms]
    if not realms:
        names = either(each.domain.name for each in asked)
        yield f"No module of {names} signs in the users of {person.identity.directory}."
    for account in person.accounts:
        yield from _blocked(account, domains)
        yield from _without_password(account, domains)
    for item in person.items:
        if item.kind.endswith("lock"):
            yield f"Locked in {' and '.join(item.domains)}. {item.description}."
    for realm in realms:
        user = _with_known_roles(person, realm.domain)
        yield from _hidden_by_namesake(person, realm.domain)
        yield from _refusing_checks(person, realm, user)
        # A factor that could not be read is not missing.
        if person.accounts and not person.outages:
            yield from _missing_factors(person, realm.domain, user)


def _may_serve(domain: Domain, person: Person) -> bool:
    """False if the domain certainly verifies only the users of other directories."""
    if not person.accounts or person.accounts[0].only_adds:
        return True
    own = [each.name for each in domain.verifying_directories()]
    return person.identity.directory in own or any(map(knows_other_users, domain.entries))


def _entries_for(account: AccountSummary, domain: Domain) -> list[Entry]:
    name = account.identity.directory
    return [entry for entry in domain.entries if entry.directory and entry.directory.name == name]


def _is_asked(account: AccountSummary, domain: Domain) -> bool:
    """An account that only adds to another counts only where a module reads it."""
    # A module that verifies passwords there hands a provisioned user on, unless they are blocked.
    entries = (each for each in _entries_for(account, domain) if not each.is_second_factor)
    return not account.only_adds or any(
        _reads_groups(each, domain) or _takes_passwords(each) for each in entries
    )


def _reads_groups(entry: Entry, domain: Domain) -> bool:
    return entry in domain.role_givers and getattr(entry.options, "when_stacked", "") != "pass"


def _takes_passwords(entry: Entry) -> bool:
    return entry.verifies and issubclass(PasswordCredentials, entry.traits.accepts)


def _blocked(account: AccountSummary, domains: Sequence[Domain]) -> Iterator[str]:
    unaffected = [each.name for each in domains if not _is_asked(account, each)]
    if account.state in _BLOCKED and not (unaffected and len(unaffected) == len(domains)):
        text = _BLOCKED[account.state]
        more = f" That does not keep them out of {either(unaffected)}." if unaffected else ""
        yield text.format(directory=account.identity.directory, detail=account.detail) + more


def _without_password(account: AccountSummary, domains: Sequence[Domain]) -> Iterator[str]:
    checking = {
        domain.name: entries
        for domain in (() if account.only_adds else domains)
        if (entries := list(filter(_takes_passwords, _entries_for(account, domain))))
    }
    if account.state == "no password" and checking:
        yield "The account has no password, so it cannot be signed in to with one."
    changing = [
        name
        for name, entries in checking.items()
        if any(is_on(each.acting.options, "change_expired") for each in entries)
    ]
    stuck = [name for name in checking if name not in changing]
    if account.state == "password expired" and stuck:
        elsewhere = f" It can be changed in {either(changing)}." if changing else ""
        yield (
            f"The password must be changed, and a login to {either(stuck)} cannot do that,"
            f" since its password module lacks change_expired.{elsewhere}"
        )


def _hidden_by_namesake(person: Person, domain: Domain) -> Iterator[str]:
    """In a `one_of`, the first directory that has a name decides."""
    user = person.identity
    others = {
        each.directory for each in person.namesakes if fold(each.user_id) == fold(user.user_id)
    }
    for group in (slot for slot in domain.root.walk() if slot.is_one_of):
        entries = (slot.entry for slot in group.modules if _takes_passwords(slot.entry))
        asked = [entry.directory.name for entry in entries if entry.directory]
        before = asked[: asked.index(user.directory)] if user.directory in asked else []
        if first := next((name for name in before if name in others), None):
            yield (
                f"A password login to {domain.name} asks {first} first, and gets no further,"
                f" since another account there is named {user.user_id}."
            )
    for entry in (each for each in domain.entries if each.module is Provision):
        if entry.directory and entry.directory.name in others:
            yield (
                f"{domain.name} cannot provision them, since {entry.directory.name} has another"
                f" account named {user.user_id}."
            )


def _fixed_groups(slot: Slot) -> frozenset[Membership] | None:
    """Return the groups that a module gives to every user, or None if it may give others."""
    options = slot.entry.options
    is_fixed = slot.entry.module is AddGroups and options.directory is None
    return options.groups if is_fixed and slot.always_takes_part and slot.must_pass else None


def _giving_roles(domain: Domain) -> list[Slot]:
    return [slot for slot in domain.root.modules if slot.entry in domain.role_givers]


def _with_known_roles(person: Person, domain: Domain) -> Identity:
    """Return the user with the groups of their accounts. Modules may give them more."""
    accounts = [each.identity for each in person.accounts if _is_asked(each, domain)]
    groups = frozenset(group for each in accounts for group in each.memberships)
    groups = groups.union(*filter(None, map(_fixed_groups, _giving_roles(domain))))
    roles = {role for each in accounts for role in each.roles}
    try:
        roles.update(
            domain.roles_extractor.extract_roles(person.identity.user_id, groups) if groups else ()
        )
    except Exception as error:
        crashes.report("the roles extractor", error)
    return attrs.evolve(person.identity, memberships=groups, roles=roles)


def _refusing_checks(person: Person, realm: Realm, user: Identity) -> Iterator[str]:
    are_fixed = all(map(_fixed_groups, _giving_roles(realm.domain)))
    has_all_roles = person.accounts and are_fixed and not person.outages
    start = f"The access check of {realm.domain.name}"
    for check in (each for each in realm.checks if isinstance(each, AccessCheck)):
        if denied := first_admitting(check.options.deny, user):
            yield f"{start} denies {denied}."
        elif has_all_roles and not first_admitting(check.options.allow, user):
            yield f"{start} admits only {either(check.options.allow) or 'nobody'}."


def _missing_factors(person: Person, domain: Domain, user: Identity) -> Iterator[str]:
    held = [item for item in person.items if domain.name in item.domains]

    def is_met(slot: Slot) -> bool:
        parts = slot.condition.parts if slot.condition else ()
        if any(part.user and not first_admitting(part.user, user) for part in parts):
            return True
        kind = kind_of_factor(slot.entry)
        return any(
            item.kind == kind and (kind != "factor" or item.id == slot.entry.acting.name)
            for item in held
        )

    for demand in unmet_demands(domain, is_met):
        if demand.directory == user.directory:
            by_address = all(c and any(p.outside for p in c.parts) for c in demand.conditions)
            yield (
                f"A second factor is missing{' for some addresses' if by_address else ''}: in"
                f" {domain.name}, {demand}, and nobody can enrol there. An operator can enrol an"
                " app with “loginmod totp enroll”, or give the factor “enroll: true”."
            )
