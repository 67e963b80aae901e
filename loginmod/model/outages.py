"""Deciding whether an exception from a user's own code is an outage, a refusal or a bug.

HTTP clients raise `OSError` for a refused connection and for a 401 alike, and some raise no
`OSError` at all. Lockout must know which it was, because it counts every guess that may have
reached a server.
"""

import enum
import errno
import re
import socket
import traceback
from collections.abc import Iterable, Iterator

from loginmod.model import crashes
from loginmod.model.errors import DirectoryUnavailableError, LoginError, mark_as_guess


class Failure(enum.Enum):
    UNREACHED = enum.auto()  #: The request never arrived.
    UNANSWERED = enum.auto()  #: It may have arrived, and no usable answer came back.
    REFUSED = enum.auto()  #: The service said no.


#: A gateway or a server gives these statuses without handling the request.
_NOT_HANDLED = (502, 503)
#: These statuses are below 500, but mean that the service is busy, and not that it refuses.
_BUSY = (408, 429)
_NO_ROUTE = (errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH)
#: Names of exception classes in httpx, requests, urllib3, aiohttp and ssl. None is imported here.
_WHILE_CONNECTING = frozenset(
    "ConnectError ConnectTimeout ConnectTimeoutError ConnectionTimeoutError ClientConnectorError"  # noqa: SIM905
    " PoolTimeout SSLCertVerificationError".split()
)
_WHILE_WAITING = frozenset(
    "ReadError ReadTimeout ReadTimeoutError WriteError WriteTimeout RemoteProtocolError"  # noqa: SIM905
    " ServerDisconnectedError SocketTimeoutError IncompleteRead".split()
)
#: The standard library raises one `TimeoutError` for connecting and for reading. These functions
#: in its traceback show that it was reading.
_READING = frozenset(["readinto", "recv", "recv_into", "getresponse"])
#: A task that `asyncio` cancels for a time-out has one of these in its traceback if it was still
#: connecting.
_CONNECTING = frozenset(["sock_connect", "getaddrinfo", "connect_tcp", "start_tls"])
#: PostgreSQL's drivers raise `OperationalError` for a wrong password too, and give no other sign.
_NO_DATABASE = re.compile(
    "Connection refused|No route to host|timeout expired|(resolve|translate) host"
)
_MAX_CAUSES = 10


def failure_behind(error: BaseException | None) -> Failure | None:
    """Return what went wrong with a service, or None if the exception is not about one."""
    causes = list(_causes(error))
    if failure := next(filter(None, map(_failure_of, causes)), None):
        return failure
    # A program raises these by hand to say that its service is down.
    is_general = any(type(each) in (OSError, ConnectionError, TimeoutError) for each in causes)
    return Failure.UNREACHED if is_general else None


def report(
    who: str, error: BaseException, secrets: Iterable[str] = (), *, checks_secret: bool = False
) -> LoginError:
    """Like `crashes.report`, and return `DirectoryUnavailableError` if a service is down.

    Set `checks_secret` if the service may have been sent a password or a code to check.
    """
    crash, failure = crashes.report(who, error, secrets), failure_behind(error)
    if failure not in (Failure.UNREACHED, Failure.UNANSWERED):
        return crash
    outage = DirectoryUnavailableError(str(crash), reason=crash.reason)
    outage.__cause__ = crash.__cause__
    return mark_as_guess(outage) if checks_secret and failure is Failure.UNANSWERED else outage


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the exception, then the one that it wraps, and so on."""
    for _ in range(_MAX_CAUSES):
        if error is None:
            return
        yield error
        # A bug in an `except` block has the caught exception as its context, and is still a bug.
        kind = type(error)
        is_library = kind.__module__.startswith("urllib3") or kind.__name__ == "OperationalError"
        is_wrapper = is_library or isinstance(error, OSError)
        wrapped = (each for each in error.args if isinstance(each, BaseException))
        error = error.__cause__ or (next(wrapped, error.__context__) if is_wrapper else None)


def _failure_of(error: BaseException) -> Failure | None:
    if (status := _http_status(error)) is not None:
        if status in _NOT_HANDLED:
            return Failure.UNREACHED
        return Failure.UNANSWERED if status >= 500 or status in _BUSY else Failure.REFUSED
    names = {cls.__name__ for cls in type(error).__mro__}
    if names & _WHILE_CONNECTING or isinstance(error, ConnectionRefusedError | socket.gaierror):
        return Failure.UNREACHED
    if "OperationalError" in names and _NO_DATABASE.search(str(error)):
        return Failure.UNREACHED
    if "CancelledError" in names:
        return Failure.UNREACHED if _was_in(_CONNECTING, error) else Failure.UNANSWERED
    timed_out_reading = isinstance(error, TimeoutError) and _was_in(_READING, error)
    was_cut = isinstance(error, ConnectionResetError | ConnectionAbortedError | BrokenPipeError)
    if was_cut or names & _WHILE_WAITING or timed_out_reading:
        return Failure.UNANSWERED
    if isinstance(error, PermissionError) and error.errno is None:
        # With no `errno`, a program raised this to refuse. It is not from the operating system.
        return Failure.REFUSED
    return Failure.UNREACHED if isinstance(error, OSError) and error.errno in _NO_ROUTE else None


def _http_status(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    status = getattr(error, "status", None) or getattr(response, "status_code", None)
    return status if isinstance(status, int) and 300 <= status < 600 else None


def _was_in(functions: frozenset[str], error: BaseException) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code.co_name in functions for frame, _ in frames)
