"""Compressing a record that holds an identity, if thousands of groups make it too large."""

import base64
import json
import zlib
from typing import Any

from loginmod.contracts.store import EncodedOnce, Record, RecordTooLargeError
from loginmod.model.errors import StoreUnavailableError

FORMAT_VERSION = 1
#: The most bytes of JSON that are compressed.
MAX_UNCOMPRESSED = 8 << 20


def fitting(
    data: dict[str, Any], expires: float, owner: str | None = None, due: float | None = None
) -> Record:
    """Return a record of this data, compressed if need be. Read it with `data_of`."""
    record = EncodedOnce(data, expires, owner, due)
    try:
        record.encode()
    except RecordTooLargeError:
        if len(text := json.dumps(data).encode()) > MAX_UNCOMPRESSED:
            raise
    else:
        return record
    packed = base64.b64encode(zlib.compress(text)).decode()
    data = {"version": FORMAT_VERSION, "compressed": packed, "size": len(text)}
    return Record(data, expires, owner, due)


def data_of(record: Record) -> dict[str, Any]:
    if "compressed" not in record.data:
        return record.data
    try:
        if record.data["version"] == FORMAT_VERSION:
            packed = base64.b64decode(record.data["compressed"])
            return dict(json.loads(zlib.decompressobj().decompress(packed, MAX_UNCOMPRESSED)))
    except (KeyError, TypeError, ValueError, zlib.error):
        raise StoreUnavailableError("the store holds a damaged record") from None
    raise StoreUnavailableError("the store holds a record of a later format; upgrade loginmod")
