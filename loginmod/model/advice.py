"""What a page tells the user about a refusal.

`LoginError.public_message` says little, since a caller may show it to anybody. The advice says more
wherever that does not reveal which accounts exist.
"""

import math
from typing import TypeVar

from loginmod.model.callbacks import CodeCallback, ConfirmationCallback, PasskeyCallback
from loginmod.model.errors import (
    AccessDeniedError,
    AccountLockedError,
    AlreadyLoggedInError,
    BadCredentialsError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    PasswordExpiredError,
    WrongAnswerError,
    was_change_made,
)
from loginmod.model.phrases import counted, phrase
from loginmod.model.question import Reply

_ADVICE = "_advice"
_Error = TypeVar("_Error", bound=LoginError)

WRONG_CODE = phrase("That code is wrong. Try again.")
WRONG_PASSKEY = phrase("Sign-in failed: that passkey was not accepted. Try again.")
_CHANGE_OUTCOMES = {
    False: phrase("The service is unavailable, and the change was not made. Try again later."),
    True: phrase("The change was made, but the service is unavailable now."),
    None: phrase(
        "The service stopped answering, so the change may or may not have been made. "
        "Check before you try again."
    ),
}


def with_advice(error: _Error, text: str) -> _Error:
    """Attach the text that `advice_on` will return for this error."""
    setattr(error, _ADVICE, text)
    return error


def advice_on(error: LoginError) -> str:
    """Return what to tell the user about a refusal, such as how long a lockout lasts.

    The text gives away nothing about which accounts exist.
    """
    if text := getattr(error, _ADVICE, ""):
        return str(text)
    if error.public_message != LoginError.public_message:
        return str(error.public_message)
    # loginmod locks unknown names too, so its lock reveals nothing. A directory's lock has no
    # `retry_after`, and stays hidden.
    if isinstance(error, AccountLockedError) and error.retry_after:
        return to_wait(error.retry_after)
    if isinstance(error, PasswordExpiredError):
        return phrase(
            "Your password has expired and must be changed, which cannot be done here. "
            "Ask your administrator how to change it."
        )
    if isinstance(error, AlreadyLoggedInError):
        return phrase("You are signed in elsewhere, and may have only one session. Sign out there.")
    if isinstance(error, InputRequiredError) and not isinstance(error, WrongAnswerError):
        return phrase(
            "Signing in needs one more step, such as a second factor, "
            "which this way of signing in cannot ask for."
        )
    return error.public_message


def to_wait(seconds: float) -> str:
    if seconds <= 60:
        return phrase("Too many attempts. Try again in a minute.")
    return counted(
        "Too many attempts. Try again in %(count)s minute.",
        "Too many attempts. Try again in %(count)s minutes.",
        math.ceil(seconds / 60),
    )


def on_change(*, made: bool | None) -> str:
    """Return what to say after an outage during a change. None means that nobody knows."""
    return _CHANGE_OUTCOMES[made]


def advise_on_reply(error: LoginError, reply: Reply, *, has_user: bool) -> None:
    """Attach advice to a module's refusal of an answer, unless the module gave its own.

    The advice depends only on the question and the answer, and never on the account.
    """
    if isinstance(error, DirectoryUnavailableError) and "new_password" in reply.answers:
        with_advice(error, on_change(made=was_change_made(error)))
    is_refusal = isinstance(error, BadCredentialsError | AccessDeniedError)
    if is_refusal and advice_on(error) == LoginError.public_message:
        with_advice(error, _on_reply(error, reply, has_user) or LoginError.public_message)


def _on_reply(error: LoginError, reply: Reply, has_user: bool) -> str | None:
    fields, is_wrong = reply.question.fields, isinstance(error, BadCredentialsError)
    if reply.question.is_answered_elsewhere:
        return phrase("Signing in was not approved.")
    boxes = [name for name, field in fields.items() if isinstance(field, ConfirmationCallback)]
    others = [field for name, field in fields.items() if name not in boxes]
    is_unticked = not all(reply.answers.get(name) for name in boxes)
    if is_unticked and (not others or (has_user and not is_wrong)):
        return phrase("You cannot sign in unless you tick the box.")
    if not (is_wrong and others):
        return None
    # If the question has other fields too, an unticked box may be the cause, or may be optional.
    if all(isinstance(field, CodeCallback) for field in others):
        return phrase("That code is wrong, or a box must be ticked.") if is_unticked else WRONG_CODE
    if all(isinstance(field, PasskeyCallback) for field in others):
        return WRONG_PASSKEY
    if not has_user:
        return None
    if is_unticked:
        return phrase("An answer is wrong, or a box must be ticked.")
    return phrase("That answer is wrong. Try again.")
