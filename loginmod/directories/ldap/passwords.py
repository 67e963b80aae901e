"""Changing a user's password on an LDAP server, with the old password as the authorisation."""

import contextlib
import logging
import re
import time
from collections.abc import Callable
from typing import NoReturn

import attrs

from loginmod.directories.ldap import states
from loginmod.directories.ldap.client import Connection, ServerError, UnansweredBindError
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import BUSY, UNAVAILABLE, Entry, Reply
from loginmod.directories.ldap.syntax import Url, parse_dn
from loginmod.directories.ldap.writable import WritableServers, is_read_only
from loginmod.model.errors import (
    AccessDeniedError,
    BadCredentialsError,
    DirectoryUnavailableError,
    PasswordExpiredError,
    PasswordRefusedError,
    mark_change,
)
from loginmod.model.phrases import phrase
from loginmod.model.text import printable

log = logging.getLogger("loginmod")

_PROTOCOL_ERROR, _CONSTRAINT_VIOLATION, _INVALID_CREDENTIALS, _INSUFFICIENT_ACCESS = 2, 19, 49, 50
#: How Active Directory's message starts for a wrong old password, and for a refused new one.
_WINDOWS_WRONG_PASSWORD, _WINDOWS_POLICY = "00000056", "0000052D"
#: 389 says this of a read-only database too, so only the other servers can tell which it is.
_DENIED_OR_READ_ONLY = "Insufficient access rights"
_WINDOWS_RULES = phrase(
    "The directory refused the new password: it is too short, too simple or was used before, "
    "or the last change is too recent."
)
#: The password policy control's error passwordModNotAllowed.
_CHANGE_NOT_ALLOWED = 3
#: That control's other errors, which say more than 389's "Failed to update password".
_POLICY_RULES = {
    5: phrase(
        "The directory refused the new password: it does not meet the rules on length and quality."
    ),
    6: phrase("The directory refused the new password: it is too short."),
    7: phrase("The directory refused the new password: the last change is too recent."),
    8: phrase("The directory refused the new password: it was used before."),
}


