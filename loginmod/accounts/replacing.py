"""Having a directory replace a password."""

from loginmod.contracts import running
from loginmod.contracts.directory import Directory, outage_of
from loginmod.contracts.revoker import note_replaced_password
from loginmod.engine.state import Phase
from loginmod.model.errors import BadCredentialsError, DirectoryUnavailableError, mark_change
from loginmod.model.outages import Failure, failure_behind
from loginmod.model.text import MAX_NAME, MAX_PASSWORD, fault


def replace_password(directory: Directory, username: str, old: str, new: str) -> None:
    """Have the directory change the user's password from `old` to `new`.

    Check the new password with `PasswordPolicy` first, and call this inside `Revoker.after`.

    A module may call this only from `before_success`. Its login then fires `PasswordChanged`, and
    goes on although the user's other sessions end.
    """
    login = running.current.get()
    if login and login.phase is not Phase.BEFORE_SUCCESS:
        raise TypeError("call replace_password from before_success(), since it cannot be undone")
    # To an LDAP server, an empty password means "anonymous" or "make one up".
    if fault(username, MAX_NAME) or fault(old, MAX_PASSWORD) or fault(new, MAX_PASSWORD):
        raise BadCredentialsError(reason="a name or password is empty, too long or not text")
    try:
        _refuse_result(directory.change_password(username.strip(), old, new))  # type: ignore[func-returns-value]
    except OSError as error:
        outage = _outage(directory, error, old, new)
        raise outage from outage.__cause__
    note_replaced_password(username)
    if login:
        login.changed_password = True


def reset_password(directory: Directory, username: str, new: str) -> None:
    try:
        _refuse_result(directory.reset_password(username, new))  # type: ignore[func-returns-value]
    except OSError as error:
        outage = _outage(directory, error, new)
        raise outage from outage.__cause__


def _outage(directory: Directory, error: OSError, *passwords: str) -> DirectoryUnavailableError:
    # These general errors do not say how far the request got.
    is_vague = type(error) in (OSError, ConnectionError, TimeoutError)
    is_unchanged = not is_vague and failure_behind(error) in (Failure.UNREACHED, Failure.REFUSED)
    return mark_change(
        outage_of(directory, error, *passwords), made=False if is_unchanged else None
    )


def _refuse_result(result: object) -> None:
    """Raise for any return value, since a directory that returns False probably changed nothing."""
    if result is not None:
        raise TypeError("a directory that sets a password returns nothing, or raises LoginError")
