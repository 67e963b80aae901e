"""The base class of stores: expiring records with atomic updates."""

import abc
import hashlib
import json
from collections.abc import Callable, Iterable
from typing import Any

import attrs

from loginmod.core.errors import StoreUnavailableError

FORMAT_VERSION = 1
MAX_RECORD = 1 << 20
_MAX_TRIES = 1000


def digest(*parts: str) -> str:
    """A key of fixed length, from which no name or token can be read back."""
    return hashlib.sha256("\0".join(parts).encode(errors="surrogatepass")).hexdigest()


@attrs.frozen
class Record:
    """JSON data that is gone after `expires`, in seconds since the epoch."""

    data: dict[str, Any] = attrs.field(repr=False)
    expires: float
    #: A key under which `Store.keys` lists the record.
    owner: str | None = None
    #: When `Store.due` starts to list the record.
    due: float | None = None
    #: Whether a full store may drop the record early.
    spare: bool = False

    def encode(self) -> str:
        # The Redis store reads `expires` from the start of this text.
        stored = {"version": FORMAT_VERSION, "expires": self.expires, "data": self.data}
        listed = {"owner": self.owner, "due": self.due}
        stored |= {name: value for name, value in listed.items() if value is not None}
        text = json.dumps(stored, separators=(",", ":"), allow_nan=False)
        if len(text) > MAX_RECORD:
            raise ValueError(f"a record may hold {MAX_RECORD} bytes of JSON at most")
        return text

    @classmethod
    def decode(cls, text: str) -> "Record":
        try:
            stored = json.loads(text)
            if stored["version"] == FORMAT_VERSION:
                return cls(
                    stored["data"], stored["expires"], stored.get("owner"), stored.get("due")
                )
        except (ValueError, KeyError, TypeError):
            raise StoreUnavailableError("the store holds a damaged record") from None
        raise StoreUnavailableError(
            f"the store holds a record of format {stored['version']!r}, "
            f"and this release reads format {FORMAT_VERSION}; upgrade loginmod"
        )


class Store(abc.ABC):
    """Records by kind and key. Every method raises `StoreUnavailableError` on an outage.

    A kind is a word of up to 32 characters. A key or owner has up to 255.
    """

    #: Whether other processes see the same records.
    shared = True

    @abc.abstractmethod
    def read(self, kind: str, key: str) -> str | None:
        """The encoded record, or None if it is absent or has expired."""

    @abc.abstractmethod
    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        """Write `new`, or delete, in one step and only if `read` would still give `old`."""

    @abc.abstractmethod
    def keys(self, kind: str, owner: str | None = None) -> Iterable[str]:
        """The keys of one owner's records, or of all. Some may have just expired."""

    @abc.abstractmethod
    def due(self, kind: str, limit: int) -> Iterable[str]:
        """The keys of about `limit` records whose `due` time has come."""

    def close(self) -> None:  # noqa: B027
        """Release connections."""

    def get(self, kind: str, key: str) -> Record | None:
        text = self.read(kind, key)
        return None if text is None else Record.decode(text)

    def put(self, kind: str, key: str, record: Record) -> None:
        self.update(kind, key, lambda _: record)

    def add(self, kind: str, key: str, record: Record) -> bool:
        """Write a record unless there is one. Of callers that race, one gets True."""
        return self.swap(kind, key, None, record)

    def take(self, kind: str, key: str) -> Record | None:
        """Delete a record. Of callers that race, one gets it."""
        return self.update(kind, key, lambda _: None)

    def update(
        self, kind: str, key: str, change: Callable[[Record | None], Record | None]
    ) -> Record | None:
        """Replace a record with `change(record)` atomically, and return the one replaced.

        None stands for no record. `change` runs again whenever another writer came first,
        and may raise to leave the record alone.
        """
        for _ in range(_MAX_TRIES):
            text = self.read(kind, key)
            old = None if text is None else Record.decode(text)
            new = change(old)
            if new is old or self.swap(kind, key, text, new):
                return old
        raise StoreUnavailableError(f"a {kind} record is changing too fast to be updated")