@attrs.define(repr=False)
class PasswordChange:
    _options: LdapOptions
    _writable: WritableServers
    #: Without a service account, this has only the name to bind with, which may not be a DN.
    _entry: Entry
    #: Finds the user's entry on a connection that is bound as that user.
    _find_own: Callable[[Connection], Entry]
    _old: str
    _new: str
    #: True from when the change is sent until the server has refused it.
    _may_be_made: bool = attrs.field(default=False, init=False)
    #: True once the old password has gone to the server that is being tried.
    _was_tried: bool = attrs.field(default=False, init=False)
    #: True if the preset, or an answer of the server, shows that it is Active Directory.
    _is_windows: bool = attrs.field(init=False)

    @_is_windows.default
    def _default_is_windows(self) -> bool:
        return self._options.is_windows

    def run(self) -> None:
        try:
            self._run()
        except DirectoryUnavailableError as error:
            mark_change(error, made=None if self._may_be_made else False)
            raise

    def _run(self) -> None:
        urls = self._writable.candidates(self._entry)
        failures: list[str] = []
        denials: list[Reply] = []
        # The list grows if a read-only server points to another.
        for url in urls:
            try:
                reply = self._try(url)
            except DirectoryUnavailableError as error:
                if self._was_tried:
                    raise
                failures.append(error.reason.removeprefix(self._writable.outage("").reason))
                continue
            if reply.code == 0:
                return
            # A proxy may say "unavailable" after it has passed the change on.
            self._may_be_made = reply.code == UNAVAILABLE
            if reply.message == _DENIED_OR_READ_ONLY:
                denials.append(reply)
            elif not is_read_only(reply):
                self._refuse(reply)
            referred = " ".join(each for referral in reply.referrals for each in referral)
            failures.append(f"{url} refused the change: {referred or self._safe_message(reply)}")
            urls += [each for each in self._writable.instead_of(url, reply) if each not in urls]
        if denials and len(denials) == len(urls):
            self._refuse(denials[0])
        raise self._writable.outage(
            f"the password of {self._entry.dn!r} was not changed: {'; '.join(failures)}; "
            "list a writable server in urls or referral_urls"
        )

    def _try(self, url: Url) -> Reply:
        self._was_tried = False
        # Connections of its own, since a writable server may not be one that serves logins.
        with contextlib.closing(self._writable.at(url)) as server:
            reply = server.run("user", self._as_user)
            # Active Directory refuses the bind of a user whose password has expired. It lets
            # anybody who knows the old password change it, so the service account needs no right.
            return reply or server.run("service", self._send)

    def _as_user(self, connection: Connection) -> Reply | None:
        """Return the result of the change, or None if the service account has to send it."""
        dn, self._was_tried = self._entry.dn, True
        try:
            bound = connection.bind(dn, self._old, policy=self._options.password_policy)
        except ServerError as error:
            raise UnansweredBindError(str(error)) from None
        refusal = states.bind_refusal(bound, dn)
        if isinstance(refusal, PasswordExpiredError) and bound.code != 0:
            if not (refusal.can_change and self._writable.serves_expired(dn)):
                raise AccessDeniedError(reason=f"{refusal.reason}, and now needs to be reset")
            self._is_windows = True
            return None
        if refusal and not isinstance(refusal, PasswordExpiredError):
            raise refusal
        if bound.code != 0:
            self._was_tried = bound.code not in (BUSY, UNAVAILABLE)
            raise self._writable.outage(f"{connection.url}: bind failed: {bound}")
        return self._send(connection)

    def _send(self, connection: Connection) -> Reply:
        try:
            if not self._is_windows:
                reply = self._modify_password(connection)
                # Active Directory does not know that operation, and may be used without the preset.
                if reply.code != _PROTOCOL_ERROR:
                    return reply
                self._is_windows = True
            return self._replace_unicode_pwd(connection)
        except ServerError as error:
            # The change may have been made, so it must not be sent to another replica.
            raise UnansweredBindError(str(error)) from None

    def _modify_password(self, connection: Connection) -> Reply:
        self._may_be_made = True
        policy = self._options.password_policy
        reply = connection.modify_password(self._old, self._new, policy=policy)
        if reply.code == 0 and self._entry.text("shadowLastChange"):
            self._update_shadow(connection)
        return reply

    def _replace_unicode_pwd(self, connection: Connection) -> Reply:
        self._may_be_made, entry = False, self._entry
        if not parse_dn(entry.dn):
            entry = self._find_own(connection)
        self._may_be_made = True
        changes = ("delete", _quoted(self._old)), ("add", _quoted(self._new))
        return connection.modify(entry.dn, "unicodePwd", *changes)

    def _update_shadow(self, connection: Connection) -> None:
        """Servers do not keep this date themselves, so the password would stay expired."""
        today = str(int(time.time() // 86400)).encode()
        reply = connection.modify(self._entry.dn, "shadowLastChange", ("replace", today))
        if reply.code != 0:
            log.warning("%r may not write shadowLastChange (result %s)", self._entry.dn, reply.code)

    def _safe_message(self, reply: Reply) -> str:
        has_password = self._old in reply.message or self._new in reply.message
        return "" if has_password else printable(reply.message)

    def _refuse(self, reply: Reply) -> NoReturn:
        text, policy_error = self._safe_message(reply), reply.policy.get("error", 0)
        reason = f"the password of {self._entry.dn!r} was not changed: {Reply(reply.code, text)}"
        if reply.code == _INVALID_CREDENTIALS or reply.message.startswith(_WINDOWS_WRONG_PASSWORD):
            raise BadCredentialsError(reason=reason)
        is_constraint = reply.code == _CONSTRAINT_VIOLATION
        # Active Directory gives that code for "User cannot change password" too.
        is_denied = (
            is_constraint and self._is_windows and not reply.message.startswith(_WINDOWS_POLICY)
        )
        if is_denied or _lacks_access(reply) or policy_error == _CHANGE_NOT_ALLOWED:
            raise AccessDeniedError(reason=f"{reason}; the user may not change their password")
        if is_constraint:
            message = _POLICY_RULES.get(policy_error) or _for_the_user(text)
            raise PasswordRefusedError(message, reason=reason)
        raise self._writable.outage(reason)


def _lacks_access(reply: Reply) -> bool:
    # OpenLDAP's message for a user who has bound with the old password, and may not touch it.
    return reply.code == _INSUFFICIENT_ACCESS or "unwilling to verify old" in reply.message


def _quoted(password: str) -> bytes:
    return f'"{password}"'.encode("utf-16-le")


def _for_the_user(message: str) -> str:
    if message.startswith(_WINDOWS_POLICY):
        # Samba names the rule. Windows gives only codes.
        if not (rule := re.search(r"check_password_restrictions: (.*)", message)):
            return _WINDOWS_RULES
        message = rule[1]
    if not message:
        return phrase("The directory refused the new password.")
    return phrase("The directory refused the new password: %(why)s.", why=message.rstrip(".! "))
