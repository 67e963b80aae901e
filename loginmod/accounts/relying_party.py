"""The server's half of WebAuthn. Only this file imports the `webauthn` library."""

import contextlib
import json
import re
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import webauthn
from webauthn import helpers
from webauthn.helpers import base64url_to_bytes, bytes_to_base64url, structs
from webauthn.helpers.exceptions import InvalidAuthenticationResponse, InvalidRegistrationResponse

from loginmod.accounts.passkey_table import Passkey
from loginmod.model.account import Account
from loginmod.model.errors import BadCredentialsError
from loginmod.model.identity import Identity
from loginmod.model.question import MAX_ANSWER
from loginmod.model.text import fault

#: How long the browser waits for the user. This is the default that WebAuthn recommends.
_TIMEOUT_MS = 300_000
_MAX_CREDENTIAL_ID = 1023
_MAX_REASON = 200
#: The last label of a host starts with a letter, because browsers refuse an IP address.
_ORIGIN = re.compile(
    r"(?P<scheme>https?)://(?P<host>([a-z0-9-]+\.)*[a-z][a-z0-9-]*)(?P<port>:[0-9]{1,5})?/?"
)


class Assertion(NamedTuple):
    """What a browser's answer claims, before its signature is checked."""

    text: str
    credential_id: str
    challenge: str
    user_handle: str | None


class RelyingParty:
    """Makes the options for a browser, as JSON, and checks what the browser returns.

    If `strict` is true, a new passkey must be fit to be the whole login.
    """

    def __init__(self, origins: Sequence[str], id: str | None, name: str, *, strict: bool) -> None:
        if not origins:
            raise ValueError("'origins' needs at least one origin, such as https://example.org")
        parsed = [_read_origin(origin) for origin in origins]
        self.id = parsed[0][1] if id is None else id.strip().lower()
        for origin, host in parsed:
            if not _is_within(host, self.id):
                raise ValueError(f"'rp_id' must be the host of {origin} or a domain above it")
        self._origins = [origin for origin, _ in parsed]
        self._name, self._strict = name.strip() or self.id, strict

    def creation_options(self, user: Identity, existing: Sequence[Passkey]) -> str:
        wish = "required" if self._strict else "preferred"
        options = webauthn.generate_registration_options(
            rp_id=self.id,
            rp_name=self._name,
            user_name=user.user_id,
            # Without a handle, the library makes a random one.
            user_id=base64url_to_bytes(existing[0].user_handle) if existing else None,
            timeout=_TIMEOUT_MS,
            authenticator_selection=structs.AuthenticatorSelectionCriteria(
                resident_key=structs.ResidentKeyRequirement(wish),
                user_verification=structs.UserVerificationRequirement(wish),
            ),
            exclude_credentials=_descriptors(existing),
        )
        return webauthn.options_to_json(options)

    def request_options(self, allowed: Sequence[Passkey]) -> str:
        """Ask for one of these passkeys or, given none, for any that has a PIN or biometrics."""
        wish = "discouraged" if allowed else "required"
        options = webauthn.generate_authentication_options(
            rp_id=self.id,
            timeout=_TIMEOUT_MS,
            allow_credentials=_descriptors(allowed),
            user_verification=structs.UserVerificationRequirement(wish),
        )
        return webauthn.options_to_json(options)

    def check_creation(self, options: str, text: str, user: Identity, name: str) -> Passkey:
        """Return the passkey that a browser made in answer to `creation_options`."""
        asked = json.loads(options)
        with _refusing(text):
            credential = helpers.parse_registration_credential_json(text)
            _challenge_in(credential.response.client_data_json)
            made = webauthn.verify_registration_response(
                credential=credential,
                expected_challenge=base64url_to_bytes(asked["challenge"]),
                expected_rp_id=self.id,
                expected_origin=self._origins,
                require_user_verification=self._strict,
            )
            # Refuse a key that could never verify a signature, before the user depends on it.
            key = helpers.decode_credential_public_key(made.credential_public_key)
            helpers.decoded_public_key_to_cryptography(key)
        if len(made.credential_id) > _MAX_CREDENTIAL_ID:
            raise BadCredentialsError(reason=f"the passkey's id is over {_MAX_CREDENTIAL_ID} bytes")
        transports = {each.value for each in credential.response.transports or ()}
        return Passkey(
            name=name,
            user=Account.of(user).as_identity(),
            credential_id=bytes_to_base64url(made.credential_id),
            public_key=bytes_to_base64url(made.credential_public_key),
            user_handle=asked["user"]["id"],
            transports=tuple(sorted(transports)),
            user_verified=made.user_verified,
            sign_count=made.sign_count,
            created_at=time.time(),
        )

    def read_assertion(self, text: str) -> Assertion:
        with _refusing(text):
            credential = helpers.parse_authentication_credential_json(text)
            handle = credential.response.user_handle
            return Assertion(
                text,
                bytes_to_base64url(credential.raw_id),
                _challenge_in(credential.response.client_data_json),
                bytes_to_base64url(handle) if handle else None,
            )

    def check_assertion(
        self, assertion: Assertion, passkey: Passkey, challenge: str, *, alone: bool
    ) -> int:
        """Verify a signature, and return the new counter. `alone` is for a whole login."""
        if (alone or assertion.user_handle) and assertion.user_handle != passkey.user_handle:
            raise BadCredentialsError(reason="the passkey's answer does not name its owner")
        with _refusing(assertion.text):
            return webauthn.verify_authentication_response(
                credential=assertion.text,
                expected_challenge=base64url_to_bytes(challenge),
                expected_rp_id=self.id,
                expected_origin=self._origins,
                credential_public_key=base64url_to_bytes(passkey.public_key),
                credential_current_sign_count=passkey.sign_count,
                require_user_verification=alone,
            ).new_sign_count


