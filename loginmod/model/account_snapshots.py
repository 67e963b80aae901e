"""What directories said about a user during a login, kept so that they can be asked again."""

import functools
import hashlib
from collections.abc import Iterable
from typing import NotRequired, TypedDict

import attrs

from loginmod.model.account import Account
from loginmod.model.identity import Identity


@attrs.define
class Lookup:
    """What one directory said about a user, during the login."""

    #: The name that the directory was given.
    name: str
    identity: Identity
    #: True if the directory only supplied groups, for a user who was verified elsewhere.
    groups_only: bool = False


class AccountSnapshot(TypedDict):
    """A `Lookup` in the form that is stored with a session, under the key "sightings"."""

    directory: str
    user_id: str
    name: str
    stable_id: str | None
    #: Short hashes of the groups and roles. None until the directory has been asked for them.
    grants: list[str] | None
    #: When the directory last confirmed this.
    at: float
    groups_only: NotRequired[bool]
    case_sensitive: NotRequired[bool]
    #: Set after an outage: the directory is not asked again before this time.
    retry_at: NotRequired[float]


def snapshots_of(identity: Identity, lookups: Iterable[Lookup], at: float) -> list[AccountSnapshot]:
    """Return one snapshot for each directory in which the login looked this user up."""
    found: dict[str | None, AccountSnapshot] = {}
    # Sorted so that a look-up of the account wins over one of its groups alone.
    for lookup in sorted(lookups, key=lambda lookup: lookup.groups_only):
        seen = lookup.identity
        if seen.directory not in found and identity.is_named(seen.user_id):
            snapshot = unconfirmed(seen, at)
            snapshot["name"], snapshot["grants"] = lookup.name, grants_of(seen)
            if lookup.groups_only:
                snapshot["groups_only"], snapshot["case_sensitive"] = True, identity.case_sensitive
            found[seen.directory] = snapshot
    # A module may name a directory without asking it.
    if identity.directory is not None and identity.directory not in found:
        found[identity.directory] = unconfirmed(identity, at)
    return list(found.values())


def unconfirmed(identity: Identity, at: float) -> AccountSnapshot:
    """Return a snapshot that the first look-up will complete."""
    return {
        "directory": identity.directory or "",
        "user_id": identity.user_id,
        "name": identity.user_id,
        "stable_id": identity.stable_id,
        "grants": None,
        "at": at,
    }


def grants_of(identity: Identity) -> list[str]:
    """Hash each group and role, so that a user with thousands still fits in a record."""
    texts = [*map(str, identity.memberships), *(f"role {role}" for role in identity.roles)]
    return list(map(_short_hash, texts))


@functools.lru_cache(maxsize=4096)  # many users share few groups
def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:12]


def is_due(snapshot: AccountSnapshot, interval: float, now: float) -> bool:
    is_old = snapshot["grants"] is None or snapshot["at"] + interval <= now
    return is_old and snapshot.get("retry_at", 0) <= now


def accounts_of(user: Identity, snapshots: Iterable[AccountSnapshot]) -> list[Account]:
    """Return the user's own account, then their account in each directory that the login used."""
    own = Account.of(user)
    others = (
        attrs.evolve(own, directory=s["directory"], stable_id=s["stable_id"]) for s in snapshots
    )
    return [own, *others]
