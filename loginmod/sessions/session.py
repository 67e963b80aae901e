"""Sessions, and their records in a store."""

import contextlib
import copy
import functools
import json
import math
import time
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any

import attrs

from loginmod.accounts.registry import session_kind
from loginmod.contracts.credentials import (
    AnonymousCredentials,
    PasswordCredentials,
    TrustedCredentials,
)
from loginmod.contracts.store import (
    MAX_RECORD,
    Record,
    RecordTooLargeError,
    Store,
    digest,
    user_key,
)
from loginmod.model.account_snapshots import AccountSnapshot, is_due, snapshots_of
from loginmod.model.client import Client
from loginmod.model.errors import LoginError, SessionEndedError, StoreUnavailableError
from loginmod.model.identity import Identity
from loginmod.sessions import leases
from loginmod.sessions.cache import DecodedRecords
from loginmod.stores.compression import data_of, fitting
from loginmod.stores.memory import MemoryStore

MAX_ATTRIBUTES = 1 << 16
#: Seconds for which an expired session's record is kept, so that any node can run its logout.
KEPT_SECONDS = 7 * 86400
#: Keys in a session's notes: how its user was proved, and its login's `LoginState.skipped`.
PROOF, SKIPPED = "proof", "skipped"
#: This note is there until a session is first used, if it came with a replaced remember-me token.
NEW_TOKEN = "new_token"
#: This note marks a login without a stored session, whose modules have already logged out.
ONE_REQUEST = "one_request"
_FOR_EVER = 1e12

Data = dict[str, Any]


@attrs.frozen
class Timeouts:
    idle_timeout: float = attrs.field(default=1800, validator=attrs.validators.gt(0))
    absolute_timeout: float = attrs.field(default=8 * 3600, validator=attrs.validators.gt(0))
    #: Seconds after which a session in use is compared with its directories. 0 means never.
    recheck: float = attrs.field(default=300, validator=attrs.validators.ge(0))


class _State:
    """A decoded session record. Requests share one instance, so it must not be modified."""

    __slots__ = (
        "anonymous",
        "checked_at",
        "data",
        "due",
        "identity",
        "real_identity",
        "snapshots",
        "substitute_snapshots",
    )

    def __init__(self, record: Record, known: Identity | None = None) -> None:
        """Pass `known` if the record was just made from that identity, to save decoding it."""
        self.data, self.due = data_of(record), record.due or 0.0
        self.anonymous: bool = self.data["via"] == AnonymousCredentials.kind
        identity = known if type(known) is Identity else Identity.from_json(self.data["identity"])
        if "sightings" not in self.data and self.data["via"] == TrustedCredentials.kind:
            # Release 0.1.0 did not mark a provider's subjects.
            identity = attrs.evolve(identity, case_sensitive=identity.directory is None)
        self.identity = self.real_identity = identity
        self.snapshots = self._snapshots(self.data, identity)
        self.substitute_snapshots: list[AccountSnapshot] = []
        if substitute := self.data.get("substitute"):
            self.identity = Identity.from_json(substitute)
            self.substitute_snapshots = self._snapshots(substitute, self.identity)
        #: The time of the oldest check, with which most requests can skip the snapshots.
        self.checked_at = math.inf
        for each in self.snapshots + self.substitute_snapshots:
            self.checked_at = min(self.checked_at, 0 if each["grants"] is None else each["at"])

    def _snapshots(self, data: Data, identity: Identity) -> list[AccountSnapshot]:
        if "sightings" in data:
            snapshots: list[AccountSnapshot] = data["sightings"]
            return snapshots
        # Release 0.1.0 kept none. The session's first use looks the account up.
        return snapshots_of(identity, (), self.data["created_at"])


_decoded = DecodedRecords(_State)
# A browser sends its id many times in a row, and hashing it is a tenth of a request's cost.
_digest_cached = functools.lru_cache(maxsize=1024)(digest)
_MAX_CACHED_ID = 64


class StoredSession:
    """The internals of a `Session`: the `Sessions` that it belongs to, and its latest record."""

    __slots__ = ("state", "storage")

    def __init__(self, storage: "Sessions", state: _State) -> None:
        self.storage, self.state = storage, state


