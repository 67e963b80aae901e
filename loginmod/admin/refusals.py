"""The latest refused logins, kept in the store so that every node shows the same ones."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence

import attrs

from loginmod.contracts.directory import Directory
from loginmod.contracts.store import Record, Store
from loginmod.engine.domain import Domain
from loginmod.engine.tree import Slot
from loginmod.manager.events import AuthenticationFailure
from loginmod.model import crashes
from loginmod.model.errors import (
    AccountStateError,
    DirectoryUnavailableError,
    LoginError,
    StoreUnavailableError,
)
from loginmod.model.text import printable
from loginmod.model.trace import Call

MAX_REFUSALS, KEPT_SECONDS = 200, 86400
_MAX_CALLS, _MAX_DETAILS, _MAX_TEXT = 30, 5, 400
_KIND, _COUNTER, _VERSION = "refusal", "refusal-count", 1
#: Each call to a module that failed, with that module's place.
_Failures = Sequence[tuple[Call, Slot]]


@attrs.frozen
class Refusal:
    """One refused login."""

    at: float
    """When it happened, in seconds since the epoch."""
    domain: str
    """The domain's name."""
    via: str
    """The kind of credentials."""
    ip: str | None
    """The client's address, if it is known."""
    username: str | None
    """The user, or None unless a module verified them or a directory knows the name."""
    error: str
    """The name of the error's class."""
    reason: str
    """Why the login was refused."""
    trace: Sequence[Call]
    """The calls to modules."""


@attrs.frozen
class RefusalLog:
    _store: Store
    _directories: Mapping[str, Directory]
    _domains: Mapping[str, Domain]

    def record(self, event: AuthenticationFailure) -> None:
        if event.error is None:
            return
        refusal = self._described(event, event.error)
        ends = refusal.at + KEPT_SECONDS

        def next_slot(old: Record | None) -> Record:
            return Record({"slot": (_slot(old) + 1) % MAX_REFUSALS}, ends)

        # The records form a ring, so a flood of refusals takes no more room.
        slot = _slot(self._store.update(_COUNTER, "count", next_slot))
        fields = attrs.asdict(refusal)
        # A node of release 0.2.0 reads this record too, and knows no `number` in a call.
        numbers = [call.pop("number") for call in fields["trace"]]
        data = {"version": _VERSION, "refusal": fields, "numbers": numbers}
        self._store.put(_KIND, f"slot-{slot}", Record(data, ends))

    def latest(self) -> list[Refusal]:
        found = []
        for key in self._store.keys(_KIND):
            record = self._store.get(_KIND, key)
            if record and record.data["version"] == _VERSION:
                fields = record.data["refusal"]
                numbers = record.data.get("numbers") or [""] * len(fields["trace"])
                trace = [
                    Call(**call | {"details": tuple(call["details"]), "number": number})
                    for call, number in zip(fields["trace"], numbers, strict=True)
                ]
                found.append(Refusal(**fields | {"trace": trace}))
        return sorted(found, key=lambda refusal: refusal.at, reverse=True)

    def _described(self, event: AuthenticationFailure, error: LoginError) -> Refusal:
        slots = {slot.number: slot for slot in self._domains[event.domain].root.modules}
        calls, typed = (call for call in event.trace if call.result == "failed"), event.username
        failed = [(call, slots[call.number]) for call in calls if call.number in slots]
        user_in = functools.cache(functools.partial(_user_in, typed or ""))
        reason, trace = error.reason, list(map(_shortened, event.trace[:_MAX_CALLS]))
        name = event.identity.user_id if event.identity else None
        # In an outage, a look-up would only make the user wait again.
        is_outage = isinstance(error, DirectoryUnavailableError)
        if name is None and typed is not None and not is_outage:
            name = next(filter(None, map(user_in, self._directories.values())), None)
            reason = _real_cause(reason, failed, user_in) if name else reason
        if name is None and typed is not None:
            # The name may be a password. Reasons quote it in too many forms to cut it out of them.
            trace = [attrs.evolve(call, reason="", details=()) for call in trace]
            reason = _what_is_down(error, failed) if is_outage else "no directory knows this name"
        kind, ip = type(error).__name__, event.client.ip
        return Refusal(time.time(), event.domain, event.via, ip, name, kind, _short(reason), trace)


def _user_in(name: str, directory: Directory) -> str | None:
    """Return the id of the directory's user of this name, or the name if it will not say."""
    try:
        user = directory.lookup(name) if directory.can_look_up() else None
    except AccountStateError:
        return name
    except LoginError:
        return None
    except Exception as error:
        # A crash in a listener would replace the error that the user gets.
        crashes.report(f"the directory {directory.name}", error, [name])
        return None
    if user is None:
        return None
    # The console opens a person by this name, so it must find them again.
    return user.user_id if directory.can_look_up_ids() else name


def _real_cause(reason: str, failed: _Failures, user_in: Callable[[Directory], object]) -> str:
    """A stack raises its first error, which may only say that the user belongs elsewhere."""

    def is_for_others(slot: Slot) -> bool:
        own = slot.entry.directory if slot.entry.verifies else None
        return not slot.is_in_every_login and own is not None and not user_in(own)

    first = next((slot for call, slot in failed if call.reason == printable(reason)), None)
    if first is None or len(failed) < 2 or not is_for_others(first):
        return reason
    # The rest of a branch for other users fails too, for want of a user.
    lost = {slot.branch for _, slot in failed if is_for_others(slot)} - {None}
    causes = (
        call.reason
        for call, slot in failed
        if not is_for_others(slot) and (slot.entry.verifies or slot.branch not in lost)
    )
    return next(causes, reason)


def _what_is_down(error: LoginError, failed: _Failures) -> str:
    """Name the server without quoting the reason, which may have the typed name in it."""
    if isinstance(error, StoreUnavailableError):
        return "the store was unavailable"
    for call, slot in failed:
        if call.reason == printable(error.reason):
            entry = slot.entry
            directory = entry.directory if entry.verifies else None
            what = f"directory {directory.name!r}" if directory else f"the server of {entry.name}"
            return f"{what} was unavailable"
    return "a server was unavailable"


def _slot(counter: Record | None) -> int:
    return int(counter.data["slot"]) if counter else 0


def _short(text: str) -> str:
    return printable(text[:_MAX_TEXT])[:_MAX_TEXT]


def _shortened(call: Call) -> Call:
    details = tuple(map(_short, call.details[:_MAX_DETAILS]))
    return attrs.evolve(call, reason=_short(call.reason), details=details)
