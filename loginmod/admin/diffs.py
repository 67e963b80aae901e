"""The diff of a draft: for the file's own bytes where it can be, and without any secret."""

from collections.abc import Sequence

from loginmod.admin.hiding import HIDDEN, Secrets, without_secrets
from loginmod.admin.patches import (
    Change,
    HiddenLineError,
    Place,
    changes_between,
    lines_of,
    unified,
)
from loginmod.admin.rewrite import Item, rewritten
from loginmod.admin.yaml_marks import UnwritableError, line_of_domain
from loginmod.formats.text import decode
from loginmod.model.text import printable

_BY_HAND = "so this diff is only for reading. Make the change by hand."


def diff_of(
    data: bytes, file: str, domain: str, items: Sequence[Item], secrets: Secrets
) -> tuple[str, str]:
    """Return the diff, and a remark. With a remark, the diff is missing or is only for reading."""
    text = decode(data, file).removesuffix("\n") + "\n"
    try:
        masked = without_secrets(text, domain, secrets)
        changes = changes_between(lines_of(masked), lines_of(rewritten(masked, domain, items)))
    except UnwritableError as error:
        return "", f"There is no diff, since {error}. Make the change by hand."
    lines, shown = lines_of(text), lines_of(masked)
    place = Place(file, printable(f"domain {domain}"), line_of_domain(masked, domain))
    hidden = {n for n, pair in enumerate(zip(lines, shown, strict=True)) if pair[0] != pair[1]}
    if (saved := _as_saved(data, lines)) is None:
        remark = f"The file is not UTF-8 with Unix or Windows line ends, {_BY_HAND}"
        return unified(place, shown, changes), remark
    end, exact = "\r\n" if saved[0].endswith("\r\n") else "\n", []
    for start, stop, new in changes:
        if start == len(saved) and not saved[-1].endswith("\n"):
            # The last line has no end, and needs one before anything can follow it.
            start, new = start - 1, [lines[-1], *new]
        exact.append(Change(start, stop, [line.removesuffix("\n") + end for line in new]))
    try:
        return unified(place, saved, exact, hidden), ""
    except HiddenLineError:
        remark = f"A value that may be secret ({HIDDEN}) is in or near the change, {_BY_HAND}"
        return unified(place, shown, changes), remark


def _as_saved(data: bytes, lines: Sequence[str]) -> list[str] | None:
    """Return the same lines as the file has them, with any carriage return or byte order mark."""
    try:
        saved = lines_of(data.decode())
    except UnicodeDecodeError:
        return None
    bare = [line.lstrip("\ufeff").rstrip("\r\n") + "\n" for line in saved]
    return saved if bare == lines else None
