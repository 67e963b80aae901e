"""Logging unexpected exceptions without leaking secrets, and continuing after them."""

import contextlib
import json
import logging
import traceback
from collections.abc import Callable, Collection, Iterable
from urllib.parse import quote, quote_plus

from loginmod.model.errors import LoginError
from loginmod.model.text import printable

log = logging.getLogger("loginmod")

_MARK = "_stands_for_a_crash"


def report(who: str, error: BaseException, secrets: Iterable[str] = ()) -> LoginError:
    """Log an unexpected exception and return a `LoginError` to use in its place.

    Exceptions often quote their input, as `int(password)` does. So a message that contains a secret
    is withheld, and the log gets the stack frames but not the messages of chained exceptions.
    The exception becomes the result's `__cause__` only if its traceback would show no secret.
    """
    secrets = list(secrets)
    message = safe_message(error, secrets)
    summary = f"{who} raised {type(error).__name__}"
    refusal = LoginError(summary, reason=printable(f"{summary}: {message}" if message else summary))
    refusal.__cause__ = safe_cause(error, secrets)
    setattr(refusal, _MARK, True)
    frames = traceback.extract_tb(error.__traceback__)
    where = "".join(f"\n  {frame.filename}:{frame.lineno} in {frame.name}" for frame in frames)
    log.error("%s%s", refusal.reason, where)
    return refusal


def safe_message(error: BaseException, secrets: Collection[str]) -> str:
    """Return the exception's message, or a placeholder if it quotes a secret."""
    try:
        message = str(error)
    except Exception:
        return "(its message cannot be made)"
    return "(message withheld: it quotes a secret)" if _quotes(message, secrets) else message


def safe_cause(error: BaseException, secrets: Collection[str]) -> BaseException | None:
    """Return the exception, or None if its traceback quotes a secret."""
    for each in _with_chained(error):
        # This is more than the message: it has the notes, and the input of a SyntaxError.
        if _quotes("".join(traceback.format_exception_only(each)), secrets):
            return None
    return error


def _quotes(message: str, secrets: Iterable[str]) -> bool:
    return any(form in message for secret in secrets for form in _forms(secret))


def _forms(secret: str) -> list[str]:
    """Return the secret as it looks in text, in Python's literals, in JSON and in a URL."""
    data = secret.encode(errors="replace")
    literals = [repr(secret)[1:-1], repr(data)[2:-1], json.dumps(secret)[1:-1]]
    return [secret, *literals, quote(data), quote(data, safe=""), quote_plus(data)]


def _with_chained(error: BaseException) -> list[BaseException]:
    """Return the exception, and all that it was raised from or that it groups."""
    found = [error]
    for each in found:
        members = each.exceptions if isinstance(each, BaseExceptionGroup) else ()
        for other in (each.__cause__, each.__context__, *members):
            if other is not None and not any(other is known for known in found):
                found.append(other)
    return found


def call_all(calls: Iterable[Callable[[], object]]) -> None:
    """Make each call in order, even if an earlier one fails. Then raise the last error, if any."""
    remaining = iter(list(calls))
    try:
        for call in remaining:
            call()
    except BaseException:
        with contextlib.ExitStack() as stack:
            for call in reversed(list(remaining)):
                stack.callback(call)
            raise


def is_crash(error: LoginError) -> bool:
    """True if `report` made this error."""
    return hasattr(error, _MARK)