@contextlib.contextmanager
def _refusing(text: str) -> Iterator[None]:
    """Turn whatever is wrong with a browser's answer into a refusal."""
    if problem := fault(text, MAX_ANSWER):
        raise BadCredentialsError(reason=f"the passkey's answer {problem}")
    try:
        yield
    except (InvalidAuthenticationResponse, InvalidRegistrationResponse) as error:
        reason = f"the passkey is refused: {str(error)[:_MAX_REASON]}"
        raise BadCredentialsError(reason=reason) from None
    except Exception as error:
        # Malformed input also raises the errors of the JSON, CBOR and key parsers.
        reason = f"the passkey's answer is malformed ({type(error).__name__})"
        raise BadCredentialsError(reason=reason) from None


def _challenge_in(client_data: bytes) -> str:
    parsed = helpers.parse_client_data_json(client_data)
    # The library reads this flag, but does not act on it.
    if parsed.cross_origin:
        raise InvalidAuthenticationResponse("it was used in a frame of another site")
    return bytes_to_base64url(parsed.challenge)


def _descriptors(passkeys: Sequence[Passkey]) -> list[structs.PublicKeyCredentialDescriptor]:
    return [
        structs.PublicKeyCredentialDescriptor(
            id=base64url_to_bytes(passkey.credential_id),
            transports=[structs.AuthenticatorTransport(each) for each in passkey.transports],
        )
        for passkey in passkeys
    ]


def _read_origin(text: str) -> tuple[str, str]:
    """Return the origin as a browser writes it, and its host."""
    parts = _ORIGIN.fullmatch(text.strip().lower())
    if parts is None:
        raise ValueError(
            "each of 'origins' is like https://example.org, with a host name and no path"
        )
    scheme, host, port = parts["scheme"], parts["host"], parts["port"] or ""
    if scheme == "http" and not (host == "localhost" or host.endswith(".localhost")):
        raise ValueError(f"browsers offer passkeys at {host} only over https; correct 'origins'")
    usual_port = ":443" if scheme == "https" else ":80"
    return f"{scheme}://{host}{'' if port == usual_port else port}", host


def _is_within(host: str, domain: str) -> bool:
    return host == domain or ("." in domain and host.endswith(f".{domain}"))
