"""Recognising other programs' placeholders in a filter that was copied from their settings."""

import re

_NAME = r"\.?(?:user|login|uid|name|mail|email|input|search|dn)(?:_?(?:name|id|dn|login))?"
_FOREIGN = re.compile(
    rf"""
    # At the start of a value, or of a DN's value inside it.
    (?<= [=*] ) (?:
        %[a-z]\w*%? | %\d(?!\w)                        # %uid, %u, %USERNAME%, %1
        | [%#] \{{ \w+ \}} | \{{\{{ [^{{}}]+ \}}\}}    # %{{username}}, {{{{.Username}}}}
        | [$:] (?:{_NAME}|\d) \b | \? (?=\))           # $login, :user, $1, ?
        | [<\[#@]{{1,2}} {_NAME} [>\]#@]{{1,2}}        # <username>, [search], #LOGIN#
    )
    """,
    re.IGNORECASE | re.VERBOSE,
)


def foreign_placeholder(template: str) -> str | None:
    match = _FOREIGN.search(template)
    return match[0] if match else None


def has_only_foreign_placeholders(template: str) -> bool:
    """True if the filter is meant to take a name, and cannot."""
    rest, count = _FOREIGN.subn("", template)
    return count > 0 and not re.search(r"\{\w+\}", rest)
