"""The domains and modules parsed from any of the Java formats."""

import re
from typing import Self

import attrs

from loginmod.engine.flags import Flag


def usable_name(name: str) -> str:
    """Return a domain's name in a form that the configuration accepts."""
    return re.sub(r"[/{}\x00-\x1f]", "-", name)[:64].strip() or "imported"


@attrs.define(repr=False)
class JavaModule:
    #: A class name, or one of JBoss's short codes.
    code: str
    flag: str
    line: int
    options: dict[str, str] = attrs.Factory(dict)
    #: Warnings from the parser, to be shown to the user.
    remarks: list[str] = attrs.Factory(list)
    #: Why the module cannot be translated, if the parser already knows.
    obstacle: str = ""

    @classmethod
    def from_xml(cls, code: str, flag: str, line: int) -> Self:
        """Make a module from attributes that nothing has checked yet."""
        flag = flag.strip().lower()
        if flag in list(Flag):
            return cls(code.strip(), flag, line)
        return cls.untranslatable(code.strip(), line, "its flag is none of the four")

    @classmethod
    def untranslatable(cls, code: str, line: int, why: str) -> Self:
        return cls(code, Flag.REQUIRED.value, line, obstacle=why)

    def set(self, option: str, value: str) -> None:
        if option in self.options:
            self.remarks.append(f"{option} is given twice; as in Java, the last counts")
        self.options[option] = value


@attrs.define
class JavaDomain:
    name: str
    line: int
    modules: list[JavaModule] = attrs.Factory(list)
    #: Why the domain is not imported, if it is one that no user logs in to.
    left_out: str = ""
