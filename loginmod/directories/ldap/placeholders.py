"""Recognising other programs' placeholders in a filter that was copied from their settings."""

import re

_NAME = (
    r"(?:user|login|uid|name|mail|email|input|search|(?:sam)?account|upn|(?:fq)?dn)"
    r"(?:_?(?:name|id|dn|login))?"
)
_FOREIGN = re.compile(
    rf"""
    (?<= [=*:] ) (?:
        % (?: {_NAME} %? | \w | \[\d\]s ) (?= [)*@,] | $ )   # %uid, %USERNAME%, %u, %[1]s
        | [%#] \{{ [\w-]+ \}} | \{{\{{ [^{{}}]+ \}}\}}       # %{{User-Name}}, {{{{.Username}}}}
    )
    | (?<= [=*] ) (?:
        [$:] (?: {_NAME} | \d ) | (?<==) \?                  # $login, :user, $1, ?
        | [<\[#@_]{{1,2}} {_NAME} [>\]#@_]{{1,2}}            # <username>, #LOGIN#, __USER__
    ) (?= [)@] | $ )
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
