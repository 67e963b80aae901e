"""The store in Redis."""

import hashlib
import json
import logging
import re
import threading
import time
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
from redis.exceptions import NoScriptError, RedisClusterException, RedisError
from redis.exceptions import TimeoutError as RedisTimeoutError

from loginmod.contracts.store import Record, Store
from loginmod.model.breaker import Breaker
from loginmod.model.errors import StoreUnavailableError
from loginmod.model.process import PerProcess
from loginmod.stores import read_ahead
from loginmod.stores.redis_client import RedisSettings
from loginmod.stores.redis_connect import close, connect, disconnect

T = TypeVar("T")
log = logging.getLogger("loginmod")

# In a cluster, a script may only touch keys in one slot. A record and its index entries therefore
# share the hash tag of one bucket, and the buckets are spread over the cluster.
_BUCKETS = 16
_EXPIRES = re.compile(r'"expires":([^,]+)')
_OWNER = re.compile(r',"owner":("[^"\\]*(?:\\.[^"\\]*)*")(?:,"due":[^,}]+)?}\Z')
# How a replica refuses a command. This goes by the text, because Redis 6 reports a refusal inside
# a script as a general error, and the Sentinel client reports it as a connection error.
_DEMOTED = re.compile("against a read only|Link with MASTER is down|previous master is now")

_CROSS_SLOT = re.compile("CROSSSLOT|same slot")
# How a server refuses a password. A Sentinel or cluster client wraps that in an error of its own.
_REFUSED = re.compile("(?i)invalid (username-)?password|WRONGPASS|NOAUTH|authenticat")

# Keys after the first four are records to read. The reply is 1 or 0, and then each on a line.
_SWAP = """
local record, old_owner, new_owner, due_list = unpack(KEYS)
local name, now, old, new, expires, owned, due = unpack(ARGV)
local function reply(swapped)
    for n = 5, #KEYS do swapped = swapped .. '\\n' .. (redis.call('GET', KEYS[n]) or '') end
    return swapped
end
local current = redis.call('GET', record) or ''
local ends = tonumber(string.match(current, '"expires":([^,]+)'))
if ends and ends <= tonumber(now) then current = '' end
if current ~= old then return reply('0') end
local life = math.ceil((tonumber(expires) - tonumber(now)) * 1000)
if life > 0 then redis.call('SET', record, new, 'PX', life) else redis.call('DEL', record) end
if old ~= '' then redis.call('ZREM', old_owner, name) end
redis.call('ZREM', due_list, name)
local function list(index, score)
    redis.call('ZADD', index, score, name)
    if redis.call('PTTL', index) < life then redis.call('PEXPIRE', index, life) end
end
if life > 0 and owned ~= '' then
    redis.call('ZREMRANGEBYSCORE', new_owner, '-inf', now)
    list(new_owner, expires)
end
if life > 0 and due ~= '' then list(due_list, due) end
return reply('1')
"""
_SWAP_ID = hashlib.sha1(_SWAP.encode(), usedforsecurity=False).hexdigest()


@attrs.define
class _Shared:
    """The client that a process's threads share."""

    client: Any = None
    lock: threading.Lock = attrs.Factory(lambda: threading.Lock())


