"""Detecting that a page with a secret never reached the browser.

A click on a second button throws the first one's response away. The session records each secret
that was made, and a cookie in that response records that it arrived.
"""

import contextlib
import secrets

from loginmod.model.errors import LoginError
from loginmod.model.phrases import phrase
from loginmod.sessions.session import Session, notes_of, set_note
from loginmod.web.filter.site_visit import SiteVisit

_NAME = "secrets_shown"
_SECONDS = 30 * 86400
#: For each section that shows secrets.
_WARNINGS = {
    "app": phrase(
        "Your last change to your app was made, but its new recovery codes were never shown. "
        "The old ones no longer work, so make new ones."
    ),
    "tokens": phrase(
        "Your latest token was created but never shown. Revoke it, and create another."
    ),
}


def note_secret(visit: SiteVisit, session: Session, section: str) -> None:
    mark = {section: secrets.token_hex(4)}
    visit.context.put(_NAME, {**visit.context.get(_NAME), **mark}, _SECONDS)
    # The user must get the secret whatever else fails.
    with contextlib.suppress(LoginError):
        set_note(session, _NAME, notes_of(session).get(_NAME, {}) | mark)


def take_warning(visit: SiteVisit, session: Session) -> str | None:
    """Return what to say about a secret that has not arrived. Each is reported once."""
    made, arrived = dict(notes_of(session).get(_NAME, {})), visit.context.get(_NAME)
    lost = next((section for section, mark in made.items() if arrived.get(section) != mark), None)
    if lost:
        del made[lost]
        set_note(session, _NAME, made)
    return _WARNINGS.get(lost or "")
