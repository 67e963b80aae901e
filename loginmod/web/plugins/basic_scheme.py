"""What the plugins that read `Authorization: Basic` share (RFC 7617)."""

import base64

from loginmod.web.http.messages import Response, ServerRequest, utf8

REALM = "loginmod"


def name_and_password(request: ServerRequest) -> tuple[str, str] | None:
    """Return None if the request has no Basic credentials, or if they are malformed."""
    try:
        encoded = request.authorization("basic") or ""
        text = utf8(base64.b64decode(encoded, validate=True).decode("latin-1"))
        name, password = text.split(":", 1)
    except ValueError:
        return None
    return name, password


def challenge(realm: str) -> str:
    return f'Basic realm="{realm}", charset="UTF-8"'


def challenged(page: Response, realm: str) -> Response:
    return page.with_header("WWW-Authenticate", challenge(realm)) if page.status == 401 else page
