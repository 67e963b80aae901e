"""Text helpers that the whole package shares."""

import base64
import difflib
import re
import string
import unicodedata
from collections.abc import Iterable, Sequence

MAX_NAME = 256
MAX_PASSWORD = 1024

_SURROGATE = re.compile("[\ud800-\udfff]")
#: Unicode's hyphens and dashes, the minus sign, and what a Japanese keyboard gives for "-".
_DASH = re.compile("[\u2010-\u2015\u2212\u30fc\uff0d]")
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def fold(name: str) -> str:
    """Return a normalised user name, so that different spellings of one name compare equal."""
    if name.isascii():
        return name.strip().lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip()


def skeleton(name: str) -> str:
    """Return the name without case, accents, spaces or invisible characters.

    Servers differ in which of these they ignore, so to a server any such spellings may be one name.
    """
    if len(name) <= MAX_NAME and name.isascii() and name.isprintable():
        return name.lower().replace(" ", "")
    letters = unicodedata.normalize("NFKD", fold(name.strip()[: MAX_NAME + 1]))
    return "".join(char for char in letters if unicodedata.category(char)[0] not in "MCZ")


def same_but_for_case(first: str, second: str) -> bool:
    """True if two names differ at most in the case of the letters A to Z."""
    return first.translate(_ASCII_LOWER) == second.translate(_ASCII_LOWER)


def fault(value: object, limit: int) -> str | None:
    """Return the reason why a name or password must not be sent to a back end, or None."""
    if not isinstance(value, str):
        return "is not text"
    if not value:
        return "is empty"
    if len(value) > limit:
        return f"is longer than {limit} characters"
    # C libraries stop reading at a NUL, and a lone surrogate cannot be encoded.
    if "\0" in value or (not value.isascii() and _SURROGATE.search(value)):
        return "holds a NUL or is not valid Unicode"
    return None


def name_fault(name: str) -> str | None:
    """Like `fault`, for a name that will be trimmed, and so must not be all spaces."""
    return fault(name, MAX_NAME) or fault(name.strip(), MAX_NAME)


def trimmed_name(name: str, what: str) -> str:
    """Return the name without outer spaces, or raise a `ValueError` that starts with `what`."""
    if problem := name_fault(name):
        raise ValueError(f"{what} {problem}")
    return name.strip()


def plain_code(code: str) -> str:
    """Return a typed code with ASCII digits. A code of digits also loses its spaces.

    A phone's keyboard gives the digits of its own script, and a pasted code may bring invisible
    marks. Other codes keep their inner spaces, since they may be words.
    """
    visible = (char for char in code if unicodedata.category(char) != "Cf")
    code = "".join(str(unicodedata.decimal(char, char)) for char in visible).strip()
    compact = _DASH.sub("-", "".join(code.split()))
    return compact if re.fullmatch("[0-9-]+", compact) else code


def plain_if_code(answer: str) -> str:
    """Like `plain_code`, but leave the answer alone unless it is digits: it may be a password."""
    return code if (code := plain_code(answer)).isdecimal() else answer


def printable(text: str) -> str:
    """Escape line breaks and terminal controls, so that text cannot forge a log line."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def one_line(text: str) -> str:
    """Replace each run of white space and control characters with one space."""
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a hint to append to an error about an unknown word: the closest choice, or all."""
    known = {choice.lower(): choice for choice in sorted(choices)}
    if close := difflib.get_close_matches(word.lower(), known, n=1):
        return f"; did you mean {known[close[0]]!r}?"
    return f"; choose from: {', '.join(known.values())}" if known else "; there are none"


def table(rows: Sequence[Sequence[str]]) -> str:
    """Format rows as aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def attribute_text(value: bytes) -> str:
    """Return an attribute's value as text, or in base64 if it is binary."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return base64.b64encode(value).decode()
