"""Whom a revocation covers, and a record of it for logins that have no stored session.

Those are logins that are still under way, long connections through Basic, and Django's sessions.
"""

import time
from collections.abc import Collection, Sequence

import attrs

from loginmod.contracts.store import Record, Store, digest
from loginmod.model.account_snapshots import AccountLocation, AccountSnapshot
from loginmod.model.identity import Identity
from loginmod.model.text import fold

_KIND, _REMOVED = "revoked", "removed"
#: A record must outlast Django's sessions, and browsers keep a cookie for 400 days at most.
KEPT_SECONDS = 400 * 86400
_MAX_TARGETS = 100


@attrs.frozen
class Target:
    """The user who is revoked: everybody of this name, or only one directory's."""

    user_id: str
    directory: str | None = None
    stable_id: str | None = None

    @classmethod
    def of(cls, user: str | Identity) -> "Target":
        if isinstance(user, str):
            return cls(user)
        return cls(user.user_id, user.directory, user.stable_id)

    def covers(
        self, identity: Identity, snapshots: Sequence[AccountSnapshot], configured: Collection[str]
    ) -> bool:
        """True if this is the user, in any of the directories that their login relied on."""
        locations = [AccountLocation(identity.directory, identity.stable_id)]
        locations += [AccountLocation(each["directory"], each["stable_id"]) for each in snapshots]
        own = AccountLocation(self.directory, self.stable_id)
        elsewhere = all(own.is_apart_from(location, configured) for location in locations)
        return identity.is_named(self.user_id) and not elsewhere


@attrs.frozen
class Revocations:
    _store: Store
    _domain: str
    #: The names of the configured directories.
    _directories: Collection[str]

    def note(self, target: Target | None) -> None:
        """Record that a user, or with None everybody, was revoked just now."""
        now = time.time()
        if target is None:
            self._store.put(_KIND, self._domain, Record({"at": now}, now + KEPT_SECONDS))
            return
        fields = list(attrs.astuple(target))

        def add(old: Record | None) -> Record:
            earlier = old.data.get("targets", []) if old else []
            others = [each for each in earlier if each[1:] != fields][-_MAX_TARGETS:]
            data = {"at": now, "targets": [*others, [now, *fields]]}
            return Record(data, now + KEPT_SECONDS, spare=True)

        self._store.update(_KIND, self._key(target.user_id), add)

    def latest(self, identity: Identity, snapshots: Sequence[AccountSnapshot] = ()) -> float:
        """Return the time of the latest revocation that covers the user, or 0."""
        times = [0.0]
        for key in (self._key(identity.user_id), self._domain):
            record = self._store.get(_KIND, key)
            if record and "targets" not in record.data:
                times.append(record.data["at"])
            elif record:
                for at, *fields in record.data["targets"]:
                    if Target(*fields).covers(identity, snapshots, self._directories):
                        times.append(at)
        return max(times)

    def note_removal(self, user: Identity) -> None:
        """Record that an account is being removed, so that its name may be somebody else's next."""
        now = time.time()
        data = {"at": now, "directory": user.directory, "stable_id": user.stable_id}
        self._store.put(
            _REMOVED, self._key(user.user_id), Record(data, now + KEPT_SECONDS, spare=True)
        )

    def removed_at(self, user: Identity) -> float:
        """Return when an earlier account of this name left the same directory, or 0."""
        record = self._store.get(_REMOVED, self._key(user.user_id))
        data = record.data if record else {}
        is_earlier = (
            data.get("directory") == user.directory and data.get("stable_id") != user.stable_id
        )
        return float(data.get("at", 0)) if is_earlier else 0

    def _key(self, user_id: str) -> str:
        return digest(self._domain, fold(user_id))
