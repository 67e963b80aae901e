"""Java's `.properties` format."""

import re
from collections.abc import Iterator
from pathlib import Path

import attrs

from loginmod.formats.text import NO_BREAK_SPACES, read_commented, refuse_bad_bytes
from loginmod.model.errors import ConfigError

_PAIR = re.compile(r"((?>\\.|[^\\=:\s])*+)\s*[=:]?\s*(.*)", re.DOTALL)
# As in Java, a no-break space inside a name does not end it. _PAIR would read such a line as a
# shorter name, which may be another user's or role's.
_SPACED_PAIR = re.compile(
    rf"((?>\\.|[^\\=:\s]|[{NO_BREAK_SPACES}]++(?=[^=:\s]))++)\s*+[=:]\s*+([^=].*)", re.DOTALL
)
_JAVA_SPACES = " \t\f"
_JAVA_PAIR = re.compile(r"((?>\\.|[^\\=: \t\f])*+)[ \t\f]*[=:]?[ \t\f]*(.*)", re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.?)", re.DOTALL)
_CONTROLS = {"t": "\t", "n": "\n", "r": "\r", "f": "\f"}


@attrs.frozen
class Property:
    key: str
    value: str = attrs.field(repr=False)
    line: int
    #: True if the value is to be read exactly as Java reads it.
    java_exact: bool = False

    def items(self, path: Path) -> list[str]:
        """Return the value as a list of names."""
        if self.java_exact:
            return [item for item in self.value.split(",") if item]
        items = split_list(self.value)
        if any('"' in (item[0], item[-1]) for item in items):
            raise ConfigError(
                "the quotes would be part of a name; remove them", str(path), self.line
            )
        return items


def parse_properties(text: str, path: Path, *, java_exact: bool = False) -> Iterator[Property]:
    """Parse as Java does, except that unescaped spaces at the end of a line are dropped.

    With `java_exact` those spaces are kept, and of two lines with one key only the last counts.
    """
    lines = _properties(text, path, java_exact)
    return iter({line.key: line for line in lines}.values()) if java_exact else lines


def _properties(text: str, path: Path, java_exact: bool) -> Iterator[Property]:
    for number, line in _logical_lines(text, path, java_exact):
        pair = (_JAVA_PAIR if java_exact else _SPACED_PAIR).match(line)
        try:
            key, value = map(_unescape, pair.groups() if pair else _PAIR.findall(line)[0])
        except ValueError:
            message = r"a \u escape is malformed; write a backslash as \\"
            raise ConfigError(message, str(path), number) from None
        if key:
            yield Property(key, value, number, java_exact)
        elif not java_exact:
            raise ConfigError("expected name=value", str(path), number)


def read_lists(path: Path, *, java_exact: bool = False) -> list[tuple[str, list[str]]]:
    """Read a Java properties file of `name=item, item` lines, and return (name, items) pairs.

    With `java_exact` the file is Latin-1, items keep their spaces, and a name's last line counts.
    Raise `ConfigError` if the file cannot be read. For a malformed line, the error gives its
    line number.
    """
    text = read_commented(path, encoding="latin-1" if java_exact else "utf-8")
    lines = parse_properties(text, path, java_exact=java_exact)
    return [(line.key, line.items(path)) for line in lines]


def split_list(value: str) -> list[str]:
    """Return the non-empty items of a comma-separated value."""
    return [item for part in value.split(",") if (item := part.strip())]


def _logical_lines(text: str, path: Path, java_exact: bool) -> Iterator[tuple[int, str]]:
    parts: list[str] = []
    for number, raw in enumerate([*text.split("\n"), ""], 1):
        line = raw.lstrip(_JAVA_SPACES) if java_exact else raw.strip()
        if parts == [""]:
            # As in Java, a line of only a backslash does not turn the comment after it into a name.
            parts = []
        if not parts and (not line or line[0] in "#!"):
            continue
        refuse_bad_bytes(line, str(path), number)
        ends_in_backslash = (len(line) - len(line.rstrip("\\"))) % 2
        if ends_in_backslash and raw.endswith("\\"):
            parts.append(line[:-1])
            continue
        yield number - len(parts), "".join(parts) + line + " " * ends_in_backslash
        parts = []


def _unescape(text: str) -> str:
    def replace(match: re.Match[str]) -> str:
        code = match[1]
        return chr(int(code[1:], 16)) if code.startswith("u") else _CONTROLS.get(code, code)

    # Java writes a character outside the Basic Multilingual Plane as a surrogate pair.
    return _ESCAPE.sub(replace, text).encode("utf-16", "surrogatepass").decode("utf-16")
