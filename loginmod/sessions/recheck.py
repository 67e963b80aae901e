"""Asking the directories whether what they said at a login still holds."""

import logging
import time
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from loginmod.contracts.directory import Directory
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
from loginmod.model.text import printable

log = logging.getLogger("loginmod.logins")

_KIND = "recheck"
#: Seconds after an outage before the directory is asked about that user again.
RETRY_SECONDS = 15
#: Seconds after which another process may take over a look-up that has not finished.
LEASE = 30
#: Seconds for which a request waits for the look-up that another request has started.
MAX_WAIT = 5

#: What a directory says now: the account's "stable_id" and "grants", or "gone" with a reason.
_Verdict = dict[str, Any]


class AccountChangedError(AccessDeniedError):
    """The account was deleted, blocked or replaced, or has lost a group."""

    #: True if the directory does not have the name at all.
    is_missing = False


@attrs.frozen
class Rechecker:
    _store: Store
    _directories: Mapping[str, Directory]

    def confirm_now(self, snapshots: Sequence[AccountSnapshot]) -> None:
        """Ask each directory now, without the shared answers. Raise if an account has changed."""
        for snapshot in filter(self._can_be_checked, snapshots):
            directory = self._directory(snapshot)
            verdict = directory and _look_up(directory, snapshot)
            if verdict:
                _compare(snapshot, verdict)

    def renewed(
        self, snapshots: Sequence[AccountSnapshot], interval: float
    ) -> list[AccountSnapshot]:
        """Recheck the snapshots that are due and return them all, or raise `AccountChangedError`.

        All nodes share one look-up for each user and interval. After an outage the snapshot stays
        as it was, with a time at which to try again.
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
        shared: dict[str, Any] = {"at": time.time()}
        if directory:
            shared = self._shared(directory, snapshot, interval)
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

    def _shared(
        self, directory: Directory, snapshot: AccountSnapshot, interval: float
    ) -> dict[str, Any]:
        """Return a recent `{verdict, at}`, or `{retry_at}` during an outage."""
        about = [snapshot.get(part) for part in ("user_id", "stable_id", "groups_only")]
        key, deadline = digest(directory.name, repr(about)), time.monotonic() + MAX_WAIT
        while True:
            record, now = self._store.get(_KIND, key), time.time()
            data = record.data if record else {}
            # An answer from before the login could lack a group that the login saw.
            is_recent = data.get("at", 0) > max(now - interval, snapshot["at"])
            if is_recent or data.get("retry_at", 0) > now:
                return data
            if data.get("busy_until", 0) <= now:
                claim = Record({"busy_until": now + LEASE, "down": "retry_at" in data}, now + LEASE)
                if self._store.swap(_KIND, key, record.encode() if record else None, claim):
                    return self._ask_and_share(directory, snapshot, key, interval)
            elif data["down"] or time.monotonic() > deadline:
                # Only one request at a time waits for a directory that is not answering.
                return {"retry_at": now + 1}
            time.sleep(0.01)

    def _ask_and_share(
        self, directory: Directory, snapshot: AccountSnapshot, key: str, interval: float
    ) -> dict[str, Any]:
        data: dict[str, Any] = {"at": time.time()}
        try:
            data["verdict"] = _look_up(directory, snapshot)
        except LoginError as error:
            if isinstance(error, DirectoryUnavailableError) or crashes.is_crash(error):
                log.warning(
                    "%r was not rechecked: %s", snapshot["user_id"], printable(error.reason)
                )
                data = {"retry_at": time.time() + min(interval, RETRY_SECONDS)}
            else:
                data["verdict"] = {
                    "gone": error.reason,
                    "missing": isinstance(error, BadCredentialsError),
                }
        self._store.put(_KIND, key, Record(data, time.time() + interval + LEASE, spare=True))
        return data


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
    who = Account(snapshot["user_id"], snapshot["directory"], snapshot["stable_id"])
    if "gone" in verdict:
        error = AccountChangedError(reason=verdict["gone"])
        error.is_missing = verdict["missing"]
        raise error
    if not who.is_certainly(attrs.evolve(who, stable_id=verdict["stable_id"])):
        raise AccountChangedError(reason=f"{who} is now another account of the same name")
    # Modules have made roles out of the old groups, and they do not run again.
    if not set(snapshot["grants"] or ()) <= set(verdict["grants"]):
        raise AccountChangedError(reason=f"{who} has lost a group")
