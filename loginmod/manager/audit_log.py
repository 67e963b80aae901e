"""The `audit-log` listener: one line of JSON for each login, refusal, logout and change."""

import errno
import functools
import json
import logging
import os
import socket
import time
from pathlib import Path
from typing import Any

import attrs

from loginmod.manager import events
from loginmod.model.client import Client
from loginmod.model.identity import Identity
from loginmod.model.results import LoginResult

log = logging.getLogger("loginmod")

FORMAT_VERSION = 1
#: The characters that are kept of one value.
MAX_TEXT = 1000
#: The attributes that some events have, and that are written under their own names.
_DETAILS = "reason", "action", "detail", "target", "factor", "token_id"
# With O_APPEND the system puts each write whole at the end of the file, whichever process makes it.
_APPEND = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0)
#: These cannot be opened by name if they are sockets, as they are under systemd.
_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
# Escaping all but ASCII leaves nothing that any reader could take for the end of a line.
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class AuditLog(events.Listener):
    @attrs.frozen
    class Options:
        file: Path

        def __attrs_post_init__(self) -> None:
            if self.file.is_dir() or not self.file.parent.is_dir():
                raise ValueError("'file' must name a file in a folder that exists")

    #: The events that it needs. Logins and refusals come through `observe`.
    KINDS = (
        *(events.LoggedOut, events.UserSubstituted, events.PasswordChanged, events.FactorEvent),
        *(events.TokenEvent, events.AccountChanged, events.AdministratorActed),
    )

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._path, self._ends_in_part = os.fspath(options.file), False

    def observe(self, result: LoginResult) -> None:
        if result.is_paused:
            return
        if result.error:
            kind = "AuthenticationFailure"
        else:
            kind = "LoggedIn" if result.has_session else "AuthenticationSuccess"
        line = _line(kind, time.time(), result, result.user, result.client)
        if result.username is not None:
            line["username"] = result.username
            line["user"] = line["user"] or result.username
        if error := result.error:
            line["error"], line["reason"] = type(error).__name__, str(error.reason)[:MAX_TEXT]
            # The error is the stack's first, which need not be from the user's own directory.
            calls = result.trace.calls if result.trace else ()
            if len(failed := [call for call in calls if call.result == "failed"]) > 1:
                line["failures"] = [f"{c.module}: {c.reason}"[:MAX_TEXT] for c in failed]
        self._write(line)

    def handle(self, event: events.Event) -> None:
        user, actor = event.identity, event.actor
        if isinstance(event, events.AdministratorActed):
            user, actor = None, event.identity
        elif isinstance(event, events.UserSubstituted) and event.session:
            actor = event.session.real_identity
        elif isinstance(event, events.LoggedOut) and event.session:
            user = event.session.real_identity
        line = _line(type(event).__name__, event.time, event, user, event.client)
        line["actor"] = actor and actor.user_id
        for name in _DETAILS:
            if value := getattr(event, name, None):
                line[name] = value[:MAX_TEXT]
        self._write(line)

    def _write(self, line: dict[str, Any]) -> None:
        text = _to_json(line)
        data = (f"\n{text}\n" if self._ends_in_part else f"{text}\n").encode()
        try:
            self._ends_in_part = _append(self._path, data) < len(data)
            if self._ends_in_part:
                raise OSError("only a part of the line was written")
        except OSError as error:
            log.error("the audit log cannot be written: %s; the line is %s", error, text)


def _append(path: str, data: bytes) -> int:
    """Write without waiting for a reader, and return the number of bytes written."""
    try:
        # Opening the file for each line follows any rotation, and needs no care after a fork.
        file = os.open(path, _APPEND, 0o640)
    except OSError as error:
        if error.errno != errno.ENXIO or path not in _STREAMS:
            raise
        with socket.fromfd(_STREAMS[path], socket.AF_UNIX, socket.SOCK_STREAM) as stream:
            return stream.send(data, socket.MSG_DONTWAIT)
    try:
        return os.write(file, data)
    finally:
        os.close(file)


def _line(
    kind: str,
    moment: float,
    source: LoginResult | events.Event,
    user: Identity | None,
    client: Client,
) -> dict[str, Any]:
    return {
        "version": FORMAT_VERSION,
        "time": f"{_utc(int(moment))}.{int(moment % 1 * 1000):03}Z",
        "event": kind,
        "domain": source.domain,
        "user": user and user.user_id[:MAX_TEXT],
        "actor": None,
        "directory": user and user.directory,
        "via": source.via,
        "ip": client.ip,
        "login_id": source.login_id,
    }


@functools.lru_cache(maxsize=1)
def _utc(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))
