"""A module's question as a keyboard-interactive challenge, and the answers to it."""

import io
from collections.abc import Sequence
from urllib.parse import parse_qsl, urlsplit

import segno

from loginmod import (
    Callback,
    ChoiceCallback,
    ConfirmationCallback,
    DisplayCallback,
    InputRequiredError,
    PasskeyCallback,
)

#: A title, instructions, a language, and the prompts. Each prompt says whether to echo its answer.
Challenge = tuple[str, str, str, list[tuple[str, bool]]]
#: OpenSSH cuts instructions off at about a kilobyte, and escapes whatever is not ASCII.
_MAX_INSTRUCTIONS = 900


def needs_a_browser(question: InputRequiredError) -> bool:
    return any(isinstance(field, PasskeyCallback) for field in question.fields.values())


def challenge(question: InputRequiredError, notice: str = "") -> Challenge:
    lines = [_printable(notice), *map(_shown, question.shown.values())]
    prompts = [(_prompt(field), not field.secret) for field in question.fields.values()]
    if question.redirect_url:
        lines.append(f"Open this address in a browser: {_printable(question.redirect_url)}")
        prompts = [("The address to which it led in the end: ", True)]
    if question.alternatives:
        names = _printable(" or ".join(question.alternatives))
        lines.append(f"To use another second factor, type {names}.")
        prompts = prompts or [("Press Enter to go on with this one: ", True)]
    return _printable(question.title), "\n".join(filter(None, lines)), "", prompts


def banner(question: InputRequiredError, instructions: str) -> str:
    """Return what must come before the challenge, since OpenSSH would not show it in there."""
    text = io.StringIO()
    for display in question.shown.values():
        if display.kind == "qr":
            # Block characters alone, since OpenSSH does not pass colours on to the terminal.
            segno.make_qr(display.value).terminal(text, compact=True)
    if len(instructions) > _MAX_INSTRUCTIONS or not instructions.isascii():
        text.write(f"{instructions}\n")
    return text.getvalue()


def choice(question: InputRequiredError, responses: Sequence[str]) -> str | None:
    """Return the second factor that the user has asked for instead of answering, or None."""
    return next((each.strip() for each in responses if each.strip() in question.alternatives), None)


def answers(question: InputRequiredError, responses: Sequence[str]) -> dict[str, str]:
    if not question.redirect_url:
        return dict(zip(question.fields, responses, strict=False))
    try:
        return dict(parse_qsl(urlsplit("".join(responses).strip()).query, keep_blank_values=True))
    except ValueError:
        return {}


def _prompt(field: Callback) -> str:
    hint = " (yes/no)" if isinstance(field, ConfirmationCallback) else ""
    if isinstance(field, ChoiceCallback):
        hint = f" ({', '.join(field.choices)})"
    return _printable(f"{field.prompt}{hint}: ")


def _shown(display: DisplayCallback) -> str:
    label = _printable(str(display.prompt))
    if display.kind in ("image", "qr"):
        return label
    return "\n".join([label, *(f"  {_printable(line)}" for line in display.value.splitlines())])


def _printable(text: str) -> str:
    """A directory's text must not send commands to the user's terminal."""
    return "".join(each if each.isprintable() else " " for each in text)
