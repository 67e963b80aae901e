"""The record of what each module did."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import attrs

from loginmod.model.text import printable, table

CallPhase = Literal["login", "commit", "abort", "logout"]
Result = Literal["passed", "ignored", "failed", "paused"]
#: A line of a trace, or a function that returns it once somebody reads the trace.
Line = str | Callable[[], str]


@attrs.frozen
class Call:
    """One entry in a trace: a call to one phase of one module, or the vote of a group."""

    module: str
    """The module's name. For a group it is `one_of`, `stack` or the name of the stack."""
    position: int
    """The module's position among all modules, counting from 0. A group has its first one's."""
    flag: str
    """The module's control flag, such as "required". It is "one_of" for a member of one."""
    phase: CallPhase
    """The phase that was called: "login", "commit", "abort" or "logout"."""
    result: Result
    """How the call ended: "passed", "ignored", "failed" or "paused"."""
    reason: str
    """An explanation of the result, for operators. It may be empty."""
    duration: float
    """How long the call took, in seconds."""
    details: tuple[str, ...] = ()
    """The lines from `explain` that came before `reason`, such as a directory's queries."""
    number: str = ""
    """The entry's number, counting from 1. The first member of the second entry is "2.1"."""


class Trace:
    """Collects the calls of a login. Few traces are read, so a `Call` is made only on demand."""

    def __init__(self, calls: list[Call] | None = None) -> None:
        """If `calls` is given, each call is appended to it at once."""
        self._calls = calls
        self._added: list[tuple[Any, ...]] = []

    def add(self, *fields: Any) -> None:
        """Add a call, given the fields of `Call` in their order."""
        self._added.append(fields)
        if self._calls is not None:
            self._calls.append(_call(*fields))

    @property
    def calls(self) -> list[Call]:
        if self._calls is None:
            self._calls = [_call(*fields) for fields in self._added]
        return self._calls

    def durations(self) -> list[tuple[str, str, CallPhase, float]]:
        """Return the module, the entry's number, the phase and the duration of each added call."""
        return [(fields[0], fields[8], fields[3], fields[6]) for fields in self._added]


def _call(*fields: Any) -> Call:
    module, position, flag, phase, result, reason, duration, details, number = fields
    lines = tuple(map(_text, details))
    return Call(module, position, str(flag), phase, result, _text(reason), duration, lines, number)


def _text(line: Line) -> str:
    return printable(line if isinstance(line, str) else line())


def format_trace(calls: Sequence[Call]) -> str:
    """Return the calls as a human-readable table."""
    rows = [("#", "MODULE", "FLAG", "PHASE", "RESULT", "MS", "REASON")]
    for call in calls:
        first, *more = (*call.details, call.reason)
        number, time = call.number or str(call.position + 1), f"{call.duration * 1000:.1f}"
        rows.append((number, call.module, call.flag, call.phase, call.result, time, first))
        rows += [("", "", "", "", "", "", line) for line in more]
    return table(rows)
