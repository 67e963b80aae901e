"""A connection to one LDAP server.

This does not use ldap3's `Connection`, which has no timeout for a whole response, checks
certificates its own way, and keeps the last password in memory.
"""

import itertools
import select
import socket
import ssl
import time
from collections.abc import Callable

from loginmod.directories.ldap import ber, requests
from loginmod.directories.ldap.replies import ENTRY, REFERENCE, Reply, read_operation
from loginmod.directories.ldap.syntax import Url
from loginmod.formats.tls import ClientTls, describe_failure

MAX_ANSWER = 64 << 20
#: The seconds by which a wait may miss its deadline.
_TOLERANCE = 0.02
#: Encoded message ids. One request runs at a time, so they may be reused (RFC 4511, 4.1.1.1).
#: Up to 127, each takes three bytes, of which the last is the number. `_receive` relies on that.
_IDS = [ber.wrap_number(ber.INTEGER, number) for number in range(1, 128)]


class ServerError(Exception):
    """This server gave no usable response, but another replica might."""


class DroppedError(ServerError):
    """The server closed the connection."""


class NoAnswerError(ServerError):
    """A request was sent, and the timeout passed."""


class UnansweredBindError(ServerError):
    """A user's password was sent, and no result came back. The server may have tried it."""


class Connection:
    """An LDAP connection. It is not thread-safe, and must be closed after any exception."""

    def __init__(
        self, url: Url, tls: ClientTls | None, timeout: float, *, follow_aliases: bool = False
    ) -> None:
        self.url, self._timeout, self._follow_aliases = url, timeout, follow_aliases
        #: The URL as text, for traces.
        self.name = str(url)
        #: The monotonic time at which the server was last heard on this connection.
        self.heard_at = 0.0
        self._ids, self._id = itertools.cycle(_IDS), b""
        self._deadline, self._received = 0.0, bytearray()
        try:
            self._socket = socket.create_connection((url.host, url.port), timeout)
        except UnicodeError as error:
            raise ServerError(f"name look-up failed: {error}") from None
        except OSError as error:
            raise ServerError(describe_failure(error)) from None
        self._read: Callable[[int], bytes] = self._socket.recv
        # Windows has no `poll`.
        self._poll = select.poll() if hasattr(select, "poll") else None
        try:
            if self._poll:
                self._poll.register(self._socket, select.POLLIN)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if tls:
                self._secure(tls)
                self.heard_at = time.monotonic()
        except BaseException:
            self.close()
            raise

    def _secure(self, tls: ClientTls) -> None:
        if self.url.scheme == "ldap":
            if (reply := self._ask(requests.START_TLS)).code != 0:
                raise ServerError(f"StartTLS was refused: {reply}; give the server a certificate")
            if self._received:
                raise ServerError("StartTLS was followed by data in clear")
        try:
            self._socket.settimeout(self._timeout)
            self._socket = tls.context().wrap_socket(self._socket, server_hostname=self.url.host)
            # A TLS socket's `recv` only passes the call on to `read`.
            self._read = self._socket.read
        except ssl.SSLCertVerificationError as error:
            raise ServerError(describe_failure(error)) from None
        except TimeoutError:
            raise ServerError(f"no TLS answer within {self._timeout:g} s") from None
        except OSError as error:
            raise ServerError(f"TLS handshake failed: {error}") from None

    def is_open(self) -> bool:
        """False if the server has closed this idle connection. This sends nothing."""
        # Polling is quicker than a read that fails.
        if self._poll and not self._poll.poll(0):
            return True
        try:
            self._socket.settimeout(0)
            self._socket.recv(1)
        except (BlockingIOError, ssl.SSLWantReadError):
            return True
        except OSError:
            return False
        # Whatever arrives unasked is the end of the stream, or a notice of disconnection.
        return False

    def ping(self) -> None:
        """Raise unless the server answers. Even "not supported" is an answer."""
        self._ask(requests.WHO_AM_I)

    def bind(
        self,
        name: str,
        password: str,
        *,
        policy: bool = False,
        meanwhile: Callable[[], None] | None = None,
    ) -> Reply:
        """`meanwhile` runs while the request is on its way, and must not use this connection."""
        request = requests.bind(name, password, policy=policy)
        self._send(request)
        if meanwhile:
            meanwhile()
        return self._receive(request)

    def modify_password(self, old: str, new: str, *, policy: bool) -> Reply:
        return self._ask(requests.modify_password(old, new, policy=policy))

    def modify(self, dn: str, attribute: str, *changes: tuple[str, bytes]) -> Reply:
        """Change one attribute. Each change is "add", "delete" or "replace", and a value."""
        return self._ask(requests.modify(dn, attribute, changes))

    def search(
        self,
        base: str,
        scope: str,
        filter: str,
        attributes: tuple[str, ...],
        limit: int,
        page: tuple[int, bytes] | None = None,
        entries_recur: bool = False,
    ) -> Reply:
        """Run one search. For paging, `page` is (page size, cookie from the previous page).

        For `entries_recur`, see `read_operation`.
        """
        aliases = self._follow_aliases
        request = requests.search(base, scope, filter, attributes, limit, page, aliases)
        self._send(request)
        return self._receive(request, entries_recur)

    def _ask(self, request: requests.Request) -> Reply:
        self._send(request)
        return self._receive(request)

    def _send(self, request: requests.Request) -> None:
        self._id, self._deadline = next(self._ids), time.monotonic() + self._timeout
        data = ber.wrap(ber.SEQUENCE, self._id + request.body)
        try:
            # Setting a timeout is a system call, and it is nearly always right already.
            if self._socket.gettimeout() != self._timeout:
                self._socket.settimeout(self._timeout)
            # `send` is quicker than `sendall`, and nearly always takes all of it.
            if rest := data[self._socket.send(data) :]:
                self._socket.sendall(rest)
        except OSError as error:
            raise self._failure(error) from None

    def _receive(self, request: requests.Request, entries_recur: bool = False) -> Reply:
        reply, allowance, tag, done = Reply(), MAX_ANSWER, 0, request.done
        # If other work has used up the time, an answer that has arrived meanwhile still counts.
        # Take the later of the two times. A comparison is quicker than a call to `max`.
        if (deadline := time.monotonic() + _TOLERANCE) < self._deadline:
            deadline = self._deadline
        try:
            while tag != done:
                message, size = self._next_message(allowance, deadline)
                allowance -= size
                # The id nearly always comes back in the same bytes, and then needs no decoding.
                operation = message[3:] if message[:3] == self._id else self._without_id(message)
                if (tag := operation[0]) != done and tag != ENTRY and tag != REFERENCE:
                    raise ServerError("the server answered another request")
                read_operation(operation, reply, entries_recur)
        except OSError as error:
            raise self._failure(error) from None
        except (ValueError, IndexError):
            raise ServerError("the answer is not LDAP; check the URL's scheme and port") from None
        self.heard_at = time.monotonic()
        return reply

    def _without_id(self, message: bytes) -> bytes:
        """Return what follows a message's id. Raise unless that is the id of our request."""
        if message[0] != ber.INTEGER:
            raise ValueError("no message id")
        start, end = ber.bounds(message)
        if (number := ber.number(message[start:end])) == 0:
            # A notice of disconnection (RFC 4511, 4.4.1), whose result says why.
            read_operation(message[end:], notice := Reply(), entries_recur=False)
            raise DroppedError(f"the server ended the connection: {notice}")
        if number != self._id[-1]:
            raise ServerError("the server answered another request")
        return message[end:]

    def _next_message(self, allowance: int, deadline: float) -> tuple[bytes, int]:
        """Wait for a whole message. Return its content, and its size with its header."""
        received = self._received
        while True:
            if len(received) > 1:
                if received[0] != ber.SEQUENCE:
                    raise ValueError("not a message")
                start, end = ber.bounds(received)
                if end > allowance:
                    raise ServerError(f"the answer is over the limit of {MAX_ANSWER:,} bytes")
                if end <= len(received):
                    message = bytes(received[start:end])
                    del received[:end]
                    return message, end
            if (seconds_left := deadline - time.monotonic()) <= 0:
                raise TimeoutError
            if seconds_left < self._timeout - _TOLERANCE:
                self._socket.settimeout(seconds_left)
            if not (data := self._read(16384)):
                raise DroppedError("the server closed the connection")
            # Over TLS, a read usually gives one whole short message, which needs no buffering.
            # A short one has a tag, one byte of length, and at most 127 bytes of content.
            size = len(data)
            is_short = 2 < size < 130 and size <= allowance
            if is_short and not received and data[0] == ber.SEQUENCE and data[1] == size - 2:
                return data[2:], size
            received += data

    def _failure(self, error: OSError) -> ServerError:
        if isinstance(error, TimeoutError):
            return NoAnswerError(f"no answer within {self._timeout:g} s")
        return DroppedError(f"the connection was lost: {error}")

    def close(self) -> None:
        # Send no unbind or TLS shutdown: after a fork, the parent still uses this connection.
        self._socket.close()