class RedisStore(Store):
    def __init__(self, settings: RedisSettings, prefix: str) -> None:
        self._settings, self._prefix = settings, prefix
        self._shared, self._breaker = PerProcess(_Shared), Breaker(settings.timeout, self._ping)
        #: False if a script may touch only one hash slot. Other records are in other slots.
        self._reads_ahead = not settings.url.is_cluster

    def _ping(self) -> None:
        # In a cluster, PING would always go to the same node.
        self._with_retry(lambda redis: redis.get(self._name("ping", str(time.time()))))

    def _call(self, work: Callable[[Any], T]) -> T:
        try:
            return self._breaker.call(lambda: self._with_retry(work))
        except (RedisError, RedisClusterException, OSError) as error:
            detail = str(error).partition("\n")[0][:300]
            message = f"the store is unavailable: {self._settings.url!r}: {detail}"
            raise StoreUnavailableError(message) from None

    def _with_retry(self, work: Callable[[Any], T]) -> T:
        shared, settings = self._shared.get(), self._settings
        client = shared.client
        try:
            return self._attempt(work, client := client or self._connect())
        except (RedisError, RedisClusterException) as error:
            is_refused = _REFUSED.search(f"{error} {error.__cause__}")
            if is_refused and (latest := settings.latest()) != settings:
                log.info("the store's password has changed in its file")
                self._settings = latest
            elif not _DEMOTED.search(str(error)):
                raise
        # A server that has refused the password, or is a replica, has changed nothing. A new
        # client looks the master's name up again.
        with shared.lock:
            if shared.client is client:
                shared.client = None
        if client:
            disconnect(client, in_use=False)
        return self._attempt(work, shared.client or self._connect())

    def _attempt(self, work: Callable[[Any], T], client: Any) -> T:
        try:
            return work(client)
        except RedisError as error:
            # If the server has vanished, each idle connection would cost another timeout. If it
            # has been demoted, each leads to a replica.
            if isinstance(error, RedisTimeoutError) or _DEMOTED.search(str(error)):
                disconnect(client, in_use=False)
            raise
        finally:
            if self._shared.get().client is not client:
                # Other threads may still be waiting for replies. Each closes its own connection.
                disconnect(client, in_use=False)

    def _connect(self) -> Any:
        # Connect outside the lock, so that in an outage threads do not time out one by one.
        client, shared = connect(self._settings), self._shared.get()
        with shared.lock:
            shared.client = chosen = shared.client or client
        if chosen is not client:
            close(client)
        return chosen

    def _bucket(self, kind: str, number: int) -> str:
        return f"{self._prefix}:{kind}:{{{number}}}"

    def _bucket_of(self, kind: str, key: str) -> str:
        return self._bucket(kind, zlib.crc32(key.encode()) % _BUCKETS)

    def _name(self, kind: str, key: str) -> str:
        return f"{self._bucket_of(kind, key)}:r:{key}"

    def read(self, kind: str, key: str) -> str | None:
        return _if_live(self._call(lambda redis: redis.get(self._name(kind, key))))

    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        bucket = self._bucket_of(kind, key)
        old_owner = _owner_in(old) if old else None
        new_owner = new.owner if new else None
        owner_indexes = (f"{bucket}:o:{owner or ''}" for owner in (old_owner, new_owner))
        keys = [f"{bucket}:r:{key}", *owner_indexes, f"{bucket}:due"]
        ahead = read_ahead.wanted_from(self) if self._reads_ahead else None
        if ahead:
            keys += [self._name(ahead.kind, each) for each in ahead.keys]
        values = (
            (new.encode(), new.expires, new.owner or "", new.due or "") if new else ("", 0, "", "")
        )
        arguments = [len(keys), *keys, key, time.time(), old or "", *values]

        def run(redis: Any) -> Any:
            try:
                return redis.evalsha(_SWAP_ID, *arguments)
            except NoScriptError:
                return redis.eval(_SWAP, *arguments)

        try:
            swapped, *texts = self._call(run).split("\n")
        except StoreUnavailableError as error:
            if not (ahead and _CROSS_SLOT.search(error.reason)):
                raise
            # A proxy or a single node may enforce slots too. It has not run the script.
            self._reads_ahead = False
            return self.swap(kind, key, old, new)
        if ahead:
            ahead.fill(list(map(_if_live, texts)))
        return bool(swapped == "1")

    def keys(self, kind: str, owner: str | None = None) -> list[str]:
        if owner is not None:
            return self._indexed_keys(kind, f"o:{owner}", time.time(), "+inf", -1)
        pattern = f"{self._prefix}:{kind}:{{*}}:r:*"
        found = self._call(lambda redis: set(redis.scan_iter(pattern, count=1000)))
        return [name.partition("}:r:")[2] for name in found]

    def due(self, kind: str, limit: int) -> list[str]:
        found = self._indexed_keys(kind, "due", "-inf", time.time(), limit // _BUCKETS + 1)
        # This swap succeeds only if the record has expired, and then removes its stale index entry.
        return [key for key in found if not self.swap(kind, key, None, None)]

    def _indexed_keys(
        self, kind: str, index: str, low: object, high: object, most: int
    ) -> list[str]:
        def run(redis: Any) -> list[str]:
            names = (f"{self._bucket(kind, number)}:{index}" for number in range(_BUCKETS))
            return [key for name in names for key in redis.zrangebyscore(name, low, high, 0, most)]

        return self._call(run)

    def close(self) -> None:
        if (shared := self._shared.if_made()) and (client := shared.client):
            shared.client = None
            close(client)


def _owner_in(text: str) -> str | None:
    """Find a record's owner without decoding its data."""
    found = _OWNER.match(text, text.rfind(',"owner":'))
    return found and (json.loads(found[1]) if "\\" in found[1] else found[1][1:-1])


def _if_live(text: str | None) -> str | None:
    # Redis expires keys by its own clock. Check by this process's clock, as other stores do.
    expires = _EXPIRES.search(text or "")
    return None if not text or (expires and float(expires[1]) <= time.time()) else text
