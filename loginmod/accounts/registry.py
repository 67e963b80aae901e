"""The identity registry: who is logged in to a domain."""

import time

import attrs

from loginmod.contracts.store import SESSION_KIND_PREFIX, Record, Store, digest
from loginmod.model.errors import AlreadyLoggedInError
from loginmod.model.identity import Identity
from loginmod.stores.compression import data_of, fitting

_KIND = "identity"
#: The most logins recorded per user. Beyond that, the oldest is dropped and no login is refused.
MAX_LOGINS = 100
#: How many seconds a new login counts as active while its session has not been stored yet.
PENDING_SECONDS = 30

#: Maps each login id to its times: `ends` (its latest end) and, if it has a session, `began`.
_Logins = dict[str, dict[str, float]]


def session_kind(domain: str) -> str:
    """Return the store kind of a domain's session records, which are keyed by login id."""
    return SESSION_KIND_PREFIX + digest(domain)[:16]


@attrs.frozen
class IdentityRegistry:
    """Tracks who is logged in to a domain.

    The store has one record per user, which holds their latest identity and their logins.
    """

    _store: Store
    _domain: str

    def get(self, user_id: str) -> Identity | None:
        """Return the identity from the user's latest login, or None if they are not logged in."""
        record = self._store.get(_KIND, self._key(user_id))
        if record and self._any_alive(_other_logins(record, "")):
            return Identity.from_json(data_of(record)["identity"])
        return None

    def register(
        self,
        identity: Identity,
        login_id: str,
        lifetime: float,
        *,
        single: bool = False,
        with_session: bool = False,
        replacing: str | None = None,
    ) -> Identity | None:
        """Record a login for up to `lifetime` seconds. Return the previous identity, if any.

        With `single`, raise `AlreadyLoggedInError` if the user has another active login, apart
        from the one with the id `replacing`. With `with_session`, the login stays active only as
        long as its session does.
        """

        def add(record: Record | None) -> Record:
            others, now = _other_logins(record, login_id), time.time()
            rivals = {key: login for key, login in others.items() if key != replacing}
            if single and self._any_alive(rivals):
                raise AlreadyLoggedInError(reason=f"{identity.user_id!r} is already logged in")
            logins = dict(list(others.items())[1 - MAX_LOGINS :])
            logins[login_id] = {"ends": now + lifetime}
            if with_session:
                logins[login_id]["began"] = now
            return _record(identity.to_json(), logins)

        old = self._store.update(_KIND, self._key(identity.user_id), add)
        return Identity.from_json(data_of(old)["identity"]) if old else None

    def unregister(self, user_id: str, login_id: str, restore: Identity | None = None) -> None:
        """Remove a login.

        If it was the user's latest login and others remain, `restore` (if given) becomes the
        registered identity.
        """

        def remove(record: Record | None) -> Record | None:
            if record is None or login_id not in data_of(record)["logins"]:
                return record
            if not (others := _other_logins(record, login_id)):
                return None
            latest = next(reversed(data_of(record)["logins"])) == login_id
            identity = restore.to_json() if restore and latest else data_of(record)["identity"]
            return _record(identity, others)

        self._store.update(_KIND, self._key(user_id), remove)

    def _any_alive(self, logins: _Logins) -> bool:
        # Check the session itself, so that a login stops counting even if its process died before
        # logging out.
        for login_id, login in reversed(logins.items()):
            if "began" not in login:
                return True
            session = self._store.get(session_kind(self._domain), login_id)
            alive_until = (session.due or 0) if session else login["began"] + PENDING_SECONDS
            if time.time() < alive_until:
                return True
        return False

    def _key(self, user_id: str) -> str:
        return digest(self._domain, user_id)


def _record(identity: object, logins: _Logins) -> Record:
    ends = max(login["ends"] for login in logins.values())
    return fitting({"identity": identity, "logins": logins}, ends)


def _other_logins(record: Record | None, login_id: str) -> _Logins:
    now = time.time()
    logins: _Logins = data_of(record)["logins"] if record else {}
    return {key: login for key, login in logins.items() if key != login_id and login["ends"] > now}
