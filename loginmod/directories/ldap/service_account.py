"""Binding as the service account, without locking it when its password is stale."""

import logging
import time

from loginmod.directories.ldap.client import Connection, NoAnswerError, ServerError
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import Reply
from loginmod.directories.ldap.syntax import Url
from loginmod.formats.rotation import latest
from loginmod.model.process import Lock
from loginmod.model.text import printable
from loginmod.model.values import Secret

log = logging.getLogger("loginmod")

#: The longest pause between two binds with a password that is being refused.
MAX_PAUSE = 3600
#: A bind with no answer may be a slow refusal, or a server that hangs. After one, another server
#: is tried. This many in a row start a pause, a shorter one because the password may be right.
MAX_UNANSWERED, MAX_UNANSWERED_PAUSE = 2, 300
#: The result codes strongerAuthRequired and confidentialityRequired.
_NEEDS_TLS = 8, 13
#: The result codes that refuse the account, rather than report trouble with one server.
_REFUSALS = 19, 32, 34, 48, 49, 50, 53


class ServiceRefusedError(Exception):
    """The directory has refused the service account's name or password."""


class ServiceAccount:
    """All of one directory's servers share this, and so share the pause after a refusal."""

    def __init__(self, options: LdapOptions) -> None:
        self._options, self._lock = options, Lock()
        self._refusal, self._pause, self._paused_until = "", 0.0, 0.0
        self._password, self._unanswered = options.bind_password or Secret(""), 0
        self._was_refused = False
        #: For each server, the monotonic time at which a bind last timed out.
        self._timed_out_at: dict[Url, float] = {}

    def seconds_paused(self) -> float:
        return max(self._paused_until - time.monotonic(), 0)

    def bind(self, connection: Connection) -> None:
        name, lock = self._options.bind_dn, self._lock
        if not name:
            return
        if not connection.heard_at:
            # Detect a frozen server before it is sent the password, so that it starts no pause.
            connection.ping()
        # One bind at a time, or parallel logins would each try a stale password. The wait is long
        # enough for a bind that times out.
        queued_at = time.monotonic()
        has_lock = lock.acquire(timeout=2 * self._options.timeout)
        try:
            if self._timed_out_at.get(connection.url, 0) > queued_at:
                raise ServerError(f"no answer within {self._options.timeout:g} s")
            self._bind(connection, name)
        finally:
            if has_lock:
                lock.release()

    def _bind(self, connection: Connection, name: str) -> None:
        # Do not wait out a pause, or repeat a refused password, if its file holds another by now.
        if self._was_refused:
            self._take_new_password()
        if seconds_left := self.seconds_paused():
            raise ServiceRefusedError(f"{self._refusal} (next try in {seconds_left:.0f} s)")
        reply = self._send(connection, name)
        if reply.code in _REFUSALS and self._take_new_password():
            reply = self._send(connection, name)
        self._handle_reply(name, reply)

    def _take_new_password(self) -> bool:
        old, self._password = self._password, latest(self._password)
        if is_new := self._password != old:
            log.info("the service account's password has changed in its file")
            self._pause = self._paused_until = self._unanswered = 0
            self._was_refused = False
        return is_new

    def _send(self, connection: Connection, name: str) -> Reply:
        try:
            return connection.bind(name, self._password.reveal())
        except NoAnswerError as error:
            self._timed_out_at[connection.url] = time.monotonic()
            self._unanswered += 1
            if self._unanswered >= MAX_UNANSWERED:
                message = f"service bind as {name!r} failed: {error}; the password may be stale"
                self._start_pause(message, MAX_UNANSWERED_PAUSE)
            raise

    def _handle_reply(self, name: str, reply: Reply) -> None:
        self._was_refused = reply.code in _REFUSALS
        if reply.code == 0:
            self._pause = self._unanswered = 0
            return
        advice = "check bind_dn and bind_password"
        if reply.code in _NEEDS_TLS:
            advice = "remove `tls: none`"
        message = f"service bind as {name!r} failed: {reply}; {advice}"
        if not self._was_refused:
            raise ServerError(message)
        self._start_pause(message, MAX_PAUSE)
        raise ServiceRefusedError(message)

    def _start_pause(self, message: str, longest: float) -> None:
        self._pause = min(2 * self._pause or self._options.retry_after, longest)
        self._refusal, self._paused_until = message, time.monotonic() + self._pause
        self._unanswered = 0
        log.error("%s; not trying again for %g s", printable(message), self._pause)
