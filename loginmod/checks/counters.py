"""Counters of failed attempts, shared by all nodes.

A counter holds the recent failures and the attempts that are still running. An attempt starts
only while their total is under the limit. Otherwise it waits for the running attempts to end.
This kind parallel guesses cannot exceed the limit, and parallel correct logins are not refused.
"""

import functools
import ipaddress
import math
import time
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from loginmod.checks.waiting import Wait
from loginmod.contracts.store import LOCKOUT_KIND, EncodedOnce, Record, Store, digest, user_key
from loginmod.model.crashes import call_all
from loginmod.model.errors import AccountLockedError, StoreUnavailableError
from loginmod.model.limit import Limit
from loginmod.model.text import fold, skeleton

#: Seconds for which an attempt still counts as running if its process dies.
LEASE = 30
MAX_WAIT = LEASE + 5
#: The kind of record that maps a user id to another login name of theirs that is locked.
_LOCKED_NAME = "locked-name-v1"

#: The keys of counters that existed when last read. These are read before any write is tried, so
#: that an attempt on a locked name costs no write.
_in_use: set[str] = set()
_MAX_IN_USE = 10_000
#: For a store, a function that is called with the domain whenever a counter there is locked.
lock_observers = weakref.WeakKeyDictionary[Store, Callable[[str], None]]()


@attrs.frozen
class Counter:
    #: Describes what is counted, for error messages. It is also part of the store key.
    what: str
    limit: Limit
    domain: str
    #: The user name, normalised by `skeleton`.
    user: str | None = None
    #: The address, normalised by `address_key`.
    address: str | None = None
    #: True if a successful attempt clears that user's earlier failures.
    clears_on_success: bool = False
    #: True if failures are kept after a lock, so that one more failure causes another lock.
    keeps_failures: bool = False
    #: For a provider's subject, its exact spelling, since a look-alike is another person.
    subject: str | None = None
    #: True if it counts guesses at the user's password, so that a reset clears it.
    is_for_password: bool = False
    key: str = attrs.field(init=False)

    @key.default
    def _hashed(self) -> str:
        subject = [] if self.subject is None else [self.subject]
        return digest(self.domain, self.what, self.user or "", self.address or "", *subject)


class _TooManyRunning(Exception):
    """The running attempts would reach the limit if they all failed."""


@attrs.frozen
class Attempt:
    """Records the start and the result of one attempt in a list of counters."""

    store: Store
    #: Always in the same order, so that two attempts cannot deadlock.
    counters: Sequence[Counter]
    attempt_id: str
    username: str | None
    #: The record that `enter` wrote for each counter, by its key.
    _written: dict[str, Record | None] = attrs.field(factory=dict, init=False)

    def enter(self) -> None:
        """Start the attempt, or raise `AccountLockedError`."""
        deadline = time.monotonic() + MAX_WAIT
        for number, counter in enumerate(self.counters):
            try:
                with Wait(counter.key, deadline, longest_pause=0.05) as wait:
                    self._enter(counter, wait)
            except BaseException:
                entered = reversed(self.counters[:number])
                call_all(functools.partial(self._leave, each, None) for each in entered)
                raise

    def leave(self, right: bool | None, user_id: str | None = None) -> None:
        """End the attempt. `right` is None if it did not show whether the guess was right.

        `user_id` is that of the account whose password was wrong, if the directory has said.
        """
        for counter in self.counters:
            self._leave(counter, right, user_id)

    def _enter(self, counter: Counter, wait: Wait) -> None:
        def enter(old: Record | None) -> Record | None:
            data, now = _current(old, counter.limit), time.time()
            _note_use(counter.key, old)
            _check_lock(data, counter)
            taken = len(data["failures"]) + len(data["running"])
            if data["running"] and taken >= counter.limit.max_failures:
                raise _TooManyRunning
            data["running"][self.attempt_id] = now + LEASE
            record = self._written[counter.key] = _record(data, counter)
            return record

        # Most attempts find no counter. Adding one then saves the read that `update` starts with.
        first = None if counter.key in _in_use else enter(None)
        if first and self.store.add(LOCKOUT_KIND, counter.key, first):
            return
        while True:
            try:
                self.store.update(LOCKOUT_KIND, counter.key, enter)
            except _TooManyRunning:
                if not wait.sleep():
                    break
            else:
                return
        raise StoreUnavailableError(f"too many logins are running at once for {counter.what}")

    def _leave(self, counter: Counter, right: bool | None, user_id: str | None = None) -> None:
        limit, name, locks_until = counter.limit, self.username or "", 0.0

        def leave(old: Record | None) -> Record | None:
            nonlocal locks_until
            data, now, locks_until = _current(old, limit), time.time(), 0
            data["running"].pop(self.attempt_id, None)
            if right and counter.clears_on_success and data["failures"]:
                tag = _tag(name)
                data["failures"] = [each for each in data["failures"] if each[1] != tag]
            elif right is False and data["locked_until"] <= now:
                data["failures"].append([now, _tag(name)])
                if len(data["failures"]) >= limit.max_failures:
                    kept = data["failures"][-limit.max_failures :] if counter.keeps_failures else []
                    data["locked_by"] = sorted({each[1] for each in data["failures"]})
                    data["locked_until"] = locks_until = now + limit.duration
                    data["failures"] = kept
            return _record(data, counter)

        # Usually nobody else has changed the counter, and then it need not be read again.
        own = self._written.pop(counter.key, None)
        if not (own and self.store.swap(LOCKOUT_KIND, counter.key, own.encode(), leave(own))):
            self.store.update(LOCKOUT_KIND, counter.key, leave)
        if locks_until and (observer := lock_observers.get(self.store)):
            observer(counter.domain)
        if locks_until and user_id and counter.is_for_password and _tag(user_id) != _tag(name):
            # The user typed another name, such as a mail address. Record it, so that a reset or an
            # unlock by user id can find this lock.
            record = Record({"name": self.username}, locks_until, user_key(counter.domain, user_id))
            self.store.put(_LOCKED_NAME, counter.key, record)


