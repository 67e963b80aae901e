"""The draft page.

Each version of a draft is kept in the store, under an address of its own. So Back goes to the
version before, and a login in between loses nothing.
"""

import re
import secrets
import time
from collections.abc import Mapping, Sequence

import attrs

from loginmod import ConfigError, Record, Security
from loginmod.admin import Draft, DraftEntry
from loginmod.web import Response

KEPT_SECONDS = 86400
_KIND = "draft-v1"
_BUTTON = re.compile(r"(up|down|drop)-([0-9]{1,3})")
#: What parts the values of each field of a condition. A group's name may have a comma in it.
_BETWEEN = {
    "user": re.compile(r"(?i)[,;]\s*(?=/|[\w*-]+\s*:|everyone\b|nobody\b|\$\{|$)"),
    "outside": re.compile(r"[,;\s]+"),
}


class Shaping:
    """One request's draft. It begins as the running stack."""

    def __init__(self, security: Security, domain: str) -> None:
        self._security, self._store, self._domain = security, security.store, domain
        self._draft = Draft(security, domain)

    def open(self, id: str) -> None:
        """Go to a version that `save` has kept, or raise `ValueError`."""
        record = self._store.get(_KIND, id) if re.fullmatch("[0-9a-f]{32}", id) else None
        if record is None or record.data["domain"] != self._domain:
            raise ValueError("That draft is no longer kept, so this is the running stack")
        self._draft.restore(record.data["entries"])

    def edit(self, form: Mapping[str, str]) -> None:
        """Apply the posted form, or raise `ValueError`."""
        draft = self._draft
        draft.restore(form.get("draft", ""))
        entries = [_edited(entry, number, form) for number, entry in enumerate(draft.entries)]
        _press(entries, form)
        before, draft.entries = draft.entries, entries
        try:
            draft.restore(draft.save())
        except ValueError:
            draft.entries = before
            raise

    def save(self) -> str:
        id, data = secrets.token_hex(16), {"domain": self._domain, "entries": self._draft.save()}
        self._store.put(_KIND, id, Record(data, time.time() + KEPT_SECONDS, spare=True))
        return id

    def values(self) -> dict[str, object]:
        values: dict[str, object] = {"draft": self._draft}
        try:
            return values | {"outcome": self._draft.outcome()}
        except (ValueError, ConfigError) as error:
            # The page still shows the members of each group, as they are running.
            values["running"] = Draft(self._security, self._domain).outcome().flow.boxes
            # The place of an error in an entry that is added is not in any file.
            return values | {"error": re.sub(r"^the draft:[0-9:]* ", "", str(error))}

    def download(self) -> Response | None:
        """Return the diff as a file, unless there is none that a tool could apply."""
        try:
            outcome = self._draft.outcome()
        except (ValueError, ConfigError):
            return None
        name = re.sub(r"[^A-Za-z0-9_-]", "_", self._domain)
        headers = [
            ("Content-Type", "text/x-diff; charset=utf-8"),
            ("Content-Disposition", f'attachment; filename="{name}.diff"'),
            ("X-Content-Type-Options", "nosniff"),
        ]
        can_apply = outcome.diff and not outcome.remark
        return Response(200, outcome.diff.encode(), headers) if can_apply else None


def _edited(entry: DraftEntry, number: int, form: Mapping[str, str]) -> DraftEntry:
    known = entry.when or {}
    when = {name: _values(name, form.get(f"{name}-{number}"), known) for name in _BETWEEN}
    return attrs.evolve(
        entry,
        flag=form.get(f"flag-{number}", entry.flag),
        enabled=f"on-{number}" in form,
        options=form.get(f"options-{number}", entry.options).replace("\r\n", "\n"),
        when={name: values for name, values in when.items() if values},
    )


def _values(name: str, typed: str | None, known: Mapping[str, Sequence[str]]) -> Sequence[str]:
    before = known.get(name, [])
    if typed is None or typed == ", ".join(before):
        return before
    return [each.strip() for each in _BETWEEN[name].split(typed) if each.strip()]


def _press(entries: list[DraftEntry], form: Mapping[str, str]) -> None:
    if form.get("press") == "add":
        options = form.get("options", "").replace("\r\n", "\n")
        entries.append(DraftEntry(form.get("module", ""), options=options))
    elif (button := _BUTTON.fullmatch(form.get("press", ""))) and int(button[2]) < len(entries):
        number = int(button[2])
        if button[1] != "drop":
            entries.insert(max(number + (1 if button[1] == "down" else -1), 0), entries.pop(number))
        elif entries[number].position is None:
            del entries[number]
