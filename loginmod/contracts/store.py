"""The base class of stores: expiring records with atomic updates."""

import abc
import hashlib
import json
from collections.abc import Callable, Iterable
from typing import Any

import attrs

from loginmod.model.errors import StoreUnavailableError
from loginmod.model.text import fold

FORMAT_VERSION = 1
MAX_RECORD = 1 << 20
_MAX_TRIES = 1000
LOCKOUT_KIND, SUBMISSION_KIND, SESSION_KIND_PREFIX = "lockout", "submission-v1", "session-"

_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def digest(*parts: str) -> str:
    """Return a fixed-length hash for use as a key, so that keys do not reveal names or tokens."""
    return hashlib.sha256("\0".join(parts).encode(errors="surrogatepass")).hexdigest()


def user_key(domain: str, name: str) -> str:
    """Return the key or owner under which a domain keeps records about this user name."""
    return digest(domain, fold(name))


class RecordTooLargeError(ValueError):
    """A record is over `MAX_RECORD`."""


@attrs.frozen
class Record:
    """JSON data with an expiry time, as kept in a `Store`."""

    data: dict[str, Any] = attrs.field(repr=False)
    """The content, which must be serialisable as JSON."""
    expires: float
    """When the record expires, in seconds since the epoch."""
    owner: str | None = None
    """An optional second key, by which `Store.keys` can list the record."""
    due: float | None = None
    """The time from which `Store.due` lists the record, or None for never."""
    spare: bool = False
    """True if a full store may evict the record before it expires."""

    def encode(self) -> str:
        """Return the record as JSON text. Raise `ValueError` if it is too large."""
        # The Redis store reads `expires` from the start of this text, and `owner` from its end.
        stored = {"version": FORMAT_VERSION, "expires": self.expires, "data": self.data}
        listed = {"owner": self.owner, "due": self.due}
        stored |= {name: value for name, value in listed.items() if value is not None}
        text = _to_json(stored)
        if len(text) > MAX_RECORD:
            raise RecordTooLargeError(f"a record may hold {MAX_RECORD} bytes of JSON at most")
        return text

    @classmethod
    def decode(cls, text: str) -> "Record":
        """Parse the result of `encode`.

        Raise `StoreUnavailableError` if the text is damaged or has another format version.
        """
        try:
            stored = json.loads(text)
            if stored["version"] == FORMAT_VERSION:
                if not isinstance(stored["data"], dict):
                    raise TypeError
                return cls(
                    stored["data"], stored["expires"], stored.get("owner"), stored.get("due")
                )
        except (ValueError, KeyError, TypeError):
            raise StoreUnavailableError("the store holds a damaged record") from None
        raise StoreUnavailableError(
            f"the store holds a record of format {stored['version']!r}, "
            f"and this release reads format {FORMAT_VERSION}; upgrade loginmod"
        )


class EncodedOnce(Record):
    """A record that caches its encoded text. Its data must not be changed."""

    _text: str

    def encode(self) -> str:
        if "_text" not in vars(self):
            vars(self)["_text"] = super().encode()
        return self._text


class Store(abc.ABC):
    """The base class of stores, which hold expiring records such as sessions, by kind and key.

    A subclass defines `read`, `swap`, `keys` and `due`. Every method raises `StoreUnavailableError`
    on an outage. A kind is a word of up to 32 characters. A key or an owner has up to 255.
    """

    shared = True
    """True if other processes see the same records."""

    @abc.abstractmethod
    def read(self, kind: str, key: str) -> str | None:
        """Return the encoded record, or None if it is absent or has expired."""

    @abc.abstractmethod
    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        """Atomically write `new` if `read` would still return `old`. Return True if it did.

        If `new` is None, delete the record.
        """

    @abc.abstractmethod
    def keys(self, kind: str, owner: str | None = None) -> Iterable[str]:
        """Return the keys of this kind, or only `owner`'s. Some may have just expired."""

    @abc.abstractmethod
    def due(self, kind: str, limit: int) -> Iterable[str]:
        """Return the keys of up to about `limit` records whose `due` time has passed."""

    def close(self) -> None:  # noqa: B027
        """Release any connections. This is called when the configuration is closed."""

    def get(self, kind: str, key: str) -> Record | None:
        """Return the record, or None if it is absent or has expired."""
        text = self.read(kind, key)
        return None if text is None else Record.decode(text)

    def put(self, kind: str, key: str, record: Record) -> None:
        """Write a record, replacing any existing one."""
        self.update(kind, key, lambda _: record)

    def add(self, kind: str, key: str, record: Record) -> bool:
        """Write a record unless one exists. If callers race, only one of them gets True."""
        return self.swap(kind, key, None, record)

    def take(self, kind: str, key: str) -> Record | None:
        """Delete a record and return it, or None. If callers race, only one gets the record."""
        return self.update(kind, key, lambda _: None)

    def update(
        self, kind: str, key: str, change: Callable[[Record | None], Record | None]
    ) -> Record | None:
        """Atomically replace a record with `change(record)`, and return the old record.

        None means no record. `change` is called again whenever another writer got there first. It
        may raise to leave the record unchanged.
        """
        for _ in range(_MAX_TRIES):
            text = self.read(kind, key)
            old = None if text is None else Record.decode(text)
            new = change(old)
            if new is old or self.swap(kind, key, text, new):
                return old
        raise StoreUnavailableError(f"a {kind} record is changing too fast to be updated")