def _note_use(key: str, record: Record | None) -> None:
    if record is None:
        _in_use.discard(key)
        return
    if len(_in_use) >= _MAX_IN_USE:
        _in_use.clear()
    _in_use.add(key)


def refuse_if_locked(store: Store, counter: Counter) -> None:
    """Raise `AccountLockedError` as `Attempt.enter` would, without starting an attempt."""
    _check_lock(_current(store.get(LOCKOUT_KIND, counter.key), counter.limit), counter)


def _check_lock(data: Mapping[str, Any], counter: Counter) -> None:
    if (left := data["locked_until"] - time.time()) > 0:
        error = AccountLockedError(reason=f"too many failed logins for {counter.what}")
        error.retry_after = math.ceil(left)
        raise error


def clear(store: Store, counter: Counter) -> None:
    """Forget a counter's failures, and lift its lock."""
    store.take(LOCKOUT_KIND, counter.key)


def _tag(name: str) -> str:
    # Look-alike names share a counter. Each failure is tagged with its own name, so that a login
    # or a reset under one name does not clear the failures of another.
    return digest(fold(name))[:12]


def with_locked_names(store: Store, domain: str, names: Collection[str]) -> set[str]:
    """Add to a user's names any others under which their password was guessed until it locked."""
    keys = [key for name in names for key in store.keys(_LOCKED_NAME, user_key(domain, name))]
    records = (store.get(_LOCKED_NAME, key) for key in keys)
    return {*names, *(record.data["name"] for record in records if record)}


class Lockout(NamedTuple):
    key: str
    until: float
    address: str | None
    is_for_password: bool


def locks_on(store: Store, domain: str, username: str) -> Iterator[Lockout]:
    """Yield the locks that `unlock` would lift for this name."""
    for key, data in _counters_of(store, domain, username):
        if data["locked_until"] > time.time():
            yield Lockout(key, data["locked_until"], data["address"], bool(data.get("password")))


def locked_until(store: Store, counter: Counter) -> float | None:
    until: float = _current(store.get(LOCKOUT_KIND, counter.key), counter.limit)["locked_until"]
    return until if until > time.time() else None


def unlock(store: Store, domain: str, username: str | None, ip: str | None) -> int:
    """Clear the counters of a name, an address or the pair. Return how many were locked."""
    locks = 0
    for key, data in _counters_of(store, domain, username):
        if not ip or data["address"] == address_key(ip):
            locks += bool(store.take(LOCKOUT_KIND, key)) and data["locked_until"] > time.time()
    return locks


def clear_wrong_passwords(store: Store, domain: str, names: Collection[str]) -> None:
    """Clear the counters of wrong passwords, unless they include guesses under a look-alike."""
    own = set(map(_tag, names))
    for name in names:
        for key, data in _counters_of(store, domain, name):
            tags = {tag for _, tag in data["failures"]}
            if data["locked_until"] > time.time():
                # A lock that release 0.2.0 made does not say whose guesses caused it.
                tags.update(data.get("locked_by") or ["unknown"])
            if data.get("password") and tags <= own:
                store.take(LOCKOUT_KIND, key)


def _counters_of(
    store: Store, domain: str, username: str | None
) -> Iterator[tuple[str, Mapping[str, Any]]]:
    owner = None if username is None else digest(domain, skeleton(username))
    for key in store.keys(LOCKOUT_KIND, owner):
        record = store.get(LOCKOUT_KIND, key)
        if (
            record
            and record.data["domain"] == domain
            and (username is None or record.data.get("subject") in (None, digest(username)))
        ):
            yield key, record.data


def _current(record: Record | None, limit: Limit) -> dict[str, Any]:
    data, now = record.data if record else {}, time.time()
    return {
        "failures": [each for each in data.get("failures", ()) if each[0] + limit.window > now],
        "running": {key: ends for key, ends in data.get("running", {}).items() if ends > now},
        "locked_until": data.get("locked_until", 0),
        "locked_by": data.get("locked_by"),
    }


def _record(data: dict[str, Any], counter: Counter) -> Record | None:
    failures = (when + counter.limit.window for when, _ in data["failures"])
    expires, now = max([data["locked_until"], *data["running"].values(), *failures]), time.time()
    if expires <= now:
        return None
    # Indexing by owner costs more than the record itself, and only counters with failures are ever
    # searched for.
    has_failed = data["failures"] or data["locked_until"] > now
    owner = None if counter.user is None or not has_failed else digest(counter.domain, counter.user)
    data |= {"domain": counter.domain, "address": counter.address}
    if counter.is_for_password:
        data["password"] = True
    if counter.subject is not None:
        data["subject"] = digest(counter.subject)
    is_evictable = data["locked_until"] <= now and not data["running"]
    return EncodedOnce(data, expires, owner, spare=is_evictable)


def address_key(ip: str | None) -> str:
    """Return the address or, for IPv6, its /64 network, since one subscriber has a whole /64."""
    if ip and ":" in ip:
        return str(ipaddress.ip_network(f"{ip}/64", strict=False))
    return ip or ""
