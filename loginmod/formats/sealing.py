"""Encrypting JSON under a secret that a browser holds, so that the store alone cannot read it."""

import base64
import json
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cryptography.fernet import Fernet


def seal(secret: str, data: object) -> str:
    """`secret` must be random, and not a password, since it is not stretched."""
    return _cipher(secret).encrypt(json.dumps(data).encode()).decode()


def unseal(secret: str, sealed: object) -> Any:
    """Return the data, or None if it is damaged or was sealed under another secret."""
    from cryptography.fernet import InvalidToken

    try:
        return json.loads(_cipher(secret).decrypt(str(sealed)))
    except (InvalidToken, ValueError):
        return None


def _cipher(secret: str) -> "Fernet":
    # Imported here, so that a program which seals nothing does not load cryptography.
    from cryptography.fernet import Fernet
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    key = HKDF(SHA256(), 32, salt=None, info=b"loginmod sealing").derive(secret.encode())
    return Fernet(base64.urlsafe_b64encode(key))
