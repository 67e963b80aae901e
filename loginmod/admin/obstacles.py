"""What keeps a person from signing in, worked out from their record and the configuration."""

from collections.abc import Iterator, Sequence

import attrs

from loginmod.admin.items import kind_of_factor
from loginmod.admin.person import Person
from loginmod.admin.unenrolled import unmet_demands
from loginmod.checks.access import AccessCheck
from loginmod.contracts.check import LoginRequest
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.second_factor import is_on
from loginmod.contracts.summaries import AccountSummary
from loginmod.engine.domain import Domain
from loginmod.engine.tree import Slot
from loginmod.manager.realm import Realm
from loginmod.model.client import Client
from loginmod.model.errors import AccessDeniedError
from loginmod.model.identity import Identity
from loginmod.model.permission import first_admitting

_BLOCKED = {
    "disabled": "The account in {} is disabled.",
    "expired": "The account in {} has expired.",
    "locked": "The directory {} has locked the account. That lock can be lifted only there.",
}


def obstacles(person: Person, realms: Sequence[Realm]) -> Iterator[str]:
    realms = [each for each in realms if _may_use(each.domain, person.identity)]
    for account in person.accounts:
        yield from _in_directory(account, person, [each.domain for each in realms])
    for item in person.items:
        if item.kind.endswith("lock"):
            yield f"Locked in {' and '.join(item.domains)}. {item.description}."
    for realm in realms:
        user = _with_roles(person, realm.domain)
        yield from _refusing_checks(realm, user) if user else ()
        # A factor that could not be read is not missing.
        if not person.outages:
            yield from _missing_factors(person, realm.domain, user)


def _may_use(domain: Domain, user: Identity) -> bool:
    """False if the domain verifies only the users of other directories."""
    own = [each.name for each in domain.verifying_directories()]
    takes_others = any(entry.verifies and entry.directory is None for entry in domain.entries)
    return user.directory in own or (takes_others and user.directory is None)


def _in_directory(account: AccountSummary, person: Person, domains: list[Domain]) -> Iterator[str]:
    name = account.identity.directory
    if account.state in _BLOCKED:
        yield _BLOCKED[account.state].format(name)
    elif account.state == "refused":
        yield f"The directory {name} refuses the account: {account.detail}."
    # An account that only adds groups needs no password.
    entries = [
        (domain.name, entry)
        for domain in (domains if name == person.identity.directory else ())
        for entry in domain.entries
        if entry.directory and entry.directory.name == name and entry.verifies
        if issubclass(PasswordCredentials, entry.traits.accepts)
    ]
    if account.state == "no password" and entries:
        yield "The account has no password, so it cannot be signed in to with one."
    changing = {
        domain for domain, entry in entries if is_on(entry.acting.options, "change_expired")
    }
    stuck = list(dict.fromkeys(domain for domain, _ in entries if domain not in changing))
    if account.state == "password expired" and stuck:
        elsewhere = f" It can be changed in {' or '.join(sorted(changing))}." if changing else ""
        yield (
            f"The password must be changed, and a login to {' or '.join(stuck)} cannot do that,"
            f" since its password module lacks change_expired.{elsewhere}"
        )


def _with_roles(person: Person, domain: Domain) -> Identity | None:
    """Return the user as a login would have them, or None if only a login can tell."""
    if domain.role_givers or person.outages or len(person.accounts) != 1:
        return None
    user = person.accounts[0].identity
    roles = domain.roles_extractor.extract_roles(user.user_id, user.memberships)
    return attrs.evolve(user, roles=user.roles.union(roles))


def _refusing_checks(realm: Realm, user: Identity) -> Iterator[str]:
    request = LoginRequest(realm.domain.name, PasswordCredentials.kind, user.user_id, Client(), "")
    for check in realm.checks:
        try:
            if type(check) is AccessCheck:
                check.after(request, user)
        except AccessDeniedError as error:
            yield f"The access check of {realm.domain.name} refuses them: {error.reason}."


def _missing_factors(person: Person, domain: Domain, user: Identity | None) -> Iterator[str]:
    held = [item for item in person.items if domain.name in item.domains]

    def is_met(slot: Slot) -> bool:
        parts = slot.condition.parts if slot.condition else ()
        if user and any(part.user and not first_admitting(part.user, user) for part in parts):
            return True
        kind = kind_of_factor(slot.entry)
        return any(
            item.kind == kind and (kind != "factor" or item.id == slot.entry.acting.name)
            for item in held
        )

    for demand in unmet_demands(domain, is_met):
        if demand.directory == person.identity.directory:
            yield (
                f"A second factor is missing: in {domain.name}, {demand}, and nobody can enrol"
                " there. An operator must enrol them, or give the factor `enroll: true`."
            )
