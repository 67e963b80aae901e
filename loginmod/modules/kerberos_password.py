"""The `kerberos-password` module."""

import contextlib
import re
from pathlib import Path

import attrs
import gssapi
from gssapi.raw.ext_password import acquire_cred_with_password
from gssapi.raw.misc import GSSError

from loginmod.model.advice import with_advice
from loginmod.model.errors import (
    AccessDeniedError,
    AccountExpiredError,
    AccountLockedError,
    BadCredentialsError,
    DirectoryUnavailableError,
    LoginError,
    PasswordExpiredError,
    mark_as_guess,
)
from loginmod.model.identity import Identity
from loginmod.model.threads import blocking
from loginmod.modules.external_password import ExternalPassword

_KERBEROS = gssapi.MechType.kerberos
#: The characters that separate or escape the parts of a principal's name.
_SEPARATORS = re.compile(r"[/@\\]")

#: The library's error codes (krb5.h) are offsets from this number, and GSSAPI gives them unsigned.
_FIRST_CODE = -1765328384 % 2**32
_REFUSALS: dict[int, type[LoginError]] = {
    1: AccountExpiredError,  # KRB5KDC_ERR_NAME_EXP
    6: BadCredentialsError,  # KRB5KDC_ERR_C_PRINCIPAL_UNKNOWN
    12: AccessDeniedError,  # KRB5KDC_ERR_POLICY
    18: AccountLockedError,  # KRB5KDC_ERR_CLIENT_REVOKED, which also means "disabled"
    23: PasswordExpiredError,  # KRB5KDC_ERR_KEY_EXP
    24: BadCredentialsError,  # KRB5KDC_ERR_PREAUTH_FAILED
    31: BadCredentialsError,  # KRB5KRB_AP_ERR_BAD_INTEGRITY, without pre-authentication
    210: BadCredentialsError,  # KRB5_PREAUTH_FAILED
}
#: KRB5_REALM_UNKNOWN, KRB5_KDC_UNREACH and KRB5_REALM_CANT_RESOLVE.
_NO_KDC = (154, 156, 220)


class KerberosPassword(ExternalPassword):
    """Gets a ticket with the user's password, and verifies that ticket against a keytab."""

    @attrs.frozen(kw_only=True)
    class Options(ExternalPassword.Options):
        realm: str
        keytab: Path
        service: str | None = None

        def __attrs_post_init__(self) -> None:
            if not re.fullmatch(r"[^\s/@\\\0]+", self.realm):
                raise ValueError("'realm' is the name of a realm, such as EXAMPLE.ORG")
            try:
                with self.keytab.open("rb") as file:
                    version = file.read(2)
            except OSError as error:
                raise ValueError(f"'keytab' cannot be read: {error.strerror}") from None
            if version not in (b"\5\1", b"\5\2"):
                raise ValueError("'keytab' is not a keytab")

    options: Options

    def verify(self, username: str, password: str) -> Identity:
        realm = self.options.realm
        principal = _principal(f"{_user_of(username, realm)}@{realm}")
        # Load the keys first, so that no password is tried if its ticket could not be verified.
        keys = _service_keys(self.options)
        client = blocking(lambda: _verified_client(_log_in(principal, password), keys))
        if not client.endswith(f"@{realm}"):
            raise BadCredentialsError(reason=f"the ticket is for {client!r}, of another realm")
        return Identity(_user_of(client, realm))

    @classmethod
    def check_connection(cls, options: Options) -> bool:
        _service_keys(options)
        # Only a KDC that is running can say that it has no such user.
        with contextlib.suppress(BadCredentialsError):
            _log_in(_principal(f"loginmod-probe@{options.realm}"), "not a password")
        return True


def _user_of(name: str, realm: str) -> str:
    """Return the name without the realm. Refuse another realm, and instances such as john/admin."""
    user, at, suffix = name.partition("@")
    if at and suffix.lower() != realm.lower():
        raise BadCredentialsError(reason=f"{name!r} is not of the realm {realm}")
    if not user or user != user.strip() or _SEPARATORS.search(user):
        raise BadCredentialsError(reason=f"{name!r} is not the name of a plain user principal")
    return user


def _principal(name: str) -> gssapi.Name:
    return gssapi.Name(name, gssapi.NameType.kerberos_principal)


def _service_keys(options: KerberosPassword.Options) -> gssapi.Credentials:
    """Load the keytab. It is read at every login, so that a new keytab needs no restart."""
    # The token that these keys accept never leaves this process, so nobody can replay it. The
    # default replay cache would be a file.
    store: dict[bytes | str, bytes | str] = {"keytab": f"FILE:{options.keytab}", "rcache": "none:"}

    def load(name: gssapi.Name | None) -> gssapi.Credentials:
        return gssapi.Credentials(name=name, usage="accept", mechs=[_KERBEROS], store=store)

    try:
        # Credentials that were given no name report the keytab's first principal.
        service = options.service or str(load(None).name)
        return load(_principal(service if "@" in service else f"{service}@{options.realm}"))
    except GSSError as error:
        raise DirectoryUnavailableError(f"the keytab cannot be used: {error}") from None


def _log_in(principal: gssapi.Name, password: str) -> gssapi.Credentials:
    """Get the user's ticket. MIT Kerberos keeps it in a memory cache that goes with the result."""
    try:
        acquired = acquire_cred_with_password(
            principal, password.encode(), usage="initiate", mechs=[_KERBEROS]
        )
    except GSSError as error:
        code = error.min_code - _FIRST_CODE
        detail = "; ".join(error.get_all_statuses(error.min_code, False))
        if code in _REFUSALS:
            refusal = _REFUSALS[code](reason=f"Kerberos refused the login: {detail}")
            # A KDC says that a password has expired before it has checked that password.
            raise with_advice(refusal, LoginError.public_message) from None
        if code in _NO_KDC:
            raise DirectoryUnavailableError(f"the KDC is unreachable: {detail}") from None
        # An unknown error might come only with wrong passwords, so it must not be a free guess.
        raise mark_as_guess(DirectoryUnavailableError(f"Kerberos failed: {detail}")) from None
    return gssapi.Credentials(acquired.creds)


def _verified_client(user: gssapi.Credentials, keys: gssapi.Credentials) -> str:
    """Get a ticket for our own service, open it with the keytab, and return whom it names.

    Anybody who can answer in the KDC's place can accept a password of their own choice. Only the
    real KDC can make a ticket that the service's key opens.
    """
    try:
        initiator = gssapi.SecurityContext(
            name=keys.name,
            creds=user,
            mech=_KERBEROS,
            # Without mutual authentication, one token completes the exchange.
            flags=gssapi.RequirementFlag.integrity,
            usage="initiate",
        )
        acceptor = gssapi.SecurityContext(creds=keys, usage="accept")
        acceptor.step(initiator.step())
        # gssapi may raise a failure when `complete` is read, not in step().
        if acceptor.complete:
            return str(acceptor.initiator_name)
        detail = "the exchange did not complete"
    except GSSError as error:
        detail = str(error)
    raise DirectoryUnavailableError(
        "the ticket could not be verified",
        reason=f"the ticket could not be verified; the keytab or the KDC is wrong: {detail}",
    )
