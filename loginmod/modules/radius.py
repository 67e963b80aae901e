"""The `radius` module: PAP over UDP (RFC 2865), with signed requests and replies (RFC 2869)."""

import contextlib
import socket
import time
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit

import attrs
from pyrad import packet

from loginmod.model.callbacks import Callback
from loginmod.model.errors import (
    AccessDeniedError,
    BadCredentialsError,
    DirectoryUnavailableError,
    InputRequiredError,
    mark_as_guess,
)
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.text import one_line, plain_if_code
from loginmod.model.values import Secret
from loginmod.modules.external_password import ExternalPassword

#: The most Access-Challenges that one login may get.
MAX_CHALLENGES = 5

# Attributes are given by number, so that pyrad needs no dictionary file.
_USER_NAME = 1
_USER_PASSWORD = 2
_REPLY_MESSAGE = 18
_STATE = 24
_CALLING_STATION_ID = 31
_NAS_IDENTIFIER = 32
_GROUP_ATTRIBUTES = {"Filter-Id": 11, "Class": 25}

_VERDICTS = (packet.AccessAccept, packet.AccessReject, packet.AccessChallenge)
_MAX_ATTRIBUTE = 253
_MAX_PASSWORD = 128
_MAX_PACKET = 4096


class _Address(NamedTuple):
    #: The entry of the option `servers` that resolved to this address.
    server: str
    ip: str
    port: int


@attrs.frozen
class _Challenge:
    """An Access-Challenge that awaits its answer."""

    number: int
    #: Only the server that sent the challenge knows its state.
    address: _Address
    prompt: str
    state: bytes | None = attrs.field(repr=False)


class _NotDeliveredError(DirectoryUnavailableError):
    """The server certainly did not get the request."""


class Radius(ExternalPassword):
    """Sends the name and password to a RADIUS server, and puts its challenges to the user."""

    @attrs.frozen(kw_only=True)
    class Options(ExternalPassword.Options):
        servers: tuple[str, ...] = attrs.field(validator=attrs.validators.min_len(1))
        secret: Secret
        timeout: float = attrs.field(
            default=10, validator=[attrs.validators.gt(0), attrs.validators.le(120)]
        )
        resend_interval: float = attrs.field(default=3.0, validator=attrs.validators.ge(0.1))
        nas_identifier: str = "loginmod"
        groups_from: Literal["Filter-Id", "Class"] | None = None
        group_prefix: str = ""
        #: When each address last left a request of this process unanswered.
        silent_at: dict[_Address, float] = attrs.field(init=False, factory=dict, eq=False)

        def __attrs_post_init__(self) -> None:
            for server in self.servers:
                _host_and_port(server)
            if not self.secret:
                raise ValueError("'secret' is empty")
            if not 0 < len(self.nas_identifier.encode()) <= _MAX_ATTRIBUTE:
                raise ValueError(f"'nas_identifier' has 1 to {_MAX_ATTRIBUTE} bytes")
            if self.group_prefix and not self.group_prefix.startswith("/"):
                raise ValueError("'group_prefix' is a path, such as /company")

    options: Options
    _open: _Challenge | None = None

    def verify(self, username: str, password: str) -> Identity:
        # After a pause, go on from the open challenge. Nothing is sent a second time.
        if self._open is None:
            address, reply = _ask_any(self.options, self._request(username, password))
        else:
            address, reply = self._answer(username, self._open)
        while reply.code == packet.AccessChallenge:
            number = self._open.number + 1 if self._open else 1
            if number > MAX_CHALLENGES:
                raise AccessDeniedError(reason=f"RADIUS sent over {MAX_CHALLENGES} challenges")
            self._open = _Challenge(number, address, _prompt(reply), reply.get(_STATE, [None])[0])
            address, reply = self._answer(username, self._open)
        if reply.code == packet.AccessAccept:
            return Identity(username, self._groups(reply))
        if self._open:
            # A reject ends the server's side of the exchange. BadCredentialsError would ask the
            # question again, and even the right answer could then be refused.
            raise AccessDeniedError(reason=f"RADIUS server {address.server} rejected the answer")
        raise BadCredentialsError(reason=f"RADIUS server {address.server} rejected the login")

    def _answer(self, username: str, challenge: _Challenge) -> tuple[_Address, Any]:
        # Each challenge has its own field name, so that it never gets an earlier one's answer.
        # Any answer may be a code, and only secret fields count as guesses.
        name = "answer" if challenge.number == 1 else f"answer{challenge.number}"
        field = Callback(challenge.prompt, secret=True)
        answer = self.challenge(InputRequiredError.title, **{name: field})[name]
        if challenge.address.server not in self.options.servers:
            raise AccessDeniedError(reason="the RADIUS server that asked is no longer configured")
        request = self._request(username, plain_if_code(answer))
        if challenge.state is not None:
            request[_STATE] = [challenge.state]
        return _ask_first(self.options, [challenge.address], request, [])

    def _request(self, username: str, password: str) -> Any:
        if len(username.encode()) > _MAX_ATTRIBUTE:
            raise BadCredentialsError(reason=f"RADIUS takes names of up to {_MAX_ATTRIBUTE} bytes")
        if not 0 < len(password.encode()) <= _MAX_PASSWORD:
            raise BadCredentialsError(
                reason=f"RADIUS takes passwords and answers of 1 to {_MAX_PASSWORD} bytes"
            )
        request = _new_packet(self.options, packet.AccessRequest)
        request[_USER_NAME] = [username.encode()]
        request[_USER_PASSWORD] = [request.PwCrypt(password.encode())]
        if self.client.ip:
            request[_CALLING_STATION_ID] = [self.client.ip.encode()[:_MAX_ATTRIBUTE]]
        return request

    def _groups(self, reply: Any) -> list[Membership]:
        options = self.options
        if options.groups_from is None:
            return []
        groups = []
        for value in reply.get(_GROUP_ATTRIBUTES[options.groups_from], []):
            # Servers also put binary data of their own in Class.
            with contextlib.suppress(UnicodeDecodeError):
                name = value.decode().strip()
                if name and name.isprintable():
                    groups.append(Membership.named(name, under=options.group_prefix))
        return groups

    @classmethod
    def check_connection(cls, options: Options) -> bool:
        for server in options.servers:
            address = _resolve(server)[0]
            _exchange(options, address, _new_packet(options, packet.StatusServer))
        return True


