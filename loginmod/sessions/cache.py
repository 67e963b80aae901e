"""A cache of the session records that have been decoded."""

from collections.abc import Callable
from typing import Generic, TypeVar

from loginmod.contracts.store import Record
from loginmod.model.process import Lock

T = TypeVar("T")

MAX_CACHED, MAX_CACHED_BYTES = 1024, 8 << 20


class DecodedRecords(Generic[T]):
    """The store is still read at every request. This only avoids decoding the same text again."""

    def __init__(self, decode: Callable[[Record], T]) -> None:
        self._decode, self._lock = decode, Lock()
        #: The latest text under each key, its decoded form and its size. The oldest is first.
        self._kept: dict[str, tuple[str, T, int]] = {}
        self._size = 0

    def get(self, key: str, text: str) -> T:
        # Comparing a long text is many times quicker than hashing it.
        if (kept := self._kept.get(key)) and kept[0] == text:
            return kept[1]
        record = Record.decode(text)
        decoded, size = self._decode(record), record.data.get("size", len(text))
        with self._lock:
            self._drop(key)
            self._kept[key], self._size = (text, decoded, size), self._size + size
            while len(self._kept) > MAX_CACHED or self._size > MAX_CACHED_BYTES:
                self._drop(next(iter(self._kept)))
        return decoded

    def _drop(self, key: str) -> None:
        if dropped := self._kept.pop(key, None):
            self._size -= dropped[2]
