"""Every error that loginmod raises on purpose."""

from collections.abc import Mapping
from typing import TypeVar

from loginmod.model.callbacks import Callback, CodeCallback, DisplayCallback
from loginmod.model.phrases import phrase
from loginmod.model.values import FrozenMap

_GUESS_MARK = "_was_a_guess"
_USER_MARK, _USER_ID_MARK = "_directory_has_user", "_directorys_user_id"
_CHANGE_MARK = "_change_was_made"


class ConfigError(Exception):
    """The configuration, or a file that it names, is wrong."""

    def __init__(
        self,
        message: str,
        file: str | None = None,
        line: int | None = None,
        column: int | None = None,
    ) -> None:
        super().__init__(message, file, line, column)
        self.message = message
        """What is wrong, without the location."""
        self.file = file
        """The file that has the mistake, if known."""
        self.line = line
        """The line of the mistake, if known."""
        self.column = column
        """The column of the mistake, if known."""

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line, self.column) if part)
        return f"{place}: {self.message}" if place else self.message


class LoginError(Exception):
    """The login was refused.

    Show end users `advice_on(error)`, or the shorter `public_message`. `reason` is for operators.
    It is kept out of `str()` because it may reveal whether the user name or the password was wrong.
    """

    public_message = phrase("Sign-in failed. Check your details and try again.")
    """A message that is safe to show to end users."""
    _default = "the login was refused"

    def __init__(self, message: str = "", *, reason: str = "") -> None:
        super().__init__(message or self._default)
        self.reason = reason or str(self)
        """Why the login was refused, for operators only. It defaults to the message."""


class BadCredentialsError(LoginError):
    """The user is unknown, or the password, code or token is wrong."""

    _default = "wrong user name or password"


class AccountStateError(LoginError):
    """The account exists but may not be used now."""


class AccountLockedError(AccountStateError):
    """Too many attempts failed, or an administrator locked the account."""

    _default = "the account is locked"
    retry_after: int | None = None
    """Seconds until loginmod's own lockout ends. None if a directory locked the account."""


class AccountDisabledError(AccountStateError):
    """The account is disabled."""

    _default = "the account is disabled"


class AccountExpiredError(AccountStateError):
    """The account's end date has passed."""

    _default = "the account has expired"


class PasswordExpiredError(AccountStateError):
    """The password is right, but has to be changed before the next login."""

    _default = "the password has expired"
    can_change = True
    """False if the directory no longer lets the user change the password."""


class PasswordRefusedError(LoginError):
    """A new password is not acceptable. The message says why, and is shown to the user."""

    _default = phrase("Choose another password.")

    def __init__(self, message: str = "", *, reason: str = "") -> None:
        super().__init__(message, reason=reason)
        self.public_message = str(self)


class AlreadyLoggedInError(LoginError):
    """Only one login at a time is allowed, and the user is already logged in."""

    _default = "the user is already logged in"


class AccessDeniedError(LoginError):
    """A rule denies this user access, whether or not the credentials are right."""

    _default = "access is denied"


class AddressDeniedError(AccessDeniedError):
    """The login comes from an address that is not permitted."""

    _default = "logins are not permitted from this address"


class ApiAccessDeniedError(AccessDeniedError):
    """The user may not log in through an API client."""

    _default = "this user may not use an API client"


class InputRequiredError(LoginError):
    """A module asked the user a question, and there was nobody to answer it."""

    _default = "the user must answer a question"
    title = phrase("One more step")
    """The title of the question."""
    fields: Mapping[str, Callback] = FrozenMap()
    """The fields to ask for, keyed by the name under which `resume` expects each answer."""
    shown: Mapping[str, DisplayCallback] = FrozenMap()
    """What to show above the fields, such as a QR code. The values may be secrets."""
    alternatives: tuple[str, ...] = ()
    """The user's other second factors, named as in the trace. `resume` takes one as `choose`."""
    poll_after: float | None = None
    """If the module is waiting, the seconds after which to call `resume(ticket, {})`."""
    redirect_url: str | None = None
    """If set, send the browser there, and pass the query with which it comes back to `resume`."""
    ticket: str | None = None
    """The secret that resumes the login, if it has paused. None if the login was aborted."""


class CodeRequiredError(InputRequiredError):
    """The login has passed so far, and the user must now give a one-time code."""

    _default = "a one-time code is needed"
    fields = FrozenMap({"code": CodeCallback()})


class WrongAnswerError(InputRequiredError, BadCredentialsError):
    """The answer given to `resume` was wrong. The user can try again with the same ticket."""

    _default = "the answer is wrong"


class SessionEndedError(LoginError):
    """The session was logged out, revoked or has expired."""

    _default = "the session has ended"


class UnsupportedCredentialsError(LoginError):
    """No module in the stack takes this kind of credentials."""

    _default = "no module accepts these credentials"


class NoIdentityError(LoginError):
    """A module could not do its work because of what happened earlier in the stack."""


class UnsavedValueError(LoginError):
    """A module used a value that did not survive a pause."""


class DirectoryUnavailableError(LoginError):
    """A back end gave no usable answer, so nothing is known about the credentials."""

    public_message = phrase("Sign-in is unavailable right now. Try again later.")
    """A message for end users that asks them to try again later."""
    _default = "the directory is unavailable"


class StoreUnavailableError(DirectoryUnavailableError):
    """The store gave no usable answer."""

    _default = "the store is unavailable"


_Undecided = TypeVar("_Undecided", bound=LoginError)


def mark_as_guess(error: _Undecided) -> _Undecided:
    """Make lockout count this outage or question as a wrong guess, and return the error.

    Call this if a server may have checked the password. Otherwise a server that times out only for
    wrong passwords would allow unlimited guesses.
    """
    setattr(error, _GUESS_MARK, True)
    return error


def was_a_guess(error: LoginError) -> bool:
    return hasattr(error, _GUESS_MARK)


def mark_user(error: LoginError, *, exists: bool, user_id: str | None = None) -> LoginError:
    """Record whether the directory that refused has the user, and under which id.

    This is a mark and not a subclass, so that callers see one error in both cases.
    """
    setattr(error, _USER_MARK, exists)
    setattr(error, _USER_ID_MARK, user_id)
    return error


def user_exists(error: LoginError) -> bool | None:
    """Return what `mark_user` recorded, or None."""
    return getattr(error, _USER_MARK, None)


def refused_user_id(error: LoginError) -> str | None:
    """Return the id that `mark_user` recorded, or None."""
    return getattr(error, _USER_ID_MARK, None)


def mark_change(error: _Undecided, *, made: bool | None) -> _Undecided:
    """Record on an outage whether the change to an account was made. None means unknown."""
    setattr(error, _CHANGE_MARK, made)
    return error


def was_change_made(error: LoginError, *, unmarked: bool | None = None) -> bool | None:
    """Return whether the change that ended in this error was made, or None if nobody knows.

    `unmarked` is the answer for an outage that `mark_change` has not seen.
    """
    is_outage = isinstance(error, DirectoryUnavailableError)
    return getattr(error, _CHANGE_MARK, unmarked if is_outage else False)
