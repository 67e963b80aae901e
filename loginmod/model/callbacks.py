"""Questions that a module puts to the user while a login runs."""

import re
from collections.abc import Callable, Iterable
from typing import Literal

import attrs

from loginmod.model.phrases import phrase


@attrs.frozen
class Callback:
    """One thing to ask the user for, such as a password. Subclass it for other kinds of field."""

    prompt: str
    """The text to show to the user."""
    secret: bool = False
    """True if the answer must not be echoed."""


@attrs.frozen
class NameCallback(Callback):
    """Asks for the user name."""

    prompt: str = phrase("User name")
    secret: bool = False


@attrs.frozen
class PasswordCallback(Callback):
    """Asks for the password."""

    prompt: str = phrase("Password")
    secret: bool = True


@attrs.frozen
class CodeCallback(Callback):
    """Asks for a one-time code."""

    prompt: str = phrase("One-time code")
    secret: bool = True


@attrs.frozen
class ConfirmationCallback(Callback):
    """A checkbox. The answer is "yes" if it is ticked, and "" if not."""


def _choices(choices: Iterable[str]) -> tuple[str, ...]:
    if isinstance(choices, str):
        raise TypeError("choices is a collection, not one string")
    given = tuple(choices)
    if not given or not all(isinstance(choice, str) for choice in given):
        raise ValueError("choices holds at least one choice, and each is text")
    return given


@attrs.frozen
class ChoiceCallback(Callback):
    """Asks the user to pick one of `choices`."""

    choices: tuple[str, ...] = attrs.field(converter=_choices)
    """The permitted answers. There must be at least one."""
    secret: bool = attrs.field(default=False, kw_only=True)


#: For each kind of `DisplayCallback`: the most bytes in its value, and how the value must start.
_DISPLAY_RULES = {
    "text": (16_384, ""),
    # Other schemes, such as javascript:, could run code in the page.
    "link": (16_384, r"(https?|otpauth|mailto|tel):|/(?![/\\\s])"),
    # The largest QR code holds 2,953 bytes.
    "qr": (2_900, r"(?s)."),
    "image": (65_536, r"data:image/"),
}


@attrs.frozen
class DisplayCallback(Callback):
    """Something to show with a question. It has no answer."""

    value: str = attrs.field(default="", repr=False)
    """The text to copy, the link's URL, the QR code's content or the image's `data:` URL."""
    kind: Literal["text", "link", "qr", "image"] = "text"
    """How to show `value`. The prompt is its label."""
    secret: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.kind not in _DISPLAY_RULES:
            raise ValueError(f"the kind of a display is one of {', '.join(_DISPLAY_RULES)}")
        if not isinstance(self.value, str):
            raise TypeError("the value of a display is text")
        limit, start = _DISPLAY_RULES[self.kind]
        if len(self.value.encode()) > limit:
            raise ValueError(f"a display of kind {self.kind!r} is over the limit of {limit} bytes")
        if not re.match(start, self.value):
            raise ValueError(f"the value is not valid for a display of kind {self.kind!r}")


@attrs.frozen
class WaitNotice(DisplayCallback):
    """Tells a callback handler what the login is waiting for."""


@attrs.frozen
class RedirectLink(DisplayCallback):
    """Asks the test kit's handler to follow a redirect, and to answer with the return URL."""


#: Seconds for which a passkey's challenge works. The browser's dialog may take five minutes of it.
PASSKEY_SECONDS = 600


@attrs.frozen
class PasskeyCallback(Callback):
    """Asks the browser to use or create a passkey. The answer is its credential, as JSON."""

    options: str = attrs.field(repr=False)
    """The WebAuthn options, as JSON. They have a `user` if a passkey is to be created."""
    secret: bool = attrs.field(default=True, kw_only=True)


#: A function that returns the answer to a callback, or None if it has no answer.
CallbackHandler = Callable[[Callback], str | None]