class Session:
    """A login session, as it was when it was looked up. Times are in seconds since the epoch."""

    remember_token: str | None = None
    """The next remember-me token. It is set only on a session that a login has just returned."""

    def __init__(self, stored: StoredSession, key: str, id: str | None) -> None:
        self.id = id
        """The secret id with which to look this session up. It is None in lists and events, and
        after `login(session=False)`.
        """
        self.key = key
        """A hash of the id, which identifies the session in lists and logs but grants no access."""
        self._stored = stored

    @property
    def identity(self) -> Identity:
        """The user that the session acts as. During substitution, this is the other user."""
        return self._stored.state.identity

    @property
    def real_identity(self) -> Identity:
        """The user who logged in."""
        return self._stored.state.real_identity

    @property
    def substituted(self) -> bool:
        """True if the session is acting as another user."""
        return bool(self._stored.state.data.get("substitute"))

    @property
    def anonymous(self) -> bool:
        """True if this is the anonymous session, which visitors who have not signed in share."""
        return self._stored.state.anonymous

    @property
    def via(self) -> str:
        """The kind of credentials that started the session, such as "password" or "remember-me"."""
        return str(self._stored.state.data["via"])

    @property
    def client(self) -> Client:
        """The client that started the session."""
        return Client(**self._stored.state.data["client"])

    @property
    def created_at(self) -> float:
        """The time at which the session started."""
        return float(self._stored.state.data["created_at"])

    @property
    def proved_at(self) -> float | None:
        """The time at which the user proved who they are, or None if that is not known.

        It is None for a session that began with a token, such as a remembered one.
        """
        at: float | None = self._proof["at"]
        return at

    @property
    def proved_by(self) -> tuple[str, ...]:
        """The names of the modules that verified the user or checked a second factor."""
        return tuple(self._proof["by"])

    @property
    def second_factor(self) -> bool:
        """True if a module that provides "second-factor" passed in this session's login."""
        return bool(self._proof["second_factor"])

    @property
    def _proof(self) -> Data:
        if proof := notes_of(self).get(PROOF):
            return dict(proof)
        # An earlier release recorded nothing.
        typed_a_password = self.via == PasswordCredentials.kind
        return {
            "at": self.created_at if typed_a_password else None,
            "by": (),
            "second_factor": False,
        }

    @property
    def last_seen_at(self) -> float:
        """The time of the session's last recorded use. It can lag by up to a minute."""
        return float(self._stored.state.data["last_seen_at"])

    @property
    def expires_at(self) -> float:
        """The time at which the session expires, unless further use extends it."""
        return self._stored.state.due

    @property
    def attributes(self) -> MutableMapping[str, Any]:
        """The application's own JSON values. Setting or deleting one is saved immediately."""
        return _Attributes(self)

    def __repr__(self) -> str:
        return f"<Session {self.key[:12]} of {self.identity.user_id!r}>"


def stored(session: Session) -> StoredSession:
    return session._stored  # noqa: SLF001 (hidden from applications, which hold `Session`)


