"""A cache of password checks, for clients that send their password with every request."""

import hmac
import json
import secrets
import time
from collections import OrderedDict
from collections.abc import Mapping

from loginmod.model.process import Lock

#: The default for `hash_cache_seconds`, and its limit.
SECONDS, MAX_SECONDS = 60, 3600
MAX_ENTRIES = 10_000


class HashCache:
    """Holds a keyed digest of each stored hash, password and result of a successful login.

    The stored hash is part of the digest, so an entry is useless once the password is changed.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        # The key never leaves this process's memory.
        self._key = secrets.token_bytes(32)
        #: The monotonic time at which each digest expires, oldest first.
        self._expiries: OrderedDict[str, float] = OrderedDict()
        self._lock = Lock()

    def digest(self, *parts: str | bool) -> str:
        # JSON marks where each part ends.
        return hmac.digest(self._key, json.dumps(parts).encode(), "sha256").hex()

    def contains(self, digest: str) -> bool:
        with self._lock:
            now = time.monotonic()
            while self._expiries and next(iter(self._expiries.values())) <= now:
                self._expiries.popitem(last=False)
            return digest in self._expiries

    def write_deferred(self, details: Mapping[str, str]) -> None:
        """Add a digest. This runs only after the whole login has succeeded.

        Otherwise a quick second refusal would show that a disabled account's password is right.
        """
        with self._lock:
            self._expiries.setdefault(details["digest"], time.monotonic() + self._seconds)
            if len(self._expiries) > MAX_ENTRIES:
                self._expiries.popitem(last=False)
