"""The latest refused logins, kept in the store so that every node shows the same ones."""

import time
from collections.abc import Mapping, Sequence

import attrs

from loginmod.contracts.directory import Directory
from loginmod.contracts.store import Record, Store
from loginmod.manager.events import AuthenticationFailure
from loginmod.model import crashes
from loginmod.model.errors import (
    AccountStateError,
    DirectoryUnavailableError,
    LoginError,
)
from loginmod.model.text import printable
from loginmod.model.trace import Call

MAX_REFUSALS, KEPT_SECONDS = 200, 86400
_MAX_CALLS, _MAX_DETAILS, _MAX_TEXT = 30, 5, 400
_KIND, _COUNTER, _VERSION = "refusal", "refusal-count", 1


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
        name = event.identity.user_id if event.identity else event.username
        reason, trace = _short(error.reason), list(map(_shortened, event.trace[:_MAX_CALLS]))
        # In an outage, a look-up would only make the user wait again.
        is_outage = isinstance(error, DirectoryUnavailableError)
        if name is not None and not (event.identity or (not is_outage and self._is_known(name))):
            # The name may be a password. Reasons quote it in too many forms to cut it out of them.
            name, trace = None, [attrs.evolve(call, reason="", details=()) for call in trace]
            reason = "a server was unavailable" if is_outage else "no directory knows this name"
        kind = type(error).__name__
        return Refusal(
            time.time(), event.domain, event.via, event.client.ip, name, kind, reason, trace
        )

    def _is_known(self, name: str) -> bool:
        for directory in self._directories.values():
            try:
                if directory.can_look_up() and directory.lookup(name):
                    return True
            except AccountStateError:
                return True
            except LoginError:
                continue
            except Exception as error:
                # A crash in a listener would replace the error that the user gets.
                crashes.report(f"the directory {directory.name}", error, [name])
        return False


def _slot(counter: Record | None) -> int:
    return int(counter.data["slot"]) if counter else 0


def _short(text: str) -> str:
    return printable(text[:_MAX_TEXT])[:_MAX_TEXT]


def _shortened(call: Call) -> Call:
    details = tuple(map(_short, call.details[:_MAX_DETAILS]))
    return attrs.evolve(call, reason=_short(call.reason), details=details)
