"""A provider's records in the shared store: the sessions it began, and messages already used."""

import secrets
import time
from collections.abc import Iterable

import attrs
from cryptography.fernet import Fernet, InvalidToken

from loginmod.contracts.store import Record, digest
from loginmod.manager.realm import Realm
from loginmod.model.errors import BadCredentialsError, SessionEndedError
from loginmod.pausing.pauses import LONGEST_LOGIN
from loginmod.sessions.session import Session

_LINK, _USED, _SEALED = "sso-link", "sso-spent", "sso-sealed"


@attrs.frozen
class Records:
    """One provider's records. A handle is the provider's name for a session in a logout request."""

    _realm: Realm
    _provider: str

    def _key(self, text: str) -> str:
        return digest(self._realm.domain.name, self._provider, text)

    def mark_used(self, what: str, text: str, until: float) -> None:
        """Record a value as used, and refuse a replay. Call this only after verifying the value."""
        if not self._realm.store.add(_USED, self._key(text), Record({}, until)):
            raise BadCredentialsError(reason=f"{what} was replayed")

    def seal(self, text: str, seconds: float) -> str:
        """Keep text that is too long for a cookie. Return the only key that can read it."""
        key = Fernet.generate_key().decode()
        data = {"sealed": Fernet(key).encrypt(text.encode()).decode()}
        key = key.rstrip("=")
        self._realm.store.put(
            _SEALED, self._key(key), Record(data, time.time() + seconds, spare=True)
        )
        return key

    def unseal(self, key: str, *, take: bool = False) -> str:
        """Return the text that `seal` kept, or "" if it is gone."""
        store = self._realm.store
        record = (store.take if take else store.get)(_SEALED, self._key(key))
        try:
            return Fernet(f"{key}=").decrypt(record.data["sealed"]).decode() if record else ""
        except InvalidToken:
            return ""

    def reserve(self, handle: str) -> str:
        """Create a link for a session that does not exist yet, and return the link's key.

        The link comes first so that a logout which arrives during the login is not missed.
        """
        key, ends = secrets.token_hex(16), time.time() + LONGEST_LOGIN
        self._realm.store.add(_LINK, key, Record({}, ends, self._key(handle)))
        return key

    def link(self, key: str, session: Session) -> None:
        ends = session.created_at + self._realm.sessions.timeouts.absolute_timeout

        def fill(old: Record | None) -> Record:
            if old is None:
                raise SessionEndedError(f"{self._provider} logged the user out during this login")
            return Record({"session": session.key}, ends, old.owner)

        self._realm.store.update(_LINK, key, fill)

    def unlink(self, key: str) -> None:
        self._realm.store.take(_LINK, key)

    def handle_logout(self, what: str, id: str, until: float, handles: Iterable[str]) -> None:
        """Act on a signed logout request, and refuse a replay.

        The request is marked as used last, so that the provider can retry it after a failure.
        """
        if not self._realm.store.get(_USED, self._key(id)):
            for handle in handles:
                self.end_sessions(handle)
        self.mark_used(what, id, until)

    def end_sessions(self, handle: str) -> None:
        store = self._realm.store
        for key in store.keys(_LINK, self._key(handle)):
            # End the session before removing its link, so that the provider can retry after an
            # outage.
            for read in (store.get, store.take):
                if (record := read(_LINK, key)) and record.data:
                    self._realm.end(record.data["session"], "logout")
