"""Paused logins in the store.

A paused login is encrypted with its ticket as the key, and the store holds only a hash of the
ticket. Someone who can read the store therefore learns only the login's id and its times.
"""

import json
import math
import secrets
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs

from loginmod.contracts.store import MAX_RECORD, Record, Store, digest
from loginmod.engine.conversation import MAX_QUESTIONS
from loginmod.model.callbacks import PASSKEY_SECONDS, PasskeyCallback
from loginmod.model.errors import LoginError, SessionEndedError, StoreUnavailableError
from loginmod.model.question import QUESTION_SECONDS, Question
from loginmod.pausing import version1
from loginmod.sessions.leases import claim, is_due, leased
from loginmod.sessions.session import KEPT_SECONDS
from loginmod.stores.compression import MAX_UNCOMPRESSED

if TYPE_CHECKING:
    from cryptography.fernet import Fernet

FORMAT_VERSION = 2
#: Seconds after which a login is aborted if the process that resumed it has not finished.
CLAIM_SECONDS = 120
#: The most seconds that a login can take, including all its questions.
LONGEST_LOGIN = MAX_QUESTIONS * (PASSKEY_SECONDS + CLAIM_SECONDS)

_TICKET_LENGTH = 43
_UNREADABLE = AttributeError, LookupError, TypeError, ValueError, RecursionError, zlib.error
#: Encryption makes text a third longer.
_MAX_PLAIN = (MAX_RECORD - 2000) * 3 // 4


def seconds_for(question: Question) -> int:
    has_passkey = any(isinstance(field, PasskeyCallback) for field in question.fields.values())
    return PASSKEY_SECONDS if has_passkey else QUESTION_SECONDS


def new_ticket() -> str:
    return secrets.token_urlsafe(32)


@attrs.frozen(repr=False)
class PausedLogin:
    """A paused login, decrypted."""

    ticket: str
    login_id: str
    #: The time at which the question expires.
    deadline: float
    saved: dict[str, Any]
    #: True if no user has been verified yet. A full store may evict such a login to make room.
    is_evictable: bool = False
    #: See `LoginState.skipped`. It is not encrypted, since the node that aborts the login has no
    #: ticket.
    skipped: list[int] = attrs.Factory(list)
    #: True if `find` saw that another request is resuming it.
    is_claimed: bool = False


class Pauses:
    """One domain's paused logins.

    A record is claimed first, and deleted only after its login has committed, aborted or paused
    again. So if the process dies at any point, the claim expires and another node aborts the login.
    """

    def __init__(self, store: Store, domain: str) -> None:
        self._store, self._domain = store, domain
        self.kind = f"paused-{digest(domain)[:16]}"

    def key(self, ticket: str) -> str:
        return digest(self._domain, ticket)

    def add(self, pause: PausedLogin) -> None:
        self._store.put(self.kind, self.key(pause.ticket), _sealed(pause))

    def find(self, ticket: str) -> PausedLogin | None:
        """Return the ticket's login if it waits for an answer, or a request is resuming it."""
        record = self._store.get(self.kind, self.key(ticket))
        if record is None or is_due(record) or record.data.get("aborting"):
            return None
        return attrs.evolve(_opened(ticket, record), is_claimed=bool(record.data.get("claimed")))

    def claim(self, ticket: str) -> PausedLogin:
        """Reserve the login for this caller. If several callers race, only one succeeds."""
        opened = []

        def take(record: Record) -> Record | None:
            if not _is_waiting(record):
                return None
            # Open it first: the claim replaces its deadline, and an error must leave it waiting.
            opened.append(_opened(ticket, record))
            return _claimed(record)

        if not claim(self._store, self.kind, self.key(ticket), take):
            raise ended()
        return opened[-1]

    def renew(self, pause: PausedLogin, skipped: list[int]) -> None:
        """Extend a claim before the login commits, and record which entries now take no part."""
        self._change_claimed(pause, lambda record: _claimed(record, skipped=skipped))

    def release(self, pause: PausedLogin) -> None:
        """Release a claimed login, so that it waits for an answer again under the same ticket."""
        record = _sealed(pause)
        self._change_claimed(pause, lambda _: record)

    def use_up(self, pause: PausedLogin) -> None:
        """Delete a claimed login."""
        self._change_claimed(pause, lambda _: None)

    def _change_claimed(
        self, pause: PausedLogin, change: Callable[[Record], Record | None]
    ) -> None:
        """Raise `SessionEndedError` if the login took so long that another caller aborts it."""

        def checked(record: Record | None) -> Record | None:
            if record is None or record.data.get("aborting"):
                raise ended()
            return change(record)

        self._store.update(self.kind, self.key(pause.ticket), checked)

    def due(self) -> list[str]:
        return list(self._store.due(self.kind, 500))

    def claim_to_abort(self, key: str, *, early: bool = False) -> tuple[str, list[int]] | None:
        """Reserve an expired login. Return its id and `skipped`, or None if there is none.

        If `early` is true, also reserve a login that is still waiting for an answer.
        """

        def take(record: Record) -> Record | None:
            is_free = is_due(record) or (early and _is_waiting(record))
            return _claimed(record, aborting=True) if is_free else None

        if (record := claim(self._store, self.kind, key, take)) is None:
            return None
        if not _is_whole(record.data):
            # A damaged record is just deleted, since nothing is known about its login.
            self.finish_abort(key)
            return None
        return record.data["login_id"], record.data.get("skipped", [])

    def finish_abort(self, key: str) -> None:
        self._store.take(self.kind, key)


