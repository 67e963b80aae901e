"""Changing a user's password on an LDAP server, on the strength of the old one."""

import logging
import re
import time

import attrs

from loginmod.directories.ldap import states
from loginmod.directories.ldap.client import Connection, ServerError, UnansweredBindError
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import Entry, Reply
from loginmod.directories.ldap.servers import Servers
from loginmod.model.errors import (
    AccessDeniedError,
    BadCredentialsError,
    DirectoryUnavailableError,
    PasswordExpiredError,
    PasswordRefusedError,
    mark_change,
)
from loginmod.model.text import printable

log = logging.getLogger("loginmod")

_CONSTRAINT_VIOLATION, _INVALID_CREDENTIALS, _INSUFFICIENT_ACCESS, _UNAVAILABLE = 19, 49, 50, 52
#: How Active Directory's message starts for a wrong old password, and for a refused new one.
_WINDOWS_WRONG_PASSWORD, _WINDOWS_POLICY = "00000056", "0000052D"
_WINDOWS_RULES = "it is too short, too simple or was used before, or the last change is too recent"
#: The password policy control's errors, which say more than 389's "Failed to update password".
_POLICY_RULES = {
    5: "it does not meet the rules on length and quality",
    6: "it is too short",
    7: "the last change is too recent",
    8: "it was used before",
}


@attrs.define(repr=False)
class PasswordChange:
    _options: LdapOptions
    _servers: Servers
    _entry: Entry
    _old: str
    _new: str
    #: True from when the change is sent until the server has refused it.
    _may_be_made: bool = attrs.field(default=False, init=False)

    def run(self) -> None:
        try:
            self._run()
        except DirectoryUnavailableError as error:
            mark_change(error, made=None if self._may_be_made else False)
            raise

    def _run(self) -> None:
        reply = self._servers.run("user", self._as_user)
        if reply is None:
            # Active Directory refuses the bind of a user whose password has expired. It lets
            # anybody who knows the old password change it, so the service account needs no right.
            reply = self._servers.run("service", self._send)
        if reply.code != 0:
            # A proxy may say "unavailable" after it has passed the change on.
            self._may_be_made = reply.code == _UNAVAILABLE
            self._refuse(reply)

    def _as_user(self, connection: Connection) -> Reply | None:
        """Return the result of the change, or None if the service account has to send it."""
        dn = self._entry.dn
        try:
            bound = connection.bind(dn, self._old, policy=self._options.password_policy)
        except ServerError as error:
            raise UnansweredBindError(str(error)) from None
        refusal = states.bind_refusal(bound, dn)
        if refusal and not (isinstance(refusal, PasswordExpiredError) and refusal.can_change):
            raise refusal
        if bound.code != 0:
            if refusal and self._options.is_windows:
                return None
            raise refusal or self._servers.outage(f"{connection.url}: bind failed: {bound}")
        return self._send(connection)

    def _send(self, connection: Connection) -> Reply:
        self._may_be_made = True
        try:
            if self._options.is_windows:
                changes = ("delete", _quoted(self._old)), ("add", _quoted(self._new))
                return connection.modify(self._entry.dn, "unicodePwd", *changes)
            reply = connection.modify_password(
                self._old, self._new, policy=self._options.password_policy
            )
            if reply.code == 0 and self._entry.text("shadowLastChange"):
                self._update_shadow(connection)
            return reply
        except ServerError as error:
            # The change may have been made, so it must not be sent to another replica.
            raise UnansweredBindError(str(error)) from None

    def _update_shadow(self, connection: Connection) -> None:
        """Servers do not keep this date themselves, so the password would stay expired."""
        today = str(int(time.time() // 86400)).encode()
        reply = connection.modify(self._entry.dn, "shadowLastChange", ("replace", today))
        if reply.code != 0:
            log.warning("%r may not write shadowLastChange (result %s)", self._entry.dn, reply.code)

    def _refuse(self, reply: Reply) -> None:
        if self._old in reply.message or self._new in reply.message:
            said = ""
        else:
            said = printable(reply.message)
        reason = f"the password of {self._entry.dn!r} was not changed: {Reply(reply.code, said)}"
        if reply.code == _INVALID_CREDENTIALS or reply.message.startswith(_WINDOWS_WRONG_PASSWORD):
            raise BadCredentialsError(reason=reason)
        if reply.code == _CONSTRAINT_VIOLATION:
            rule = _POLICY_RULES.get(reply.policy.get("error", 0), said)
            raise PasswordRefusedError(_for_the_user(rule), reason=reason)
        if reply.code == _INSUFFICIENT_ACCESS:
            raise AccessDeniedError(reason=reason)
        raise self._servers.outage(reason)


def _quoted(password: str) -> bytes:
    return f'"{password}"'.encode("utf-16-le")


def _for_the_user(message: str) -> str:
    if message.startswith(_WINDOWS_POLICY):
        # Samba names the rule. Windows gives only codes.
        rule = re.search(r"check_password_restrictions: (.*)", message)
        message = rule[1] if rule else _WINDOWS_RULES
    detail = f": {message.rstrip('.! ')}" if message else ""
    return f"The directory refused the new password{detail}."
