"""Questions that a module puts to the user while a login runs."""

from collections.abc import Callable

import attrs


@attrs.frozen
class Callback:
    """A question. `secret` says that the answer must not be echoed."""

    prompt: str
    secret: bool = False


@attrs.frozen
class NameCallback(Callback):
    prompt: str = "User name"
    secret: bool = False


@attrs.frozen
class PasswordCallback(Callback):
    prompt: str = "Password"
    secret: bool = True


@attrs.frozen
class CodeCallback(Callback):
    prompt: str = "One-time code"
    secret: bool = True


#: Returns the answer, or None when it has none to this question.
CallbackHandler = Callable[[Callback], str | None]
