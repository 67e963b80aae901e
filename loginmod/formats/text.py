"""Reading and decoding text files. All decoding of files goes through this module."""

import codecs
import re
from pathlib import Path

from loginmod.model.errors import ConfigError

MAX_FILE = 1 << 20
NO_BREAK_SPACES = "\xa0\u2007\u202f"

# What the "surrogateescape" error handler puts in the place of a byte that it cannot decode.
_BAD_BYTE = re.compile("[\udc80-\udcff]")
_LINE_END = re.compile("\r*\n|\r")

# UTF-32 comes first: its little-endian byte order mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = MAX_FILE) -> str:
    """Return the file's text with `\\n` line ends. The encoding is detected, or else UTF-8."""
    return decode(read_bytes(path, limit), str(path))


def read_commented(path: Path, limit: int = MAX_FILE, encoding: str = "utf-8") -> str:
    """Like `read_text`, for a format whose comments may hold bytes in any encoding."""
    return decode(read_bytes(path, limit), str(path), encoding, keep_bad_bytes=True)


def refuse_bad_bytes(text: str, name: str, line: int = 1) -> None:
    """Raise `ConfigError` if `text`, which starts on `line`, has a byte that was not decoded."""
    if bad := _BAD_BYTE.search(text):
        message = "a byte here is not valid in the file's encoding; save the file as UTF-8"
        raise ConfigError(message, name, line + text.count("\n", 0, bad.start()))


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the file: {error.strerror}", str(path)) from None
    if len(data) > limit:
        raise ConfigError(f"the file is larger than the limit of {limit:,} bytes", str(path))
    return data


def decode(data: bytes, name: str, encoding: str = "utf-8", *, keep_bad_bytes: bool = False) -> str:
    """Return the text with `\\n` line ends. `encoding` is used if none is detected.

    With `keep_bad_bytes`, the parser must call `refuse_bad_bytes` on all that is not a comment.
    """
    encoding = _marked_encoding(data) or encoding
    # In UTF-16 and UTF-32, an invalid byte would garble the lines after it.
    is_wide = codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))
    errors = "surrogateescape" if keep_bad_bytes and not is_wide else "strict"
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        line = len(_LINE_END.findall(before)) + 1
        message = f"this is not valid {encoding.upper()}; save the file as UTF-8"
        raise ConfigError(message, name, line) from None
    # Concatenated files keep a byte order mark at the start of each part, and DOS tools
    # end a file with Ctrl-Z.
    text = re.sub("(?m)^\ufeff+", "", _LINE_END.sub("\n", text)).removesuffix("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ConfigError("there is a NUL here: not text, or a mix of encodings", name, line)
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None
