"""The record of revocations, for access that has no stored session to end.

Such access is a login in progress, a password link, a long connection through Basic, or a Django
session. Each stores a `Mark`, and is void if its user was revoked after that mark.

Machines' clocks differ, so revocations are ordered by number. Release 0.2.0 uses only times, so
times are still written too. They are compared whenever a mark or a revocation has no number.
"""

import time
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import attrs

from loginmod.contracts.store import Record, Store, user_key
from loginmod.model.account import Account
from loginmod.model.identity import Identity
from loginmod.stores.read_ahead import ReadAhead

_KIND, _COUNTER, _REMOVED = "revoked", "revocation-number-v1", "removed"
#: A record must outlast Django's sessions, and browsers keep a cookie for 400 days at most.
KEPT_SECONDS = 400 * 86400
#: The most revocations that are kept for one name. There is one for each account of that name.
_MAX_KEPT = 100
#: The least gap between two numbers. Renaming a Django user adds 1 to the number in their binding,
#: and the next revocation must still be above that.
_STEP = 10


class Mark(NamedTuple):
    """A place in the order of a domain's revocations."""

    at: float
    #: The number of the latest revocation by then. None if an earlier release made the mark.
    number: int | None


class _Revocation(NamedTuple):
    at: float
    number: int | None = None
    #: The user id, directory and stable id. None stands for everybody.
    account: list[Any] | None = None
    sessions_only: bool = False

    @property
    def rank(self) -> int:
        return round(self.at * 1e6) if self.number is None else self.number


@attrs.frozen
class Revocations:
    _store: Store
    _domain: str
    #: The names of the configured directories.
    _directories: Collection[str]

    def mark(self, ahead: ReadAhead | None = None) -> Mark:
        """Return the current mark. Take it before reading anything that a revocation would void."""
        return Mark(time.time(), _number_in((ahead or self._store).get(_COUNTER, self._domain)))

    def ahead_of_mark(self) -> ReadAhead:
        return ReadAhead(self._store, _COUNTER, [self._domain])

    def ahead_of_any_since(self, user_id: str) -> ReadAhead:
        return ReadAhead(self._store, _KIND, [self._domain, self._key(user_id)])

    def record(self, account: Account | None, *, sessions_only: bool = False) -> None:
        """Record that an account, or with None everybody, has just been revoked."""
        now, key = time.time(), self._key(account.user_id) if account else self._domain
        earlier = [each.rank for k in {key, self._domain} for each in self._read(k)]
        number = self._next_number(now, max(earlier, default=0))
        fields = [account.user_id, account.directory, account.stable_id] if account else None

        def add(old: Record | None) -> Record:
            new, kept = _Revocation(now, number, fields, sessions_only), []
            for each in _revocations_in(old)[-_MAX_KEPT:]:
                if (each.account, each.sessions_only) == (fields, sessions_only):
                    # One that was made in parallel may have a higher number.
                    new = new._replace(number=max(number, each.rank))
                elif each.number is None and each.at > now:
                    # The clock of the node that wrote this was ahead. Without a number it would
                    # refuse logins until that time.
                    kept.append(each._replace(number=number))
                else:
                    kept.append(each)
            kept.append(new)
            data: dict[str, Any] = {"at": now, "numbered": kept}
            if account:
                data["targets"] = [[each.at, *(each.account or ())] for each in kept]
            return Record(data, now + KEPT_SECONDS, spare=account is not None)

        self._store.update(_KIND, key, add)

    def _next_number(self, now: float, above: int) -> int:
        """Return the time in microseconds or, if that is too low, a number above all earlier ones.

        Unlike a plain count, this goes on rising if the store loses the counter.
        """

        def after(old: Record | None) -> int:
            return max(_number_in(old) + _STEP, above + _STEP, round(now * 1e6))

        def count(old: Record | None) -> Record:
            return Record(
                {"number": after(old)}, max(now + KEPT_SECONDS, old.expires if old else 0)
            )

        return after(self._store.update(_COUNTER, self._domain, count))

    def any_since(
        self,
        mark: Mark,
        accounts: Sequence[Account],
        ahead: ReadAhead | None = None,
        *,
        tokens: bool = False,
    ) -> bool:
        """True if a revocation after the mark covers one of a user's accounts.

        With `tokens`, leave out those that ended only sessions.
        """
        found = self._covering(accounts, ahead)
        return any(self._is_after(r, mark) for r in found if not (tokens and r.sessions_only))

    def _is_after(self, revocation: _Revocation, mark: Mark) -> bool:
        if revocation.number is not None and mark.number is not None:
            if revocation.number <= mark.number:
                return False
            # The counter is behind only if the store has lost it. Numbers would then refuse every
            # login, so compare the times instead.
            if revocation.number <= (self.mark().number or 0):
                return True
        return revocation.at >= mark.at

    def latest(self, accounts: Sequence[Account]) -> int:
        """Return a number that rises with each revocation of one of a user's accounts, or 0."""
        return max((each.rank for each in self._covering(accounts)), default=0)

    def _covering(
        self, accounts: Sequence[Account], ahead: ReadAhead | None = None
    ) -> list[_Revocation]:
        found = self._read(self._domain, ahead)
        for each in self._read(self._key(accounts[0].user_id), ahead):
            if each.account is None or covers(Account(*each.account), accounts, self._directories):
                found.append(each)
        return found

    def _read(self, key: str, ahead: ReadAhead | None = None) -> list[_Revocation]:
        return _revocations_in((ahead or self._store).get(_KIND, key))

    def record_removal(self, user: Identity) -> None:
        """Record that an account is being removed, so that its name may be somebody else's next."""
        now = time.time()
        data = {"at": now, "directory": user.directory, "stable_id": user.stable_id}
        self._store.put(
            _REMOVED, self._key(user.user_id), Record(data, now + KEPT_SECONDS, spare=True)
        )

    def removed_at(self, user: Identity) -> float:
        """Return when an earlier account of this name left the same directory, or 0."""
        record = self._store.get(_REMOVED, self._key(user.user_id))
        data = record.data if record else {}
        is_earlier = (
            data.get("directory") == user.directory and data.get("stable_id") != user.stable_id
        )
        return float(data.get("at", 0)) if is_earlier else 0

    def _key(self, user_id: str) -> str:
        return user_key(self._domain, user_id)


def covers(revoked: Account, accounts: Sequence[Account], configured: Collection[str]) -> bool:
    """True if a revocation applies to a login that relied on these accounts."""
    return any(revoked.is_possibly(each, configured) for each in accounts)


def _number_in(counter: Record | None) -> int:
    return int(counter.data["number"]) if counter else 0


def _revocations_in(record: Record | None) -> list[_Revocation]:
    if record is None:
        return []
    # An earlier release drops the key "numbered" when it rewrites the record.
    if "numbered" in record.data:
        return [_Revocation(*each) for each in record.data["numbered"]]
    if "targets" in record.data:
        return [_Revocation(at, account=account) for at, *account in record.data["targets"]]
    return [_Revocation(record.data["at"])]