@attrs.frozen(repr=False, eq=False)
class _Attributes(MutableMapping[str, Any]):
    _session: Session

    @property
    def _values(self) -> Data:
        values: Data = stored(self._session).state.data["attributes"]
        return values

    def __getitem__(self, name: str) -> Any:
        return copy.deepcopy(self._values[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __setitem__(self, name: str, value: Any) -> None:
        if not isinstance(name, str):
            raise TypeError("an attribute's name is text")
        as_json = json.loads(json.dumps(value, allow_nan=False))
        self._change(lambda values: values | {name: as_json})

    def __delitem__(self, name: str) -> None:
        if name not in self._values:
            raise KeyError(name)
        self._change(lambda values: {k: v for k, v in values.items() if k != name})

    def _change(self, change: Callable[[Data], Data]) -> None:
        if self._session.anonymous:
            raise TypeError("all visitors share the anonymous session, so it holds no attributes")

        def limited(data: Data) -> Data:
            values = change(data["attributes"])
            if len(json.dumps(values)) > MAX_ATTRIBUTES:
                raise ValueError(f"a session's attributes are limited to {MAX_ATTRIBUTES:,} bytes")
            return {"attributes": values}

        stored(self._session).storage.update(self._session, limited)

    def __repr__(self) -> str:
        return f"<attributes {list(self)!r}>"


class Sessions:
    """Stores one domain's sessions. `Realm` does the other work of starting and ending them."""

    #: False for the storage that `local` returns.
    is_stored = True

    def __init__(self, store: Store, domain: str, timeouts: Timeouts) -> None:
        self._store, self.domain, self._kind = store, domain, session_kind(domain)
        self.timeouts = timeouts
        self._touch_after = min(60, timeouts.idle_timeout / 20)

    @classmethod
    def local(cls, domain: str, recheck: float = 0) -> "Sessions":
        """Return private storage for a session that cannot be looked up and never times out."""
        storage = cls(MemoryStore(), domain, Timeouts(_FOR_EVER, _FOR_EVER, recheck))
        storage.is_stored = False
        return storage

    def key(self, session_id: str) -> str:
        hashed = _digest_cached if len(session_id) <= _MAX_CACHED_ID else digest
        return hashed(self.domain, session_id)

    def owner(self, user_id: str) -> str:
        return user_key(self.domain, user_id)

    def create(
        self,
        id: str,
        identity: Identity,
        client: Client,
        via: str,
        notes: Data,
        snapshots: Sequence[AccountSnapshot] = (),
        attributes: Data | None = None,
    ) -> Session:
        """Store a new session. `notes` is loginmod's own data, such as what single logout needs."""
        now, key = time.time(), self.key(id)
        data = {
            "identity": identity.to_json(),
            "client": {"ip": client.ip, "api": client.api, "user_agent": client.user_agent},
            "via": via,
            "created_at": now,
            "last_seen_at": now,
            "attributes": attributes or {},
            "notes": notes,
            "sightings": list(snapshots),
        }
        try:
            record = self._record(data)
            # The key is nearly always free, and `add` saves the read that `put` starts with.
            if not self._store.add(self._kind, key, record):
                self._store.put(self._kind, key, record)
        except RecordTooLargeError:
            raise LoginError(
                reason="the session, with the user's groups and attributes, is over the limit of "
                f"{MAX_RECORD:,} bytes when compressed"
            ) from None
        return Session(StoredSession(self, _State(record, identity)), key, id)

    def _record(self, data: Data) -> Record:
        latest = data["created_at"] + self.timeouts.absolute_timeout
        due = min(data["last_seen_at"] + self.timeouts.idle_timeout, latest)
        owner = self.owner(data["identity"]["user_id"])
        return fitting(data, math.ceil(due + KEPT_SECONDS), owner, due)

    def get(self, key: str, id: str | None = None) -> Session | None:
        """Return the session with this key even if it has expired, or None if there is none."""
        if (text := self._store.read(self._kind, key)) is None:
            return None
        return Session(StoredSession(self, _decoded.get(key, text)), key, id)

    def touch(self, session: Session) -> None:
        """Reset the idle timeout. To save a write, do nothing if it was reset recently."""
        now = time.time()
        if now - stored(session).state.data["last_seen_at"] >= self._touch_after:
            with contextlib.suppress(StoreUnavailableError):
                self.update(session, lambda _: {"last_seen_at": now})

    def update(self, session: Session, change: Callable[[Data], Data]) -> None:
        """Change some fields atomically, in the store and in `session`."""
        written = []

        def apply(old: Record | None) -> Record:
            if old is None or leases.is_due(old):
                raise SessionEndedError
            data = data_of(old)
            written.append(self._record(data | change(data)))
            return written[-1]

        self._store.update(self._kind, session.key, apply)
        stored(session).state = _State(written[-1])

    def take(self, key: str, *, only_if_due: bool) -> Session | None:
        """Delete a session and return it. If callers race, on any nodes, only one receives it."""
        kept = False

        def delete(old: Record | None) -> Record | None:
            nonlocal kept
            kept = old is not None and only_if_due and not leases.is_due(old)
            return old if kept else None

        record = self._store.update(self._kind, key, delete)
        if record is None or kept:
            return None
        return Session(StoredSession(self, _State(record)), key, None)

    def keys(self, user_id: str | None) -> list[str]:
        return list(self._store.keys(self._kind, None if user_id is None else self.owner(user_id)))

    def due(self) -> list[str]:
        return list(self._store.due(self._kind, 500))


def needs_recheck(session: Session) -> bool:
    """True if it is time to ask a directory about the session's user again."""
    inner = stored(session)
    state, interval, now = inner.state, inner.storage.timeouts.recheck, time.time()
    if not interval or now < state.checked_at + interval:
        return False
    return any(is_due(each, interval, now) for each in state.snapshots + state.substitute_snapshots)


def notes_of(session: Session) -> Data:
    notes: Data = stored(session).state.data["notes"]
    return notes


def set_note(session: Session, name: str, value: object) -> None:
    stored(session).storage.update(session, lambda data: {"notes": data["notes"] | {name: value}})


def without_secrets(session: Session) -> Session:
    return Session(StoredSession(stored(session).storage, stored(session).state), session.key, None)
