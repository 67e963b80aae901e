"""The latest login of one user of a host application, such as Django.

The host keeps sessions and tokens of its own, which loginmod cannot end. With this record it can
ask whether the account has been revoked since, or has changed in its directory.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from loginmod.accounts.binding import Binding
from loginmod.contracts.store import Record
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.account_snapshots import AccountSnapshot, is_due
from loginmod.sessions.owed_revocations import SESSIONS_STEP
from loginmod.sessions.recheck import AccountChangedError


@attrs.frozen
class LatestLogin:
    _realm: Realm
    _kind: str
    _key: str
    #: Seconds for which the record is kept after its last change.
    _lifetime: float
    #: True if the host can do without the record, so that a full store may drop it.
    _is_evictable: bool = False

    def read(self) -> Record | None:
        self._realm.catch_up_on_revocations()
        return self._realm.store.get(self._kind, self._key)

    def save(self, user_id: str, snapshots: Sequence[AccountSnapshot]) -> None:
        data = {"user_id": user_id, "sightings": list(snapshots)}
        self._realm.store.put(self._kind, self._key, self._record(data))

    def change(self, changed: Callable[[dict[str, Any]], dict[str, Any]]) -> dict[str, Any]:
        """Atomically replace the record's data, which is {} at first. Return what was saved."""
        data: dict[str, Any] = {}

        def new(old: Record | None) -> Record:
            nonlocal data
            data = changed(old.data if old else {})
            return self._record(data)

        self._realm.store.update(self._kind, self._key, new)
        return data

    def is_being_revoked(self, accounts: Sequence[Account]) -> bool:
        unfinished = self._realm.owed_revocations.unfinished(accounts)
        return any(SESSIONS_STEP not in task.done for task in unfinished)

    def recheck(self, record: Record, binding: Binding) -> list[AccountSnapshot] | None:
        """Ask the directories if that is due, and return the new snapshots, or else None.

        Raise `AccountChangedError` if the host's sessions must end.
        """
        interval, now = self._realm.sessions.timeouts.recheck, time.time()
        snapshots = record.data["sightings"]
        if not (interval and any(is_due(each, interval, now) for each in snapshots)):
            return None
        renewed = self._realm.rechecker.renewed(snapshots, interval)
        self.update(record, renewed, binding)
        return renewed

    def update(
        self, record: Record | None, renewed: list[AccountSnapshot], binding: Binding
    ) -> None:
        """Keep what the directories have said, unless a new login has replaced the record."""
        if any(binding.is_replaced_by(each["directory"], each["stable_id"]) for each in renewed):
            raise AccountChangedError(reason="the name belongs to another account now")
        old, data = (record.encode(), record.data) if record else (None, {})
        if renewed != data.get("sightings"):
            new = self._record(data | {"sightings": renewed})
            self._realm.store.swap(self._kind, self._key, old, new)

    def forget(self, record: Record | None = None) -> None:
        """Delete the record. If `record` is given, do so only if no new login has replaced it."""
        if record:
            self._realm.store.swap(self._kind, self._key, record.encode(), None)
        else:
            self._realm.store.take(self._kind, self._key)

    def _record(self, data: dict[str, Any]) -> Record:
        return Record(data, time.time() + self._lifetime, spare=self._is_evictable)
