"""The `brute-force` check.

A counter holds recent failures and the attempts that are running. An attempt starts only
while the two together are under the limit, and otherwise waits to see how the others end. So
parallel guesses cannot outrun the count, and parallel right logins are not refused.
"""

import contextlib
import ipaddress
import math
import time
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs

from loginmod.core import errors as refusals
from loginmod.core.credentials import LOCAL, RememberMeCredentials, TrustedCredentials
from loginmod.core.errors import AccountLockedError, LoginError, StoreUnavailableError
from loginmod.core.store import Record, Store, digest
from loginmod.core.text import MAX_NAME, fold
from loginmod.manager.checks import Check, LoginRequest

_KIND = "lockout"
MAX_FAILURES = 10_000
#: An attempt whose process died holds its place for this many seconds.
LEASE = 30
MAX_WAIT = LEASE + 5

# A token cannot be guessed, and counting stale ones would lock out a whole office. A trusted
# user has nothing to guess but a one-time code, which has its own limit.
_NOT_GUESSES = {kind.kind for kind in (*LOCAL, RememberMeCredentials, TrustedCredentials)}
#: Refusals that tell nothing about whether a password or code was right.
_NEUTRAL = (
    refusals.AccessDeniedError,
    refusals.AlreadyLoggedInError,
    refusals.CodeRequiredError,
    refusals.DirectoryUnavailableError,
    refusals.NoIdentityError,
)
_positive = attrs.validators.gt(0)


@attrs.frozen
class Limit:
    """`max_failures` within `window` seconds lock for `duration` seconds."""

    max_failures: int = attrs.field(validator=[_positive, attrs.validators.le(MAX_FAILURES)])
    duration: float = attrs.field(default=60, validator=_positive)
    window: float = attrs.field(validator=_positive)

    @window.default
    def _as_long(self) -> float:
        return self.duration


class _Counter(NamedTuple):
    what: str
    limit: Limit
    domain: str
    user: str | None
    address: str | None

    @property
    def key(self) -> str:
        return digest(self.domain, self.what, self.user or "", self.address or "")


class _Crowded(Exception):
    """The running attempts would reach the limit if they all failed."""


class BruteForceCheck(Check):
    @attrs.frozen(kw_only=True)
    class Options(Limit):
        store: Store
        max_failures: int = attrs.field(
            default=5, validator=[_positive, attrs.validators.le(MAX_FAILURES)]
        )
        per_user: Limit | None = None
        per_address: Limit | None = None

    options: Options

    def _counters(self, request: LoginRequest) -> Iterator[_Counter]:
        """Always in one order, so that two attempts never wait for each other."""
        if request.via in _NOT_GUESSES:
            return
        options, domain, address = self.options, request.domain, _address(request.client.ip)
        user = f"\0{request.via}" if request.username is None else _skeleton(request.username)
        yield _Counter("this name from this address", options, domain, user, address)
        if options.per_user and request.username is not None:
            yield _Counter("this name", options.per_user, domain, user, None)
        if options.per_address and address:
            yield _Counter("this address", options.per_address, domain, None, address)

    def before(self, request: LoginRequest) -> None:
        deadline = time.monotonic() + MAX_WAIT
        with contextlib.ExitStack() as entered:
            for counter in self._counters(request):
                self._enter(counter, request.id, deadline)
                entered.callback(self._leave, counter, request, None)
            entered.pop_all()

    def finish(self, request: LoginRequest, errors: Sequence[LoginError]) -> None:
        guessed = any(
            not isinstance(e, _NEUTRAL) and not isinstance(e.__cause__, OSError) for e in errors
        )
        for counter in self._counters(request):
            self._leave(counter, request, False if guessed else None if errors else True)

    def _enter(self, counter: _Counter, attempt: str, deadline: float) -> None:
        def enter(old: Record | None) -> Record | None:
            data, now = _current(old, counter.limit), time.time()
            if data["locked_until"] > now:
                error = AccountLockedError(reason=f"too many failed logins for {counter.what}")
                error.retry_after = math.ceil(data["locked_until"] - now)
                raise error
            taken = len(data["failures"]) + len(data["running"])
            if data["running"] and taken >= counter.limit.max_failures:
                raise _Crowded
            data["running"][attempt] = now + LEASE
            return _record(data, counter)

        pause = 0.002
        while time.monotonic() < deadline:
            with contextlib.suppress(_Crowded):
                self.options.store.update(_KIND, counter.key, enter)
                return
            time.sleep(pause := min(2 * pause, 0.05))
        raise StoreUnavailableError(f"too many logins are running at once for {counter.what}")

    def _leave(self, counter: _Counter, request: LoginRequest, right: bool | None) -> None:
        """`right` is None where the attempt showed nothing."""
        # Names that only look alike share a counter, and one must not clear the other's.
        name = digest(fold(request.username or ""))[:12]

        def leave(old: Record | None) -> Record | None:
            data, now = _current(old, counter.limit), time.time()
            data["running"].pop(request.id, None)
            if right and counter.limit is self.options:
                data["failures"] = [each for each in data["failures"] if each[1] != name]
            elif right is False and data["locked_until"] <= now:
                data["failures"].append([now, name])
                if len(data["failures"]) >= counter.limit.max_failures:
                    data |= {"failures": [], "locked_until": now + counter.limit.duration}
            return _record(data, counter)

        self.options.store.update(_KIND, counter.key, leave)


def unlock(store: Store, domain: str, username: str | None, ip: str | None) -> int:
    """Clear the counters of a name, an address or the pair. Returns how many were locked."""
    owner = None if username is None else digest(domain, _skeleton(username))
    locks = 0
    for key in store.keys(_KIND, owner):
        record = store.get(_KIND, key)
        if (
            record
            and record.data["domain"] == domain
            and (not ip or record.data["address"] == _address(ip))
        ):
            locks += bool(store.take(_KIND, key)) and record.data["locked_until"] > time.time()
    return locks


def _current(record: Record | None, limit: Limit) -> dict[str, Any]:
    data, now = record.data if record else {}, time.time()
    return {
        "failures": [each for each in data.get("failures", ()) if each[0] + limit.window > now],
        "running": {key: ends for key, ends in data.get("running", {}).items() if ends > now},
        "locked_until": data.get("locked_until", 0),
    }


def _record(data: dict[str, Any], counter: _Counter) -> Record | None:
    failures = (when + counter.limit.window for when, _ in data["failures"])
    expires, now = max([data["locked_until"], *data["running"].values(), *failures]), time.time()
    if expires <= now:
        return None
    owner = None if counter.user is None else digest(counter.domain, counter.user)
    data |= {"domain": counter.domain, "address": counter.address}
    return Record(data, expires, owner, spare=data["locked_until"] <= now and not data["running"])


def _skeleton(name: str) -> str:
    """Servers ignore accents, inner spaces or invisible characters, each in its own way."""
    letters = unicodedata.normalize("NFKD", fold(name.strip()[: MAX_NAME + 1]))
    return "".join(char for char in letters if unicodedata.category(char)[0] not in "MCZ")


def _address(ip: str | None) -> str:
    # One subscriber has a whole /64.
    return str(ipaddress.ip_network(f"{ip}/64", strict=False)) if ip and ":" in ip else ip or ""