def ended() -> SessionEndedError:
    return SessionEndedError("the ticket is used up or has run out")


def _claimed(record: Record, **more: object) -> Record:
    return leased(record, CLAIM_SECONDS, claimed=True, **more)


def _damaged() -> SessionEndedError:
    return SessionEndedError("the paused login was changed in the store")


def _is_whole(data: dict[str, Any]) -> bool:
    """True if the fields that are not encrypted have the right types."""
    skipped = data.get("skipped", [])
    has_positions = isinstance(skipped, list) and all(isinstance(each, int) for each in skipped)
    return has_positions and isinstance(data.get("login_id"), str)


def _is_waiting(record: Record) -> bool:
    return not record.data.get("claimed") and not is_due(record)


def _cipher(ticket: str) -> "Fernet":
    # Imported here, so that a program which asks no questions does not load cryptography.
    from cryptography.fernet import Fernet

    return Fernet(ticket.ljust(_TICKET_LENGTH + 1, "="))


def _sealed(pause: PausedLogin) -> Record:
    # As JSON escapes, text outside ASCII would take up to three times the room.
    text = json.dumps(pause.saved, ensure_ascii=False).encode(errors="surrogatepass")
    # The length of compressed text can hint at a secret in it, so compress only if need be.
    if is_compressed := _MAX_PLAIN < len(text) <= MAX_UNCOMPRESSED:
        text = zlib.compress(text)
    sealed = _cipher(pause.ticket).encrypt(text).decode()
    if len(sealed) > MAX_RECORD - 1000:
        raise LoginError(f"the login cannot pause: it holds over {MAX_RECORD:,} bytes when sealed")
    data = {
        "version": FORMAT_VERSION,
        "login_id": pause.login_id,
        "spare": pause.is_evictable,
        "skipped": pause.skipped,
        "sealed": sealed,
        **({"compressed": True} if is_compressed else {}),
    }
    # The record outlives its deadline, so that any node can still find the login and abort it.
    expires = math.ceil(pause.deadline + KEPT_SECONDS)
    return Record(data, expires, due=pause.deadline, spare=pause.is_evictable)


def _opened(ticket: str, record: Record) -> PausedLogin:
    from cryptography.fernet import InvalidToken

    data = record.data
    if "version" not in data:
        raise _damaged()
    if data["version"] not in (1, FORMAT_VERSION):
        raise StoreUnavailableError(
            f"the store holds a paused login of format {data['version']!r}, "
            f"and this release reads up to format {FORMAT_VERSION}; upgrade loginmod"
        )
    try:
        text = _cipher(ticket).decrypt(data["sealed"])
        saved = json.loads(zlib.decompress(text) if data.get("compressed") else text)
        if data["version"] == 1:
            saved = version1.convert(saved)
        is_evictable = data["spare"]
    except (InvalidToken, *_UNREADABLE):
        raise _damaged() from None
    if not _is_whole(data):
        raise _damaged()
    return PausedLogin(
        ticket, data["login_id"], record.due or 0, saved, is_evictable, data.get("skipped", [])
    )
