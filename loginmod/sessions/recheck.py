"""Asking the directories whether what they said at a login still holds."""

import functools
import logging
import time
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from loginmod.contracts.directory import Directory, HasServers
from loginmod.contracts.store import Record, Store, digest
from loginmod.model import crashes
from loginmod.model.account import Account
from loginmod.model.account_snapshots import AccountSnapshot, grants_of, is_due
from loginmod.model.errors import (
    AccessDeniedError,
    BadCredentialsError,
    DirectoryUnavailableError,
    LoginError,
)
from loginmod.model.identity import Identity
from loginmod.model.process import PerProcess
from loginmod.model.text import fold, printable
from loginmod.sessions.back_off import MAX_WAIT, BackOff

log = logging.getLogger("loginmod.logins")

_KIND = "recheck"
#: Seconds after an outage before the directory is asked about that user again.
RETRY_SECONDS = 15
#: Seconds after which another process may take over a look-up that has not finished.
LEASE = 30
#: Seconds after an outage before a process asks the directory about anybody. This is shorter than
#: `RETRY_SECONDS`, so that the next look-up is not always for the user whose look-up failed.
PAUSE_SECONDS = 10
#: Seconds for which a verdict that ends a session is kept, for a user who stays away meanwhile.
KEPT_SECONDS = 30 * 86400

#: What a directory says now: the account's "stable_id" and "grants", or "gone" with a reason.
_Verdict = dict[str, Any]
#: What the store caches about one user, for all nodes: the last "verdict" and its time "at";
#: "retry_at" after an outage; "busy_until" during a look-up, with "down" if the one before it
#: failed.
_CacheEntry = dict[str, Any]


class AccountChangedError(AccessDeniedError):
    """The account was deleted, blocked or replaced, or has lost a group."""

    #: True if the directory does not have the name at all.
    is_missing = False


@attrs.frozen
class Rechecker:
    _store: Store
    _directories: Mapping[str, Directory]
    _back_offs: PerProcess[Mapping[str, BackOff[_CacheEntry]]] = attrs.field(init=False)

    @_back_offs.default
    def _one_for_each(self) -> PerProcess[Mapping[str, BackOff[_CacheEntry]]]:
        return PerProcess(
            lambda: {
                each.name: BackOff(each.name, prefers_caller=not isinstance(each, HasServers))
                for each in self._directories.values()
            }
        )

    def confirm_now(self, snapshots: Sequence[AccountSnapshot]) -> None:
        """Ask each directory now, bypassing the cache. Raise if an account has changed."""
        for snapshot in filter(self._can_be_checked, snapshots):
            directory = self._directory(snapshot)
            verdict = directory and _look_up(directory, snapshot)
            if verdict:
                _compare(snapshot, verdict)

    def renewed(
        self, snapshots: Sequence[AccountSnapshot], interval: float
    ) -> list[AccountSnapshot]:
        """Recheck the snapshots that are due and return them all, or raise `AccountChangedError`.

        All nodes share one look-up for each user and interval. A snapshot stays as it was if the
        directory has not answered yet. After an outage it gets a time at which to try again.
        """
        now = time.time()
        real = filter(self._can_be_checked, snapshots)
        return [
            self._renewed(each, interval) if is_due(each, interval, now) else each for each in real
        ]

    def _can_be_checked(self, snapshot: AccountSnapshot) -> bool:
        """False if the directory cannot look this user up, so a missing account proves nothing.

        An unconfirmed snapshot has only the user id and not the name from the login, and a module
        may have put any name in `Identity.directory`.
        """
        directory = self._directories.get(snapshot["directory"])
        is_confirmed = snapshot["grants"] is not None
        return is_confirmed or (directory is not None and directory.can_look_up_ids())

    def _renewed(self, snapshot: AccountSnapshot, interval: float) -> AccountSnapshot:
        renewed = snapshot.copy()
        renewed.pop("retry_at", None)
        directory = self._directory(snapshot)
        shared: _CacheEntry | None = {"at": time.time()}
        if directory:
            shared = self._answer(directory, snapshot, interval)
        if shared is None:
            return snapshot
        if "retry_at" in shared:
            renewed["retry_at"] = shared["retry_at"]
            return renewed
        renewed["at"] = shared["at"]
        if verdict := shared.get("verdict"):
            _compare(snapshot, verdict)
            renewed["stable_id"] = snapshot["stable_id"] or verdict["stable_id"]
        # Only the first look-up fills in the groups. The session never gets later ones.
        if snapshot["grants"] is None:
            renewed["grants"] = verdict["grants"] if verdict else []
        return renewed

    def _directory(self, snapshot: AccountSnapshot) -> Directory | None:
        """Return the directory to ask, or None if there is no way to ask."""
        directory = self._directories.get(snapshot["directory"])
        if directory is None and snapshot["grants"] is not None:
            raise AccountChangedError(reason=f"the directory {snapshot['directory']!r} is gone")
        if directory and (snapshot.get("groups_only") or directory.can_look_up()):
            return directory
        return None

    def _answer(
        self, directory: Directory, snapshot: AccountSnapshot, interval: float
    ) -> _CacheEntry | None:
        """Return a recent verdict, or the retry time after an outage, or else None."""
        about = [snapshot.get(part) for part in ("user_id", "stable_id", "groups_only")]
        if fold(snapshot["name"]) != fold(snapshot["user_id"]):
            # The look-up is by this name, and an old address may be gone while a new one is not.
            about.append(fold(snapshot["name"]))
        key = digest(directory.name, repr(about))
        record = self._store.get(_KIND, key)
        answer = last = record.data if record else {}
        if not _is_current(last, snapshot, interval):
            work = functools.partial(self._cached_or_new, directory, snapshot, key, interval)
            answer = self._back_offs.get()[directory.name].result(key, work) or {}
        # An answer may be that of a look-up which began before this session's login.
        if "retry_at" not in answer and answer.get("at", -1) >= snapshot["at"]:
            return answer
        if last.get("verdict") and last["at"] > snapshot["at"]:
            # With no new verdict, apply the last one, however old. It may have arrived after its
            # own request stopped waiting, and a slow directory would otherwise never end a session.
            _compare(snapshot, last["verdict"])
        return answer if "retry_at" in answer else None

    def _cached_or_new(
        self, directory: Directory, snapshot: AccountSnapshot, key: str, interval: float
    ) -> _CacheEntry:
        deadline = time.monotonic() + MAX_WAIT
        while True:
            record, now = self._store.get(_KIND, key), time.time()
            shared = record.data if record else {}
            if _is_current(shared, snapshot, interval):
                return shared
            if shared.get("busy_until", 0) <= now:
                failed_before = "retry_at" in shared
                claim = _keeping_verdict(record, {"busy_until": now + LEASE, "down": failed_before})
                if self._store.swap(_KIND, key, record.encode() if record else None, claim):
                    return self._ask_and_share(directory, snapshot, key, claim, interval)
            elif shared["down"] or time.monotonic() > deadline:
                # Another process is waiting for a directory that is slow to answer.
                return {"retry_at": now + 1}
            time.sleep(0.01)

    def _ask_and_share(
        self,
        directory: Directory,
        snapshot: AccountSnapshot,
        key: str,
        claim: Record,
        interval: float,
    ) -> _CacheEntry:
        began = time.time()
        try:
            verdict = _look_up(directory, snapshot)
        except LoginError as error:
            if isinstance(error, DirectoryUnavailableError) or crashes.is_crash(error):
                who, reason = snapshot["user_id"], printable(error.reason)
                log.warning("%r was not rechecked: %s", who, reason)
                # An account that fails every time must not stop the others from being checked.
                if not claim.data["down"]:
                    self._back_offs.get()[directory.name].pause(min(interval, PAUSE_SECONDS))
                retry = {"retry_at": time.time() + min(interval, RETRY_SECONDS)}
                self._store.put(_KIND, key, _keeping_verdict(claim, retry, interval))
                return retry
            verdict = {"gone": error.reason, "missing": isinstance(error, BadCredentialsError)}
        shared = {"at": began, "verdict": verdict}
        seconds = KEPT_SECONDS if verdict and _change(snapshot, verdict) else interval + LEASE
        # Another of the user's sessions may still have to see this.
        expires = max(time.time() + seconds, claim.expires)
        self._store.put(_KIND, key, Record(shared, expires, spare=True))
        return shared


