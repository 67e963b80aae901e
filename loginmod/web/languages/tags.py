"""Language tags, and choosing one for a request."""

import re
from collections.abc import Sequence
from typing import Self

from werkzeug.http import parse_accept_header

#: Only this many characters of Accept-Language are read. Browsers send well under a hundred.
MAX_HEADER = 1000


class LanguageTag(str):
    """A tag such as `de`, `pt-BR` or `zh-Hant`, in its usual letter case."""

    @classmethod
    def parse(cls, text: str) -> Self:
        first, *rest = parts = re.split("[-_]", text.strip())
        if not re.fullmatch("[A-Za-z]{2,3}(-[A-Za-z0-9]{2,8}){0,3}", "-".join(parts)):
            raise ValueError("expected a language tag, such as de or pt-BR")
        # A region has two letters, and a script has four.
        cased = ({2: part.upper(), 4: part.title()}.get(len(part), part.lower()) for part in rest)
        return cls("-".join([first.lower(), *cased]))


def with_parents(tag: str) -> list[str]:
    """Return the tag and its shorter forms, the shortest last: `de-CH` and `de`."""
    parts = tag.split("-")
    return ["-".join(parts[:length]) for length in range(len(parts), 0, -1)]


def choose(accept_language: str, offered: Sequence[str]) -> str:
    """Return the offered language that suits the header best, or else the first."""
    wishes = parse_accept_header(accept_language[:MAX_HEADER].lower().replace("_", "-"))
    refused = {tag for tag, quality in wishes if not quality}
    known = {tag.lower(): tag for tag in offered if tag.lower() not in refused}
    # The user's order comes first: for "de-CH, en", any German is better than English.
    for wish, quality in sorted(wishes, key=lambda each: -each[1]):
        close = with_parents(wish)
        related = [tag for tag in known if wish == "*" or tag.startswith(f"{close[-1]}-")]
        if quality and (found := [tag for tag in close + related if tag in known]):
            return known[found[0]]
    return offered[0]
