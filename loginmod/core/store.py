"""The base class of stores: expiring records with atomic updates."""

import abc
import json
from collections.abc import Callable
from typing import Any

import attrs

from loginmod.core.errors import StoreUnavailableError

FORMAT_VERSION = 1
MAX_RECORD = 1 << 20
_MAX_TRIES = 1000


@attrs.frozen
class Record:
    """JSON data that is gone after `expires`, in seconds since the epoch."""

    data: dict[str, Any] = attrs.field(repr=False)
    expires: float

    def encode(self) -> str:
        text = json.dumps(
            {"version": FORMAT_VERSION, "expires": self.expires, "data": self.data},
            separators=(",", ":"),
            allow_nan=False,
        )
        if len(text) > MAX_RECORD:
            raise ValueError(f"a record may hold {MAX_RECORD} bytes of JSON at most")
        return text

    @classmethod
    def decode(cls, text: str) -> "Record":
        try:
            stored = json.loads(text)
            if stored["version"] == FORMAT_VERSION:
                return cls(stored["data"], stored["expires"])
        except (ValueError, KeyError, TypeError):
            raise StoreUnavailableError("the store holds a damaged record") from None
        raise StoreUnavailableError(
            f"the store holds a record of format {stored['version']!r}, "
            f"and this release reads format {FORMAT_VERSION}; upgrade loginmod"
        )


class Store(abc.ABC):
    """Records by kind and key. Every method raises `StoreUnavailableError` on an outage."""

    @abc.abstractmethod
    def read(self, kind: str, key: str) -> str | None:
        """The encoded record, or None if it is absent or has expired."""

    @abc.abstractmethod
    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        """Write `new`, or delete, in one step and only if `read` would still give `old`."""

    def close(self) -> None:  # noqa: B027
        """Release connections."""

    def get(self, kind: str, key: str) -> Record | None:
        text = self.read(kind, key)
        return None if text is None else Record.decode(text)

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
