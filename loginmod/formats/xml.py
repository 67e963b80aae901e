"""An XML parser that refuses custom entities and records each element's line number."""

import codecs
import re
from collections.abc import Iterator
from xml.parsers import expat

import attrs

from loginmod.formats.text import decode
from loginmod.model.errors import ConfigError

MAX_DEPTH = 100

_DECLARATION = re.compile(rb"""\s*+<\?xml\s[^>]*?encoding\s*+=\s*+["']([\w.:-]{1,40})["']""")
# Editors write these larger encodings into files that declare the smaller ones.
_SUPERSETS = {"ascii": "utf-8", "iso8859-1": "cp1252"}
# The bytes that ISO-8859-1 allows and Windows-1252 leaves undefined.
_NOT_WINDOWS_1252 = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
# Python's own codecs, which are not character sets.
_NOT_CHARSETS = ("idna", "punycode", "raw-unicode-escape", "unicode-escape")


@attrs.define(repr=False, eq=False)
class Element:
    #: The local name, without its namespace or prefix.
    name: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = attrs.Factory(list)
    parts: list[str] = attrs.Factory(list)

    @property
    def text(self) -> str:
        """All text directly inside the element, joined so that a comment cannot truncate it."""
        # Strip only what XML calls white space. A no-break space may be part of a user's name.
        return "".join(self.parts).strip(" \t\r\n")

    def all(self, name: str, *deeper: str) -> list["Element"]:
        """Return the descendants reached by following a path of element names."""
        found = [child for child in self.children if child.name == name]
        if not deeper:
            return found
        return [descendant for child in found for descendant in child.all(*deeper)]

    def text_at(self, *path: str) -> str:
        """Return the text of the element at `path`, or "" unless there is exactly one."""
        found = self.all(*path)
        return found[0].text if len(found) == 1 else ""

    def walk(self) -> Iterator["Element"]:
        yield self
        for child in self.children:
            yield from child.walk()


def decode_xml(data: bytes, source: str) -> str:
    """Decode a document by its byte order mark, or else its declaration, or else as UTF-8."""
    declaration = _DECLARATION.match(data)
    if declaration is None:
        return decode(data, source)
    name = declaration[1].decode()
    encoding = _codec_for(name)
    if encoding is None and not data.isascii():
        message = f"the declared encoding {name!r} is not known; save the file as UTF-8"
        raise ConfigError(message, source, declaration[0].count(b"\n") + 1)
    if encoding == "iso8859-1" and _NOT_WINDOWS_1252.search(data):
        return decode(data, source, encoding)
    encoding = encoding or "ascii"
    return decode(data, source, _SUPERSETS.get(encoding, encoding))


def _codec_for(name: str) -> str | None:
    try:
        codec = codecs.lookup(name).name
        extends_ascii = "<?xml".encode(codec) == b"<?xml"
    except (LookupError, ValueError):
        return None
    if codec in _NOT_CHARSETS:
        return None
    # The declaration was readable as ASCII, so one that says UTF-16 is out of date.
    return codec if extends_ascii else "utf-8"


def parse_xml(document: str | bytes, source: str) -> Element:
    """Parse a document and return its root element, without loading anything external.

    An error gives the position, and never quotes the document.
    """
    parser, open_elements = expat.ParserCreate(), [Element("", {}, 0)]

    def fault(message: str) -> ConfigError:
        return ConfigError(
            message, source, parser.CurrentLineNumber, parser.CurrentColumnNumber + 1
        )

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(open_elements) > MAX_DEPTH:
            raise fault(f"elements are nested deeper than the limit of {MAX_DEPTH}")
        element = Element(name.rpartition(":")[2], attributes, parser.CurrentLineNumber)
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse(*declaration: object) -> None:
        raise fault("entities and attribute defaults are not read; write their text in place")

    def doctype(*declaration: object) -> None:
        # With an external DTD, expat silently drops an unknown entity from an attribute.
        text = document if isinstance(document, str) else document.decode("latin-1")
        if re.search(r"""=\s*(?:"[^"<]*|'[^'<]*)&(?!(?:amp|lt|gt|quot|apos);|#)\w+;""", text):
            refuse()

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda name: open_elements.pop()
    parser.CharacterDataHandler = lambda text: open_elements[-1].parts.append(text)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(document, True)
    except expat.ExpatError as error:
        raise fault(f"this is not XML: {expat.ErrorString(error.code)}") from None
    except (ValueError, LookupError):
        raise fault("this XML is in an encoding that cannot be read") from None
    return open_elements[0].children[0]
