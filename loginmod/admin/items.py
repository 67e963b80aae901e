"""What loginmod keeps about a user in one domain: locks, second factors and tokens."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Literal, cast

import attrs

from loginmod.accounts.enrolments import Enrolments, locked_until
from loginmod.accounts.passkeys import Passkeys
from loginmod.checks import counters
from loginmod.checks.lockout import BruteForceCheck
from loginmod.engine.entry import Entry
from loginmod.manager.api_tokens import table_of
from loginmod.manager.factors import Factors, StoredFactor
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.client import Client
from loginmod.model.errors import ConfigError
from loginmod.model.identity import Identity

_STEP_SECONDS = 30
Kind = Literal[
    "lock",
    "address-lock",
    "code-lock",
    "totp",
    "passkey",
    "factor",
    "api-token",
    "remember-me",
    "trusted-browser",
]


@attrs.frozen
class Item:
    """A lock, a second factor, a token or a remembered browser."""

    kind: Kind
    """`lock` (on a name), `address-lock`, `code-lock` (on an app), `totp`, `passkey`, `factor`
    (a site's own), `api-token`, `remember-me` or `trusted-browser`."""
    domains: tuple[str, ...]
    """Where it applies. Several domains may share one factor."""
    id: str
    """The id of a token or a passkey, the address of an `address-lock`, or a `factor`'s module."""
    description: str
    """What it is, in words."""
    used_at: float | None = None
    """When it was last used, if that is known."""
    ends_at: float | None = None
    """When it expires, if it does."""


def merged(items: Iterable[Item]) -> list[Item]:
    """List a factor once, even if several domains keep it in one table."""
    found: dict[object, Item] = {}
    for item in items:
        is_shared = item.kind in ("totp", "passkey", "factor", "code-lock")
        key = item.kind, item.id, None if is_shared else item.domains
        domains = (*found[key].domains, *item.domains) if key in found else item.domains
        found[key] = attrs.evolve(item, domains=tuple(dict.fromkeys(domains)))
    return list(found.values())


def locks(realm: Realm, names: Collection[str], addresses: Collection[str]) -> Iterator[Item]:
    """Yield the locks on these names, and those on the addresses that they were refused from."""
    store, domain = realm.store, realm.domain.name
    for name in counters.with_locked_names(store, domain, names):
        for lock in counters.locks_on(store, domain, name):
            what = "failed logins" if lock.is_for_password else "failed attempts"
            where = f" from {lock.address}" if lock.address else ""
            yield Item("lock", (domain,), lock.key, f"Too many {what}{where}", ends_at=lock.until)
    for check in (each for each in realm.checks if isinstance(each, BruteForceCheck)):
        for ip in {counters.address_key(each): each for each in addresses}.values():
            counter = check.counter_of_address(domain, ip)
            if until := counter and counters.locked_until(store, counter):
                text = f"Too many failed logins from {counters.address_key(ip)}, under any name"
                yield Item("address-lock", (domain,), ip, text, ends_at=until)


def kind_of_factor(entry: Entry) -> Kind:
    options = entry.acting.options
    if isinstance(getattr(options, "enrolments", None), Enrolments):
        return "totp"
    return "passkey" if isinstance(getattr(options, "passkeys", None), Passkeys) else "factor"


def _held(realm: Realm, kind: str, user: Identity) -> list[StoredFactor]:
    try:
        factors = Factors(realm, kind)
    except ConfigError:
        return []
    return factors.of_user(user)


def _apps(realm: Realm, user: Identity) -> Iterator[Item]:
    here = (realm.domain.name,)
    for held in _held(realm, "totp", user):
        app = held.factor
        text = f"Authenticator app (recovery codes left: {app.recovery_codes_left})"
        yield Item("totp", here, held.id, text, used_at=app.last_step * _STEP_SECONDS or None)
        if until := locked_until(cast(Enrolments, held.table), app):
            yield Item("code-lock", here, held.id, "Too many wrong one-time codes", ends_at=until)


def _passkeys(realm: Realm, user: Identity) -> Iterator[Item]:
    for held in _held(realm, "passkey", user):
        text, used_at = f"Passkey “{held.factor.name}”", held.factor.last_used_at
        yield Item("passkey", (realm.domain.name,), held.id, text, used_at)


def own_factors(realm: Realm, user: Identity) -> Iterator[Item]:
    """Ask the site's own modules. They expect a real user, and not a mistyped name."""
    for slot in realm.domain.root.modules:
        entry, name = slot.entry, slot.entry.acting.name
        if kind_of_factor(entry) == "factor" and slot.is_for(user) and entry.is_enrolled(user):
            yield Item("factor", (realm.domain.name,), name, f"Enrolled in {name}")


def _api_tokens(realm: Realm, user: Identity) -> Iterator[Item]:
    table, name = table_of(realm.domain), realm.domain.name
    for token in table.of_user(name, user) if table else ():
        text = f"API token “{token.name}”"
        yield Item("api-token", (name,), token.id, text, token.last_used_at, token.expires_at)


def _browsers(realm: Realm, user: Identity) -> Iterator[Item]:
    here = (realm.domain.name,)
    for device in realm.tokens.devices(Account.of(user)):
        text = f"Remembered browser{_at(device.client)}"
        yield Item("remember-me", here, device.key, text, device.last_used_at, device.expires_at)
    for each in realm.trusted_browsers.of_user(user):
        text = f"Browser that skips the second factor{_at(each.client)}"
        yield Item("trusted-browser", here, each.key, text, ends_at=each.expires_at)


def _at(client: Client) -> str:
    return f", at {client.ip}" if client.ip else ""


#: Each asks another server, and so may fail without the others.
READERS = (_apps, _passkeys, _api_tokens, _browsers)


def owners_of_factors(realm: Realm, name: str) -> Sequence[Account]:
    """Return the accounts of this id that have an app or a passkey. No directory is asked."""
    kinds = ("totp", "passkey")
    return [held.owner for kind in kinds for held in _held(realm, kind, Identity(name))]
