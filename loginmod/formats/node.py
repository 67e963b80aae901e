"""Values from a YAML file, each with its position for error messages."""

import difflib
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias
from urllib.parse import quote

import attrs

from loginmod.model.errors import ConfigError
from loginmod.model.text import printable, suggest

_VARIABLE = re.compile(r"(?<!\$)(\$\{[^}]*\})")
# A user name may hold an @, as in Azure's `app@server`.
PASSWORD_IN_URL = re.compile(r"://[^/:]*:([^@]*)@|[?&][\w-]{0,20}passw(?:or)?d=([^&]*)")


class Raw(NamedTuple):
    """A parsed value and its position. A scalar is always text; None means an omitted value."""

    value: "Value"
    line: int
    column: int


#: A mapping holds a pair for each key: the key itself, with its position, and the value.
Value: TypeAlias = str | list[Raw] | dict[str, tuple[Raw, Raw]] | None


@attrs.frozen(repr=False)
class Node:
    """A value with its file and key path.

    Errors never quote a value, since any value may be a secret. The exception is `unknown`,
    which shows a rejected choice as it was written, without expanding variables.
    """

    raw: Raw
    file: str
    path: str = ""
    key: Raw | None = None
    #: Expands variables. It runs only when text is read, so disabled entries are never expanded.
    expand: Callable[[str], str] = str

    def error(self, message: str, *, at_key: bool = False) -> ConfigError:
        place = self.key if self.key and (at_key or self.raw.value is None) else self.raw
        message = f"{self.path}: {message}" if self.path else message
        return ConfigError(printable(message), self.file, place.line, place.column)

    def unknown(self, what: str, choices: Iterable[str], word: str | None = None) -> ConfigError:
        """Return the error for a value, or for the key `word`, that is not among the choices."""
        text = self.text().strip() if word is None else word
        # Avoid showing a secret. A key is cut short, since YAML reads `{password:hunter2}` as
        # one key. A value is shown unexpanded, since a variable may hold anything.
        shown = re.sub(r"(?s)[^\w.-].*", "...", text[:80]) if word else str(self.raw.value)[:80]
        error = self.error if word is None else attrs.evolve(self, path=self._parent).error
        return error(f"unknown {what} {shown!r}{suggest(text, choices)}", at_key=bool(word))

    def missing(self, key: str, what: str = "key") -> ConfigError:
        """Return the error for a key that is missing from this mapping, or misspelt in it."""
        fields = self.fields()
        for typo in difflib.get_close_matches(key, fields, n=1, cutoff=0.75):
            return fields[typo].unknown(what, [key], typo)
        return self.error(f"the {what} {key!r} is missing")

    @property
    def _parent(self) -> str:
        return self.path.removesuffix(str(self.key.value if self.key else "")).removesuffix(".")

    @property
    def is_text(self) -> bool:
        return isinstance(self.raw.value, str)

    def text(self) -> str:
        value = self.raw.value
        if value is None:
            raise self.error("there is no value (one that starts with # needs quotes)")
        if not isinstance(value, str):
            hint = "a list" if isinstance(value, list) else "a mapping"
            raise self.error(
                f"expected text, not {hint} (text that starts with {{ or [ needs quotes)"
            )
        try:
            return self.expand(value)
        except ValueError as error:
            raise self.error(str(error)) from None

    def url_text(self) -> str:
        """Like `text`, for a URL. A variable in the place of its password is percent-encoded.

        The URL's parser then decodes the password to exactly what the variable holds.
        """
        text, written = self.text(), str(self.raw.value)
        # With the variables blanked out, only the URL's own punctuation is left to find.
        outline = _VARIABLE.sub(lambda found: "v" * len(found[0]), written)
        spans = [match.span(match.lastindex or 0) for match in PASSWORD_IN_URL.finditer(outline)]
        if not spans:
            return text
        parts, done = [], 0
        for start, end in spans:
            parts.append(self.expand(written[done:start]))
            for n, piece in enumerate(map(self.expand, _VARIABLE.split(written[start:end]))):
                # Splitting leaves the variables at the odd positions.
                parts.append(quote(piece, safe="", errors="surrogateescape") if n % 2 else piece)
            done = end
        return "".join(parts) + self.expand(written[done:])

    def items(self) -> list["Node"]:
        value = self.raw.value
        if not isinstance(value, list | None):
            raise self.error("expected a list")
        return [self._child(raw, f"{self.path}[{n}]") for n, raw in enumerate(value or ())]

    def mapping(self) -> dict[str, "Node"]:
        value = self.raw.value
        if not isinstance(value, dict | None):
            is_pasted = isinstance(value, str) and ":\xa0" in value
            hint = "; there is a no-break space after a colon" if is_pasted else ""
            raise self.error(f"expected a mapping of keys to values{hint}")
        prefix = f"{self.path}." if self.path else ""
        return {
            name: self._child(raw, prefix + name, key) for name, (key, raw) in (value or {}).items()
        }

    def fields(self, known: Iterable[str] | None = None, what: str = "key") -> dict[str, "Node"]:
        """Read a mapping whose keys loginmod defines. Such keys may be in any letter case."""
        spellings = {name.lower(): name for name in known or ()}
        found: dict[str, Node] = {}
        for key, node in self.mapping().items():
            if known is not None and key.lower() not in spellings:
                raise node.unknown(what, spellings.values(), key)
            if (name := spellings.get(key.lower(), key.lower())) in found:
                raise node.error("this key is repeated", at_key=True)
            found[name] = node
        return found

    def without(self, *keys: str) -> "Node":
        """Return a copy of this mapping without the given keys, which must be in lower case."""
        pairs = self.raw.value if isinstance(self.raw.value, dict) else {}
        rest = {key: pair for key, pair in pairs.items() if key.lower() not in keys}
        return attrs.evolve(self, raw=self.raw._replace(value=rest))

    def adding(self, key: str, value: Value) -> "Node":
        """Return a copy of this mapping with an extra key that is not in the file."""
        pairs = self.raw.value if isinstance(self.raw.value, dict) else {}
        pair = self.raw._replace(value=key), self.raw._replace(value=value)
        return attrs.evolve(self, raw=self.raw._replace(value=pairs | {key: pair}))

    def empty(self, key: str) -> "Node":
        """Return an empty node to stand in for a key that this mapping omits."""
        return self._child(self.raw._replace(value=None), f"{self.path}.{key}".lstrip("."))

    def _child(self, raw: Raw, path: str, key: Raw | None = None) -> "Node":
        return Node(raw, self.file, path, key, self.expand)
