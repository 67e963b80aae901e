"""A parser for the JDK's `login.config` format."""

import re

from loginmod.engine.flags import Flag
from loginmod.formats.text import refuse_bad_bytes
from loginmod.importer.java import JavaDomain, JavaModule
from loginmod.model.errors import ConfigError

_FLAGS = frozenset(Flag)
_GAP = re.compile(r"(?s)(?>\s++|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+")
_NAME = re.compile(r"[\w$*.-]+")
_QUOTED = re.compile(r""""((?>[^"\\\n]|\\.)*+)"|'((?>[^'\\\n]|\\.)*+)'""")
# As in Java, a comment may follow a word directly. Other values, such as URLs, keep their slashes.
_BARE_VALUE = re.compile(r"""[\w$*.-]++(?=/[/*])|(?>\$\{[^{}\n]*+\}|[^\s;"'}])++""")


def parse_jaas(text: str, file: str) -> list[JavaDomain]:
    """Parse the file. Errors give a position but quote no text, as it may be part of a password."""
    reader, domains = _Reader(text, file), []
    while not reader.at_end():
        domain = JavaDomain(line=reader.line(), name=reader.word("the name of an entry"))
        reader.expect("{", "{ after the entry's name")
        while not reader.take("}"):
            domain.modules.append(_module(reader))
        reader.take(";")
        domains.append(domain)
    return domains


def _module(reader: "_Reader") -> JavaModule:
    line, code = reader.line(), reader.word("a module's class, or }")
    expected = "required, requisite, sufficient or optional"
    start, flag = reader.skip(), reader.word(expected).lower()
    if flag not in _FLAGS:
        raise reader.error(expected, start)
    module = JavaModule(code, flag, line)
    while not (reader.take(";") or reader.sees("}")):
        name = reader.word("an option, or the ; that ends a module")
        reader.expect("=", "= after an option's name; is a ; or a quote missing before it?")
        value = reader.word("a value", _BARE_VALUE)
        # Keep a lone backslash. The JDK would turn "CORP\svc" into CORPsvc, which nobody intends.
        if "\\" in re.sub(r"""\\[\\"']""", "", value):
            module.remarks.append(f"{name} has a lone backslash, which Java drops; it is kept")
        module.set(name, re.sub(r"""\\([\\"'])""", r"\1", value))
    return module


class _Reader:
    def __init__(self, text: str, file: str) -> None:
        self._text, self._file, self._at = text, file, 0
        self._counted, self._line = 0, 1
        #: Where `skip` last stopped. It is called several times for each word.
        self._skipped_to = -1

    def skip(self) -> int:
        """Skip white space and comments, and return the new position."""
        if self._at == self._skipped_to:
            return self._at
        if gap := _GAP.match(self._text, self._at):
            self._at = gap.end()
        if self._text.startswith("/*", self._at):
            raise self.error("*/ to end this comment", self._at)
        self._skipped_to = self._at
        return self._at

    def line(self) -> int:
        self._line += self._text.count("\n", self._counted, self.skip())
        self._counted = self._at
        return self._line

    def at_end(self) -> bool:
        return self.skip() == len(self._text)

    def sees(self, sign: str) -> bool:
        return self._text.startswith(sign, self.skip())

    def take(self, sign: str) -> bool:
        found = self.sees(sign)
        self._at += found
        return found

    def expect(self, sign: str, expected: str) -> None:
        if not self.take(sign):
            raise self.error(expected, self._at)

    def word(self, expected: str, bare: re.Pattern[str] = _NAME) -> str:
        quoted = self._text.startswith(('"', "'"), self.skip())
        pattern = _QUOTED if quoted else bare
        found = pattern.match(self._text, self._at)
        # Include the next character, since a bad byte ends a name.
        end = found.end() if found else self._at
        refuse_bad_bytes(self._text[self._at : end + 1], self._file, self.line())
        if found is None:
            raise self.error("this quote to end on its line" if quoted else expected, self._at)
        self._at = found.end()
        return found[found.lastindex or 0]

    def error(self, expected: str, at: int) -> ConfigError:
        line, column = self._text.count("\n", 0, at) + 1, at - self._text.rfind("\n", 0, at)
        return ConfigError(f"expected {expected}", self._file, line, column)
