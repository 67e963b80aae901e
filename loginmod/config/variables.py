"""`${VAR}`, `${VAR:-default}` and `${file:PATH}` in configuration values."""

import os
import re
from pathlib import Path

from loginmod.formats.text import read_text
from loginmod.model.errors import ConfigError
from loginmod.model.text import suggest

MAX_SECRET_FILE = 1 << 16

_REFERENCE = re.compile(r"\$\$\{|\$\{([^}]*)(\}?)")
_VARIABLE = re.compile(r"\s*([A-Za-z_][\w.]*)\s*(?::-(.*))?", re.DOTALL)


def expand(text: str, base: Path) -> str:
    """Replace each reference with its value. References inside that value are not expanded."""

    def replace(match: re.Match[str]) -> str:
        if match[0] == "$${":
            return "${"
        inside, closed = match.groups()
        if closed and "${" not in inside:
            if variable := _VARIABLE.fullmatch(inside):
                return _variable(*variable.groups())
            if inside.startswith("file:"):
                return _secret_file(_path(inside, base))
        raise ValueError(
            "expected ${NAME}, ${NAME:-default} or ${file:PATH}, not nested; "
            "write $${ for a literal ${"
        )

    return _REFERENCE.sub(replace, text)


def files_named_in(text: str, base: Path) -> list[Path]:
    """Return the path of each `${file:PATH}` in the text."""
    references = (match[1] or "" for match in _REFERENCE.finditer(text))
    return [_path(each, base) for each in references if each.startswith("file:")]


def _path(reference: str, base: Path) -> Path:
    return base / reference.removeprefix("file:").strip()


def _variable(name: str, default: str | None) -> str:
    if default is not None:
        return os.environ.get(name) or default
    if name not in os.environ:
        hint = suggest(name, os.environ)
        # Suggest a similar name, but never list all the environment's variables.
        hint = hint if hint.startswith("; did") else ""
        raise ValueError(f"the environment variable {name} is not set{hint}")
    return os.environ[name]


def _secret_file(path: Path) -> str:
    try:
        return read_text(path, MAX_SECRET_FILE).rstrip("\n")
    except ConfigError as error:
        raise ValueError(str(error)) from None
