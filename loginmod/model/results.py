"""How a login has ended, for the audit log and the metrics.

The events do not show the final result. A listener may veto a login after `AuthenticationSuccess`,
a login without a session fires nothing later, and `LoginContext` fires nothing at all.
"""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from loginmod.model import crashes
from loginmod.model.client import Client
from loginmod.model.errors import AccountLockedError, DirectoryUnavailableError, LoginError
from loginmod.model.identity import Identity
from loginmod.model.trace import Trace


class LoginResult(NamedTuple):
    domain: str
    via: str
    client: Client
    #: The name that was given, which has not been verified.
    username: str | None = None
    #: The user whom the stack verified, even if the login was then refused.
    user: Identity | None = None
    error: LoginError | None = None
    login_id: str | None = None
    trace: Trace | None = None
    has_session: bool = False
    #: True if the login has not ended, but waits for an answer.
    is_paused: bool = False

    @property
    def outcome(self) -> Literal["success", "failure", "locked", "unavailable"]:
        if self.error is None:
            return "success"
        if isinstance(self.error, AccountLockedError):
            return "locked"
        return "unavailable" if isinstance(self.error, DirectoryUnavailableError) else "failure"


Observer = Callable[[LoginResult], None]


def report(observers: Iterable[Observer], result: LoginResult) -> None:
    for observer in observers:
        try:
            observer(result)
        except Exception as error:
            crashes.report("recording a login", error)
