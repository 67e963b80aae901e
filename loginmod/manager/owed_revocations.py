"""Revocations that must follow a change, such as a new password.

The change and the revocation are writes to different servers. A note is stored before both, so
that any node can finish the job if the process dies, or the store fails, between them.
"""

import contextlib
import secrets
import time
from typing import Protocol

import attrs

from loginmod.core.identity import Identity
from loginmod.core.store import Record, Store, digest
from loginmod.manager.sessions import KEPT_SECONDS

#: Seconds that a process has for the revocation before another takes over.
TAKE_OVER_SECONDS = 30
#: Seconds without a look at the notes, after which another domain's sweeper takes care of them.
_NEGLECT_SECONDS = 10


class Revoking(Protocol):
    """The two steps of a revocation."""

    def end_sessions_of(self, user: Identity, keep: str | None) -> int: ...

    def revoke_modules_tokens(self, user: Identity) -> None: ...


class OwedRevocations:
    """One domain's notes."""

    def __init__(self, store: Store, domain: str) -> None:
        self._store, self._kind = store, f"revoke-v1-{digest(domain)[:16]}"
        self._looked_at = 0.0

    @property
    def are_neglected(self) -> bool:
        """True if this process has not called `settle_overdue` lately."""
        return time.time() - self._looked_at > _NEGLECT_SECONDS

    def add(self, user: Identity, keep: str | None) -> str:
        """Store a note, and return its key. `keep` is the key of a session to spare."""
        account = attrs.evolve(user, memberships=(), roles=(), attributes={})
        key, now = secrets.token_hex(16), time.time()
        data = {"user": account.to_json(), "keep": keep}
        record = Record(data, now + KEPT_SECONDS, due=now + TAKE_OVER_SECONDS)
        self._store.put(self._kind, key, record)
        return key

    def remove(self, key: str) -> None:
        self._store.take(self._kind, key)

    def settle_overdue(self, realm: Revoking) -> None:
        self._looked_at = time.time()
        # If one revocation fails, the others must still be made.
        with contextlib.ExitStack() as all_of_them:
            for key in self._store.due(self._kind, 100):
                all_of_them.callback(self._settle, key, realm)

    def _settle(self, key: str, realm: Revoking) -> None:
        record, now = self._store.get(self._kind, key), time.time()
        if record is None or (record.due or 0) > now:
            return
        # Postpone the note rather than delete it, since this process may die too.
        claimed = attrs.evolve(record, due=now + TAKE_OVER_SECONDS)
        if not self._store.swap(self._kind, key, record.encode(), claimed):
            return
        user = Identity.from_json(record.data["user"])
        if not record.data.get("sessions_ended"):
            realm.end_sessions_of(user, record.data["keep"])
            # A module may go on failing for days, and must not end each new session meanwhile.
            half_done = attrs.evolve(claimed, data=claimed.data | {"sessions_ended": True})
            self._store.swap(self._kind, key, claimed.encode(), half_done)
        realm.revoke_modules_tokens(user)
        self.remove(key)