def _keeping_verdict(old: Record | None, new: _CacheEntry, seconds: float = 0) -> Record:
    """Return a record that also has the last verdict, which some session may not have seen yet."""
    kept = {name: old.data[name] for name in ("at", "verdict") if old and name in old.data}
    expires = max(time.time() + seconds + LEASE, old.expires if old else 0)
    return Record(kept | new, expires, spare="retry_at" in new)


def _is_current(shared: _CacheEntry, snapshot: AccountSnapshot, interval: float) -> bool:
    # An answer from before the login could lack a group that the login saw.
    now = time.time()
    if "retry_at" in shared:
        return bool(shared["retry_at"] > now)
    return bool(shared.get("at", 0) > max(now - interval, snapshot["at"]))


def _look_up(directory: Directory, snapshot: AccountSnapshot) -> _Verdict | None:
    """Ask the directory. Return None if it turns out to have no way to look users up."""
    try:
        found = _find(directory, snapshot)
    except LoginError:
        raise
    except NotImplementedError:
        return None
    except Exception as error:
        raise crashes.report(f"directory {directory.name!r}", error) from error
    if found is None:
        raise BadCredentialsError(reason=f"{snapshot['user_id']!r} has left {directory.name!r}")
    return {"stable_id": found.stable_id, "grants": grants_of(found)}


def _find(directory: Directory, snapshot: AccountSnapshot) -> Identity | None:
    user_id = snapshot["user_id"]
    if snapshot.get("groups_only"):
        user = Identity(user_id, case_sensitive=snapshot.get("case_sensitive", False))
        return Identity(user_id, directory.groups_of(user))
    # The name from the login comes first: a query that finds users by e-mail may not know ids.
    if snapshot["name"] != user_id:
        found = directory.lookup(snapshot["name"])
        if found is not None and found.user_id == user_id:
            return found
    return directory.lookup_again(user_id)


def _compare(snapshot: AccountSnapshot, verdict: _Verdict) -> None:
    if reason := _change(snapshot, verdict):
        error = AccountChangedError(reason=reason)
        error.is_missing = verdict.get("missing", False)
        raise error


def _change(snapshot: AccountSnapshot, verdict: _Verdict) -> str | None:
    """Return why the verdict ends the snapshot's session, or None."""
    who = Account(snapshot["user_id"], snapshot["directory"], snapshot["stable_id"])
    if "gone" in verdict:
        return verdict["gone"] or "the account may not be used"
    if not who.is_certainly(attrs.evolve(who, stable_id=verdict["stable_id"])):
        return f"{who} is now another account of the same name"
    # Modules have made roles out of the old groups, and they do not run again.
    if not set(snapshot["grants"] or ()) <= set(verdict["grants"]):
        return f"{who} has lost a group"
    return None
