"""Giving each form on a page an id, which says which page it came from and for whom.

The id is put in after rendering, so that a site's own templates and plugins get it too.
"""

import re
import secrets

from loginmod.contracts.store import digest
from loginmod.model.identity import Identity

#: No module's field can have this name.
FIELD = "_form"
# Users' text is escaped, and so cannot look like this. Scripts and text areas are passed over.
_TOKEN_FIELD = re.compile(
    rb"""(?si)<(script|textarea)\b.*?(?:</\1|\Z)|<input\b[^<>]*\bname=["']?csrf_token\b[^<>]*>"""
)


def added_to(page: bytes, user: Identity | None) -> bytes:
    id = f"{secrets.token_hex(8)}.{_tag(user)}"
    field = f'<input type="hidden" name="{FIELD}" value="{id}">'.encode()
    return _TOKEN_FIELD.sub(lambda found: found[0] if found[1] else found[0] + field, page)


def is_another_users(id: str, user: Identity | None) -> bool:
    """True for a form from a tab that was opened before somebody else signed in."""
    tag = id.partition(".")[2]
    return bool(tag and user) and tag != _tag(user)


def _tag(user: Identity | None) -> str:
    return digest(user.user_id, user.directory or "", user.stable_id or "")[:12] if user else ""
