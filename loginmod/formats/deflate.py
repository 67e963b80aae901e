"""Decompressing untrusted messages, with a limit on their size."""

import base64
import zlib


def unpacked(text: str, limit: int) -> bytes:
    """Decode XML that is in base64 and may be deflated. Raise `ValueError` past `limit`."""
    # A sender that forgets to escape "+" in a URL has turned it into a space.
    data = base64.b64decode(text.strip().replace(" ", "+") + "==")
    # SAML leaves out zlib's header, and Apereo CAS does not.
    for window in (zlib.MAX_WBITS, -zlib.MAX_WBITS):
        try:
            inflated = zlib.decompressobj(window).decompress(data, limit + 1)
        except zlib.error:
            continue
        if inflated.lstrip().startswith(b"<"):
            data = inflated
            break
    if len(data) > limit:
        raise ValueError(f"the message is over the limit of {limit:,} bytes")
    return data
