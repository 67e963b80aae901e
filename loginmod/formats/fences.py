"""Markdown's code fences, which come along when text is pasted from a manual or a chat."""

import re

from loginmod.model.errors import ConfigError

_FENCE = re.compile(r"\s*+(?:`{3,}+|~{3,}+)\s*+[\w.+-]*+\s*+")


def fence_lines(text: str) -> list[int]:
    """Return the number of each line that opens or closes a block of code."""
    return [number for number, line in enumerate(text.split("\n"), 1) if _FENCE.fullmatch(line)]


def naming_fence(error: ConfigError, text: str) -> ConfigError:
    """Return a syntax error in `text`, reworded to name the fence if the text has one."""
    fences = fence_lines(text)
    if not fences:
        return error
    if error.line in fences:
        return ConfigError("this line is a Markdown code fence; remove it", error.file, error.line)
    # The fence may be harmless, in a comment or a string, so keep the error too.
    message = f"{error.message}; line {fences[0]} looks like a pasted Markdown code fence"
    return ConfigError(message, error.file, error.line, error.column)
