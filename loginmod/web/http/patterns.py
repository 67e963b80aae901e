"""URL path patterns that cannot be bypassed by spelling a path differently."""

import fnmatch
import re
from collections.abc import Callable
from typing import Self
from urllib.parse import unquote

import attrs

from loginmod.model.text import fold

# The groups are atomic because Python before 3.11.5 would otherwise let "/private./x" match.
_PLAIN = re.compile(r"(?>/[\w-]++(?>\.[\w-]++)*+)*+/?", re.ASCII)
_MAX_DECODINGS = 5


def normal_forms(path: str) -> tuple[str, ...] | None:
    """Return the normalised paths that an application might interpret `path` as.

    Return None if the path is so ambiguous that it could mean any path.

    Servers differ in how they treat doubled slashes, backslashes, `;parameters`, repeated
    decoding and letter case, so all of these are normalised. They differ too much over `..`,
    which no browser sends, so a path with that segment gives None.
    """
    if _PLAIN.fullmatch(path):
        return (path.lower().rstrip("/"),)
    if not path.startswith("/"):
        return None
    for _ in range(_MAX_DECODINGS):
        # With a backslash or an encoded slash, where a `;parameter` ends depends on whether the
        # server strips it before or after decoding the path.
        if ";" in path and re.search(r"(?i)\\|%(25)*(2f|5c)", path):
            return None
        path = unquote(path)
    if unquote(path) != path or re.search(r"[\x00-\x1f]", path):
        return None
    segments = re.split(r"[/\\]", fold(path))
    bare = [re.split("[;?#]", segment)[0].strip() for segment in segments]
    if any(segment.startswith("..") and not segment.strip(". ") for segment in bare):
        return None
    return _joined(segments), _joined([segment.rstrip(". ") for segment in bare])


def _joined(segments: list[str]) -> str:
    return "".join(f"/{segment}" for segment in segments if segment not in ("", "."))


@attrs.frozen
class PathPattern:
    """A path in which `*` matches any text. `/private/*` also matches `/private`."""

    text: str
    _loose: Callable[[str], object] = attrs.field(repr=False, eq=False)
    _exact: Callable[[str], object] = attrs.field(repr=False, eq=False)

    @classmethod
    def parse(cls, text: str) -> Self:
        text = re.sub(r"\*+", "*", text.strip())
        found = normal_forms(f"/{text}")
        # Reject regular expressions and route syntax, which would be matched literally and so
        # would protect nothing.
        if not (found and text.startswith(("/", "*"))) or re.search(r"[?#{}<>\[\]|^]|/\.\*$", text):
            raise ValueError("expected a path such as /private/*, where only * is special")
        return cls(text, _matcher(found[0]), _matcher(text.rstrip("/")))

    def covers(self, forms: tuple[str, ...] | None) -> bool:
        """True if any of a path's normal forms matches, or if it could be any path (None)."""
        return forms is None or any(map(self._loose, forms))

    def is_exactly(self, path: str) -> bool:
        """True if the path matches both as written and in every one of its normal forms."""
        found = normal_forms(path)
        return bool(found and self._exact(path.rstrip("/")) and all(map(self._loose, found)))


def _matcher(pattern: str) -> Callable[[str], object]:
    forms = {pattern, pattern.removesuffix("/*")}
    return re.compile("|".join(fnmatch.translate(form) for form in forms)).match
