"""A unified diff that `patch` and `git apply` both accept, and can apply at only one place."""

import difflib
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

_CONTEXT = 3
#: If a hunk matches nowhere, `patch` ignores this many lines at each of its ends, and tries again.
_FUZZ = 2


class Change(NamedTuple):
    """The old lines from `start` up to `end` give way to the lines `new`."""

    start: int
    end: int
    new: Sequence[str]


class Place(NamedTuple):
    """Where the changes are: a file, and the title and first line of a part of it."""

    file: str
    title: str
    line: int


class HiddenLineError(Exception):
    """The diff would need a hidden line, either to change it or to tell its own place."""


def lines_of(text: str) -> list[str]:
    """Split the text as both tools do, at line feeds alone. The lines keep their ends."""
    return re.findall(r"[^\n]*\n|[^\n]+", text)


def changes_between(old: Sequence[str], new: Sequence[str]) -> list[Change]:
    # Setting the common ends aside keeps a twin of the changed stack out of the comparison.
    head = _common(old, new)
    tail = _common(old[head:][::-1], new[head:][::-1])
    before, after = old[head : len(old) - tail], new[head : len(new) - tail]
    steps = difflib.SequenceMatcher(None, before, after, autojunk=False).get_opcodes()
    return [
        Change(head + start, head + end, after[first:last])
        for what, start, end, first, last in steps
        if what != "equal"
    ]


def _common(one: Sequence[str], other: Sequence[str]) -> int:
    differing = (n for n, pair in enumerate(zip(one, other, strict=False)) if pair[0] != pair[1])
    return next(differing, min(len(one), len(other)))


def unified(
    place: Place, old: Sequence[str], changes: Sequence[Change], hidden: Collection[int] = ()
) -> str:
    """Return the diff. It has none of the lines numbered in `hidden`, or else this raises."""
    # A tab tells the tools where a name with spaces ends.
    name = f"{place.file}\t" if " " in place.file else place.file
    parts, growth = [f"--- {name}\n+++ {name}\n"], 0
    for group in _groups(changes, hidden):
        start, end = _with_context(old, group[0].start, group[-1].end, hidden, place.line)
        added = sum(len(each.new) - (each.end - each.start) for each in group)
        ranges = f"-{start + 1},{end - start} +{start + growth + 1},{end - start + added}"
        parts.append(f"@@ {ranges} @@ {place.title}\n")
        for change in group:
            parts += _marked(" ", old[start : change.start])
            parts += _marked("-", old[change.start : change.end])
            parts += _marked("+", change.new)
            start = change.end
        parts += _marked(" ", old[start:end])
        growth += added
    return "".join(parts) if changes else ""


def _groups(changes: Sequence[Change], hidden: Collection[int]) -> list[list[Change]]:
    """Put the changes in one hunk, so that they apply together, unless a hidden line parts them."""
    groups: list[list[Change]] = []
    for change in changes:
        if any(number in hidden for number in range(change.start, change.end)):
            raise HiddenLineError
        if groups and not any(n in hidden for n in range(groups[-1][-1].end, change.start)):
            groups[-1].append(change)
        else:
            groups.append([change])
    return groups


def _with_context(
    old: Sequence[str], start: int, end: int, hidden: Collection[int], first_line: int
) -> tuple[int, int]:
    """Widen a hunk until it matches nowhere else in the file, as far as hidden lines allow."""
    first = max((number + 1 for number in hidden if number < start), default=0)
    last = min((number for number in hidden if number >= end), default=len(old))
    # To both tools, less context after a hunk than before it means the end of the file.
    most = len(old) if last == len(old) else last - end
    size = min(_CONTEXT, most)
    if end + size > len(old):
        # Such a hunk would follow the end of the file, into whatever has been added there since.
        size = max(size, start - first_line + _FUZZ)
    while size < most and not _is_unique(
        old[max(start - size + _FUZZ, first) : end + size - _FUZZ], old
    ):
        size += 1
    start, end = max(start - size, first), min(end + size, last)
    if hidden and not (size and _is_unique(old[start:end], old)):
        raise HiddenLineError
    return start, end


def _is_unique(part: Sequence[str], lines: Sequence[str]) -> bool:
    text, wanted = "".join(["\n", *lines]), "".join(["\n", *part])
    return text.find(wanted) == text.rfind(wanted)


def _marked(mark: str, lines: Sequence[str]) -> Iterator[str]:
    for line in lines:
        yield mark + line
        if not line.endswith("\n"):
            yield "\n\\ No newline at end of file\n"
