"""An authenticator app that a user is setting up."""

import textwrap
import time
from typing import Self

import attrs
from passlib.exc import TokenError
from passlib.totp import TOTP

from loginmod.accounts import recovery_codes
from loginmod.contracts import running
from loginmod.contracts.credentials import is_built_in_program
from loginmod.model.advice import WRONG_CODE, with_advice
from loginmod.model.callbacks import DisplayCallback
from loginmod.model.errors import BadCredentialsError
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase
from loginmod.model.text import plain_code

#: The most characters of a user id or an issuer in a link, which has to fit in a QR code.
_MAX_LABEL = 64


@attrs.frozen(repr=False)
class PendingEnrolment:
    """A new authenticator secret. It has no effect until `Enrolments.activate` stores it."""

    secret: str
    """The secret, in base32."""
    uri: str
    """The `otpauth://` link that gives the secret to an app."""
    step: int | None = None
    """The time step of the code that confirmed the secret, or None if it is not confirmed."""
    recovery_codes: tuple[str, ...] = ()
    """The user's recovery codes, once the secret is confirmed."""

    @staticmethod
    def is_open_to(user: Identity, via: str) -> bool:
        """True if a login with this kind of credentials may set up a second factor."""
        # Only the running login knows whether a site's own credentials are interactive.
        login = running.current.get()
        is_program = is_built_in_program(via) or bool(login and not login.is_interactive)
        return not is_program and user.role_limit is None

    @classmethod
    def begin(cls, user: Identity, issuer: str, secret: str | None = None) -> Self:
        """Start an enrolment with a new secret, or with the given one. The app shows `issuer`."""
        totp = TOTP(secret) if secret else TOTP.new()
        label, issuer = (text.replace(":", " ")[:_MAX_LABEL] for text in (user.user_id, issuer))
        return cls(totp.base32_key, totp.to_uri(label, issuer))

    def confirmed(self, code: str, drift: int, recovery_count: int) -> Self:
        """Check a code from the app, and return a confirmed copy that has recovery codes.

        `drift` is the permitted clock difference in seconds. A wrong code raises
        `BadCredentialsError`.
        """
        step = step_of(self.secret, code, time.time(), drift)
        if step is None:
            error = BadCredentialsError(reason="wrong one-time code for the new authenticator app")
            raise with_advice(error, WRONG_CODE)
        codes = self.recovery_codes or recovery_codes.generate(recovery_count)
        return attrs.evolve(self, step=step, recovery_codes=codes)

    def instructions(self) -> dict[str, DisplayCallback]:
        """Return what the user needs to see in order to set up their app."""
        return {
            "help": DisplayCallback(
                phrase(
                    "Scan this with an authenticator app, then enter the code that the app shows."
                )
            ),
            "qr": DisplayCallback(phrase("QR code for your authenticator app"), self.uri, "qr"),
            "link": DisplayCallback(phrase("Open in an app on this device"), self.uri, "link"),
            "secret": DisplayCallback(
                phrase("Or type this key into the app"), " ".join(textwrap.wrap(self.secret, 4))
            ),
        }


def step_of(secret: str, code: str, now: float, drift: int) -> int | None:
    """Return the time step that a one-time code belongs to, or None if the code is wrong."""
    code = plain_code(code)
    try:
        return int(TOTP(secret).match(code if code.isascii() else "", now, window=drift).counter)
    except TokenError:
        return None
