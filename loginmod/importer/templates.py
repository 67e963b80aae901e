"""Reading a Jinja or ERB template of a configuration as if it were the configuration."""

import re

from loginmod.model.errors import ConfigError

MAX_TAGS = 2000

_OPENING = re.compile(r"\{[{%#]|<%")
_TAG = re.compile(
    r"""(?sx)
      (?P<comment> \{\#.{0,2000}?\#\} | <%\#.{0,2000}?%> )
    | (?<!\w) \{\{ -? (?! \w*= | \d ) (?P<jinja> .{1,500}? ) -? \}\}
    | <%= (?P<erb> .{1,500}? ) -? %>
    | (?: \{% | <% ) -? \s*+ (?P<statement> \w*+ ) .{0,2000}? (?: %\} | %> )
    """
)
#: Markers that a build replaces: @name@, @@name@@ and ### NAME ###.
_MARKER = re.compile(
    r"(?<![\w@}])(@@?)([A-Za-z_][\w.-]*)\1(?!@)|(?<!#)#{3,}+ ?([A-Z][A-Z_ ]*?) ?#{3,}"
)
#: A quoted key that names a setting, as in `node['ldap']` and `getenv("HOST")`.
_KEY = re.compile(
    r"""(?:(?<=[\w\]])\[|\b(?:getv|getenv|fetch|lookup)\((?:\s*['"]env['"],)?)"""
    r"""\s*['"]([\w./ -]*)['"]"""
)
_DEFAULT = re.compile(
    r"""(?:\|\s*default\(|^\s*get(?:v|env)\([^,]*,)\s*(['"])([\w ,.=:/-]+)\1\s*\)\s*$"""
)
_NOISE = {"getv", "getenv", "lookup", "node", "to_s", "not"}


def resolve_tags(text: str, file: str) -> tuple[str, list[str]]:
    """Return the text with its tags resolved, and warnings. Lines keep their numbers.

    An expression becomes a Java property. Of each `if`, the first branch is kept.
    """
    if len(_OPENING.findall(text)) > MAX_TAGS:
        raise ConfigError(f"over the limit of {MAX_TAGS:,} template tags", file)
    parts, warnings, end, line = [], [], 0, 1
    #: For each open `if`, True while its first branch lasts.
    branches: list[bool] = []
    for tag in _TAG.finditer(text):
        before, end = text[end : tag.start()], tag.end()
        parts.append(before if all(branches) else "\n" * before.count("\n"))
        line += before.count("\n")
        statement = tag["statement"]
        if statement in ("if", "unless"):
            branches.append(True)
            warnings.append(f"line {line}: of this condition, the first branch is imported")
        elif branches and statement in ("else", "elif", "elsif"):
            branches[-1] = False
        elif branches and statement in ("end", "endif"):
            branches.pop()
        elif statement is not None:
            message = "of a template's statements only `if` is read; import the file that it makes"
            raise ConfigError(message, file, line)
        elif not tag["comment"] and all(branches):
            parts.append(_as_property(tag["jinja"] or tag["erb"]))
        parts.append("\n" * tag[0].count("\n"))
        line += tag[0].count("\n")
    if branches:
        raise ConfigError("an `if` of the template has no end", file, line)
    return "".join(parts) + text[end:], warnings


def _as_property(expression: str) -> str:
    # Any other quoted text, and what follows the name, may be a password. It stays out of the name.
    subject = re.split(r"""[|,?'"]|\b(?:or|if)\b""", _KEY.sub(r" \1 ", expression))[0]
    words = [word for word in re.findall(r"[A-Za-z0-9_]+", subject) if word not in _NOISE]
    name, default = ".".join(words).strip("_") or "value", _DEFAULT.search(expression)
    return f"${{{name}:{default[2]}}}" if default else f"${{{name}}}"


def resolve_markers(value: str) -> str:
    """Turn each marker in an option's value into a Java property.

    Do not call this for a secret. It may only look like a marker, and would then be shown.
    """
    return _MARKER.sub(lambda found: f"${{{(found[2] or found[3]).replace(' ', '_')}}}", value)
