"""A session's data as a record in the store, and a cache of the records that have been decoded."""

import base64
import json
import zlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from loginmod.contracts.store import Record, RecordTooLargeError
from loginmod.model.errors import StoreUnavailableError
from loginmod.model.process import Lock

T = TypeVar("T")
Data = dict[str, Any]

#: The version of a compressed session. Any other session has no version of its own.
COMPRESSED_VERSION = 1
#: The most bytes of JSON that are compressed.
MAX_UNCOMPRESSED = 8 << 20
MAX_CACHED, MAX_CACHED_BYTES = 1024, 8 << 20


def fitting(record: Record) -> Record:
    """Return the record, compressed if it is too large otherwise, as with thousands of groups."""
    try:
        record.encode()
    except RecordTooLargeError:
        if len(text := json.dumps(record.data).encode()) > MAX_UNCOMPRESSED:
            raise
    else:
        return record
    packed = base64.b64encode(zlib.compress(text)).decode()
    data = {"version": COMPRESSED_VERSION, "compressed": packed, "size": len(text)}
    return Record(data, record.expires, record.owner, record.due)


def data_of(record: Record) -> Data:
    if "compressed" not in record.data:
        return record.data
    try:
        if record.data["version"] == COMPRESSED_VERSION:
            packed = base64.b64decode(record.data["compressed"])
            return dict(json.loads(zlib.decompressobj().decompress(packed, MAX_UNCOMPRESSED)))
    except (KeyError, TypeError, ValueError, zlib.error):
        raise StoreUnavailableError("the store holds a damaged session") from None
    raise StoreUnavailableError("the store holds a session of a later format; upgrade loginmod")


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
