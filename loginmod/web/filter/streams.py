"""Deciding when a WebSocket or a streamed response must end, because its session has."""

import time

from loginmod.manager import upkeep
from loginmod.model.errors import LoginError
from loginmod.sessions import holds
from loginmod.sessions.session import Session
from loginmod.web.filter import signing_in
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.messages import Headers

INTERVAL = holds.INTERVAL


class SessionMonitor:
    """Checks that the session with which a long connection began has not ended."""

    def __init__(self, visit: SiteVisit) -> None:
        self._visit, self._session = visit, visit.session
        #: Set this when the client sends something, which counts as using the session.
        self.in_use = False
        self._has_failed = False
        self._checked_at = time.time()

    @property
    def is_due(self) -> bool:
        return time.time() >= self._checked_at + INTERVAL

    def may_continue(self) -> bool:
        """True if the connection may go on. This waits for the store, and perhaps a directory."""
        in_use, self.in_use, self._checked_at = self.in_use, False, time.time()
        realm, session = self._visit.site.realm, self._session
        try:
            if self._visit.token_is_valid and not self._visit.token_is_valid():
                return False
            latest = session and upkeep.still_valid(realm, session, in_use=in_use)
            if latest and signing_in.needs_confirming(latest):
                # The provider that began the session may have ended it.
                latest = self._confirmed(latest)
        except LoginError as error:
            # While the store is down a logout cannot be seen, so only one failure is allowed.
            self._visit.log_refusal(error)
            is_first_failure, self._has_failed = not self._has_failed, True
            return is_first_failure
        except Exception as error:
            self._visit.log_crash("checking a long connection", error)
            return False
        self._has_failed = False
        return latest is not None

    def _confirmed(self, session: Session) -> Session | None:
        try:
            signing_in.confirm(self._visit, session)
        except LoginError:
            # `confirm` has taken the session off the visit, and a stream without one is no longer
            # checked.
            self._visit.session = self._session
            raise
        return self._visit.session


def may_be_endless(headers: Headers) -> bool:
    """False for a response of a known length, or a download, which must not be cut short."""
    for name, value in headers:
        if name.lower() == "content-length":
            return False
        if name.lower() == "content-disposition" and value.lower().startswith("attachment"):
            return False
    return True