def _prompt(reply: Any) -> str:
    text = b" ".join(reply.get(_REPLY_MESSAGE, [])).decode(errors="replace")
    return one_line(text) or "Answer"


def _new_packet(options: Radius.Options, code: int) -> Any:
    request = packet.AuthPacket(
        code,
        secret=options.secret.reveal().encode(),
        authenticator=packet.AuthPacket.CreateAuthenticator(),
    )
    request.add_message_authenticator()
    request[_NAS_IDENTIFIER] = [options.nas_identifier.encode()]
    return request


def _host_and_port(server: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(f"//{server}")
        if parts.hostname and parts.netloc == server and "@" not in server and parts.port != 0:
            # The resolver would raise UnicodeError, at each login, for a name such as a..b.
            parts.hostname.encode("idna")
            return parts.hostname, parts.port or 1812
    raise ValueError("each of 'servers' is a host or host:port, with an IPv6 address in brackets")


def _resolve(server: str) -> list[_Address]:
    host, port = _host_and_port(server)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except OSError as error:
        raise _NotDeliveredError(f"RADIUS server {server}: name look-up failed: {error}") from None
    return [_Address(server, str(entry[4][0]), port) for entry in found]


def _ask_any(options: Radius.Options, request: Any) -> tuple[_Address, Any]:
    """Send a request to the first server that may receive it.

    A silent server may have counted a wrong password or spent a code, so the request goes to no
    other. That server is tried last in later logins.
    """
    addresses: list[_Address] = []
    failures = []
    for server in options.servers:
        try:
            addresses += _resolve(server)
        except _NotDeliveredError as error:
            failures.append(str(error))
    addresses.sort(key=lambda each: options.silent_at.get(each, 0.0))
    return _ask_first(options, addresses, request, failures)


def _ask_first(
    options: Radius.Options, addresses: list[_Address], request: Any, failures: list[str]
) -> tuple[_Address, Any]:
    """Ask the first address that can be reached. `failures` are reported too if none can."""
    for address in addresses:
        try:
            return address, _exchange(options, address, request)
        except _NotDeliveredError as error:
            failures = [*failures, str(error)]
    raise DirectoryUnavailableError("; ".join(failures))


def _exchange(options: Radius.Options, address: _Address, request: Any) -> Any:
    """Send a request to one server, and return its verified reply."""
    data, deadline = request.RequestPacket(), time.monotonic() + options.timeout
    family = socket.AF_INET6 if ":" in address.ip else socket.AF_INET
    may_have_arrived = False
    problem = f"did not answer within {options.timeout:g} s; it may be down, or have another secret"
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as connection:
            # A connected socket gets only this server's datagrams, and learns of a closed port.
            connection.connect((address.ip, address.port))
            while (now := time.monotonic()) < deadline:
                # The same bytes from the same port, which the server recognises as a duplicate.
                connection.send(data)
                until = min(deadline, now + options.resend_interval)
                while (received := _receive(connection, until)) is not None:
                    may_have_arrived = True
                    if (reply := _verified(request, received)) is not None:
                        return reply
                    problem = "sent a reply with no valid Message-Authenticator"
                may_have_arrived = True
    except OSError as error:
        problem = f"is unreachable: {error.strerror}"
        if not may_have_arrived:
            raise _NotDeliveredError(f"RADIUS server {address.server} {problem}") from None
    options.silent_at[address] = time.monotonic()
    # Servers delay their rejects, and some sign only their accepts. If this did not count towards
    # lockout, passwords could be tried without limit.
    raise mark_as_guess(DirectoryUnavailableError(f"RADIUS server {address.server} {problem}"))


def _receive(connection: socket.socket, until: float) -> bytes | None:
    if (seconds := until - time.monotonic()) <= 0:
        return None
    connection.settimeout(seconds)
    try:
        return connection.recv(_MAX_PACKET)
    except TimeoutError:
        return None


def _verified(request: Any, received: bytes) -> Any:
    """Return the reply, or None for a datagram that must be ignored."""
    try:
        reply = request.CreateReply(packet=received)
    except packet.PacketError:
        return None
    # Without a Message-Authenticator, a reply can be forged by an MD5 collision (BlastRADIUS).
    if reply.code in _VERDICTS and request.VerifyReply(reply, received, enforce_ma=True):
        return reply
    return None
