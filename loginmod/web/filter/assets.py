"""The files that the pages load: the passkey script and the site's logo."""

import hashlib
import re
from pathlib import Path

from loginmod.formats.text import MAX_FILE, read_bytes
from loginmod.model.errors import ConfigError
from loginmod.web.http.messages import Response

_IMAGE_TYPES = {
    "image/png": rb"\x89PNG",
    "image/jpeg": rb"\xff\xd8\xff",
    "image/gif": rb"GIF8",
    "image/webp": rb"(?s)RIFF....WEBP",
    "image/avif": rb"(?s)....ftypavi[fs]",
    # The optional NULs are for UTF-16.
    "image/svg+xml": rb"(?s)[\xef\xbb\xbf\xff\xfe\0\s]*(?=<).*<\0?s\0?v\0?g",
}


class Logo:
    def __init__(self, path: Path) -> None:
        data = read_bytes(path, MAX_FILE)
        kinds = (kind for kind, start in _IMAGE_TYPES.items() if re.match(start, data))
        if (kind := next(kinds, None)) is None:
            raise ConfigError("a logo is a PNG, JPEG, GIF, WebP, AVIF or SVG image", str(path))
        #: Goes into the logo's URL, so that a browser may keep the image and still sees a new one.
        self.version = hashlib.sha256(data).hexdigest()[:12]
        headers = [
            ("Content-Type", kind),
            ("Cache-Control", "private, max-age=86400"),
            # An SVG file that is opened on its own could otherwise run scripts as this site.
            ("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; sandbox"),
            ("X-Content-Type-Options", "nosniff"),
        ]
        self.response = Response(200, data, headers)


def passkey_script() -> Response:
    headers = [
        ("Content-Type", "text/javascript; charset=utf-8"),
        ("Cache-Control", "no-store"),
        ("X-Content-Type-Options", "nosniff"),
    ]
    return Response(200, (Path(__file__).parent / "passkey.js").read_bytes(), headers)
