"""Encrypting stored secrets under configured keys."""

import base64
from collections.abc import Sequence

from cryptography.fernet import Fernet, InvalidToken

from loginmod.model.values import Secret

MAX_KEYS = 10
#: Starts an encrypted secret, and names its format. A clear secret is base32, so it has no colon.
_PREFIX = "fernet1:"


class SecretKeys:
    """The first key encrypts, and every key decrypts. Without keys, secrets are stored as is."""

    def __init__(self, keys: Sequence[Secret]) -> None:
        if len(keys) > MAX_KEYS:
            raise ValueError(f"'keys' is over the limit of {MAX_KEYS} keys")
        self._ciphers = [_cipher(key, number) for number, key in enumerate(keys, 1)]

    def __bool__(self) -> bool:
        return bool(self._ciphers)

    def encrypt(self, secret: str) -> str:
        if not self._ciphers:
            return secret
        return _PREFIX + self._ciphers[0].encrypt(secret.encode()).decode()

    def decrypt(self, stored: str) -> str | None:
        """Return the secret, or None if no key opens it."""
        if ":" not in stored:
            return stored
        for cipher in self._ciphers:
            if secret := _decrypt(cipher, stored):
                return secret
        return None

    def is_current(self, stored: str) -> bool:
        """True if the secret is encrypted under the first key."""
        return bool(self._ciphers and _decrypt(self._ciphers[0], stored))


def new_key() -> str:
    return Fernet.generate_key().decode()


def _cipher(key: Secret, number: int) -> Fernet:
    try:
        # Accept both base64 alphabets, so that `openssl rand -base64 32` makes a key too.
        raw = base64.b64decode(key.reveal().strip(), altchars=b"-_", validate=True)
        return Fernet(base64.urlsafe_b64encode(raw))
    except ValueError:
        raise ValueError(
            f"key {number} of 'keys' is not 32 bytes in base64; make one with loginmod totp new-key"
        ) from None


def _decrypt(cipher: Fernet, stored: str) -> str | None:
    if not (stored.startswith(_PREFIX) and stored.isascii()):
        return None
    try:
        return cipher.decrypt(stored.removeprefix(_PREFIX).encode()).decode()
    except InvalidToken:
        return None
