"""The identity registry: who is logged in to a domain."""

import time

import attrs

from loginmod.core.errors import AlreadyLoggedInError
from loginmod.core.identity import Identity
from loginmod.core.store import Record, Store

_KIND = "identity"
#: Logins remembered per user. Past that the oldest is forgotten, and nobody is refused.
MAX_LOGINS = 100


@attrs.frozen
class IdentityRegistry:
    """One record per user holds the latest identity and when each login lapses."""

    _store: Store
    _domain: str

    def get(self, user_id: str) -> Identity | None:
        """The identity of the user's latest login, or None if they are not logged in."""
        record = self._store.get(_KIND, self._key(user_id))
        return Identity.from_json(record.data["identity"]) if record else None

    def register(
        self, identity: Identity, login_id: str, lifetime: float, *, single: bool = False
    ) -> Identity | None:
        """Add a login. Returns the identity that was registered before."""

        def add(record: Record | None) -> Record:
            others = _other_logins(record, login_id)
            if single and others:
                raise AlreadyLoggedInError(reason=f"{identity.user_id!r} is already logged in")
            logins = dict(list(others.items())[1 - MAX_LOGINS :])
            logins[login_id] = time.time() + lifetime
            return Record({"identity": identity.to_json(), "logins": logins}, max(logins.values()))

        old = self._store.update(_KIND, self._key(identity.user_id), add)
        return Identity.from_json(old.data["identity"]) if old else None

    def unregister(self, user_id: str, login_id: str, restore: Identity | None = None) -> None:
        """Remove a login. If it was the latest, `restore` takes its identity's place."""

        def remove(record: Record | None) -> Record | None:
            if record is None or login_id not in record.data["logins"]:
                return record
            if not (others := _other_logins(record, login_id)):
                return None
            latest = next(reversed(record.data["logins"])) == login_id
            identity = restore.to_json() if restore and latest else record.data["identity"]
            return Record({"identity": identity, "logins": others}, max(others.values()))

        self._store.update(_KIND, self._key(user_id), remove)

    def _key(self, user_id: str) -> str:
        return f"{self._domain}/{user_id}"


def _other_logins(record: Record | None, login_id: str) -> dict[str, float]:
    now = time.time()
    logins: dict[str, float] = record.data["logins"] if record else {}
    return {other: ends for other, ends in logins.items() if other != login_id and ends > now}
