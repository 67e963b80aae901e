"""The ids of the findings that `check` reports, and the `silence` key that suppresses them."""

from collections.abc import Iterator
from typing import Literal

from loginmod.formats.node import Node

Severity = Literal["error", "warning", "note"]

SEVERITIES: dict[str, Severity] = {
    "no-way-in": "error",
    "unmet-need": "error",
    "unaccepted-credentials": "error",
    "no-trusted-proxy": "error",
    "no-factor-to-ask": "error",
    "skips-second-factor": "error",
    "skips-check": "error",
    "unreachable": "error",
    "old-directory-admits": "error",
    "skips-roles": "warning",
    "skips-registration": "warning",
    "optional-second-factor": "warning",
    "unclear-source": "warning",
    "optional-provision": "warning",
    "early-condition": "warning",
    "never-runs": "warning",
    "uncallable-hook": "warning",
    "no-remember-me-plugin": "warning",
    "wrong-password-falls-through": "warning",
    "shared-user-ids": "warning",
    "too-many-ways": "warning",
    "open-provider": "warning",
    "no-tls": "warning",
    "plain-text-passwords": "warning",
    "repeated-user": "warning",
    "unusable-hash": "warning",
    "quoted-password": "warning",
    "no-break-space": "warning",
    "foreign-placeholder": "warning",
    "empty-users-file": "note",
    "markdown-fence": "note",
    "secret-in-file": "note",
    "clear-totp-secrets": "note",
    "memory-store": "note",
    "no-recheck": "note",
    "no-second-factor": "note",
    "unenforced-need": "note",
    "unlimited-starts": "note",
    "unused-stack": "note",
    # Only `check --deploy` reports these.
    "no-edition": "warning",
    "no-https": "warning",
    "no-lockout": "warning",
    "trusts-every-address": "warning",
    "writable-by-all": "warning",
    "no-proxy": "note",
    "clear-connection": "note",
    "no-audit-log": "note",
}
#: Release 0.2.0 did not report these. Without `edition: 2` they are notes, so that a file which
#: passed `check` still does.
NEW_FINDINGS = frozenset(
    [
        "wrong-password-falls-through",
        "shared-user-ids",
        "foreign-placeholder",
        "uncallable-hook",
        "no-remember-me-plugin",
    ]
)


class Silences:
    """The silenced findings. `silence: [id]` on an entry also covers everything nested in it."""

    def __init__(self, root: Node) -> None:
        self._silenced: list[tuple[str, str]] = []
        for entry in _entries(root):
            if node := entry.fields().get("silence"):
                items = [node] if node.is_text else node.items()
                self._silenced += [(_id(item), entry.path) for item in items]

    def cover(self, finding_id: str, place: str) -> bool:
        return any(id == finding_id and _is_within(place, path) for id, path in self._silenced)


def _is_within(place: str, path: str) -> bool:
    place, start = (f".{each.replace('[', '.[')}." for each in (place, path))
    # The place of an entry of a named stack starts with that of the entry which uses the stack.
    is_named = start.lower().startswith(".stacks.") and start in place
    return not path or place.startswith(start) or is_named


def _entries(root: Node) -> Iterator[Node]:
    yield root
    for key, section in root.fields().items():
        if key == "stacks":
            for stack in section.mapping().values():
                yield from _items(stack)
        if key in ("directories", "domains"):
            members = list(section.mapping().values())
        elif key in ("store", "web"):
            members = [section]
        else:
            continue
        for member in members:
            yield member
            if key not in ("domains", "web"):
                continue
            for name, inner in member.fields().items():
                if name in ("modules", "chain"):
                    yield from _items(inner)


def _items(node: Node) -> Iterator[Node]:
    """Yield the entries of a list that are mappings, and those of the groups among them."""
    for item in node.items() if isinstance(node.raw.value, list) else ():
        if isinstance(item.raw.value, dict):
            yield item
            for key in item.fields().keys() & {"stack", "one_of"}:
                yield from _items(item.fields()[key])


def _id(node: Node) -> str:
    if (id := node.text().strip().lower()) not in SEVERITIES:
        raise node.unknown("finding", SEVERITIES)
    return id
