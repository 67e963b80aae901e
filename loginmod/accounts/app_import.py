"""Reading the secrets of authenticator apps that another system has exported."""

import base64
import binascii
import re
from collections.abc import Mapping
from urllib.parse import parse_qsl, urlsplit

MIN_BYTES, MAX_BYTES = 10, 64
#: The only settings that loginmod checks codes with, under their names in an `otpauth://` link and
#: in django-otp's table.
_SETTINGS = {"digits": "6", "period": "30", "step": "30", "t0": "0", "algorithm": "sha1"}
_FALSE = ("0", "f", "false", "n", "no")


def secret_in(cells: Mapping[str, str], *, is_hex: bool) -> str:
    """Return a row's secret in base32. The message of a `ValueError` never quotes it."""
    text = cells["secret"]
    _check_settings(cells)
    if cells.get("confirmed", "").lower() in _FALSE:
        raise ValueError("the user never confirmed this app; leave the row out")
    if text.lower().startswith("otpauth"):
        text, is_hex = _from_link(text), False
    # Apps show a secret in groups, and a spreadsheet may keep a cell as text with ' or ="…".
    text = re.sub(r"""^['=]|[\s"-]""", "", text)
    if not text:
        raise ValueError("the secret is empty")
    if re.fullmatch(r"\d([.,]\d+)?E\+\d+", text, re.IGNORECASE):
        raise ValueError("a spreadsheet has made a number of the secret; export it as text")
    key = _from_hex(text) if is_hex else _from_base32(text)
    if not MIN_BYTES <= len(key) <= MAX_BYTES:
        raise ValueError(f"the secret has {len(key)} bytes, not {MIN_BYTES} to {MAX_BYTES}")
    return base64.b32encode(key).decode().rstrip("=")


def _from_link(link: str) -> str:
    # A label may have a # that nobody escaped.
    parts = urlsplit(link, allow_fragments=False)
    if (parts.scheme, parts.netloc.lower()) != ("otpauth", "totp"):
        raise ValueError("the link must start with otpauth://totp/")
    parameters = {name.lower(): value.strip() for name, value in parse_qsl(parts.query)}
    _check_settings(parameters)
    return parameters.get("secret", "")


def _check_settings(given: Mapping[str, str]) -> None:
    for name, only in _SETTINGS.items():
        if given.get(name, "").lower() not in ("", only):
            raise ValueError(f"the app's `{name}` is not {only}, so its codes would never match")


def _from_hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise ValueError("the secret is not hex; for base32, leave out --hex") from None


def _from_base32(text: str) -> bytes:
    text = text.rstrip("=")
    try:
        return base64.b32decode(text + "=" * (-len(text) % 8), casefold=True)
    except (binascii.Error, ValueError):
        hint = "; for hex, give --hex" if re.fullmatch(r"[0-9a-fA-F]+", text) else ""
        raise ValueError(f"the secret is not base32{hint}") from None
