"""The tokens of reset and invitation links. The store holds only their hashes."""

import secrets
import time

import attrs

from loginmod.contracts.store import Record, Store, digest
from loginmod.model.errors import SessionEndedError, StoreUnavailableError
from loginmod.model.identity import Identity

_KIND = "password-link"
_VERSION = 1


@attrs.frozen
class Link:
    #: The name that the directory found the user by, which need not be the id.
    username: str
    user_id: str
    directory: str
    stable_id: str | None
    made_at: float


@attrs.frozen
class PasswordLinks:
    _store: Store
    _domain: str

    def issue(self, username: str, user: Identity, lifetime: float) -> str:
        """Return a new token. The user's earlier ones stop working."""
        token, now = secrets.token_urlsafe(32), time.time()
        link = Link(username, user.user_id, user.directory or "", user.stable_id, now)
        owner = digest(self._domain, link.directory, link.user_id)
        for key in self._store.keys(_KIND, owner):
            self._store.take(_KIND, key)
        data = {"version": _VERSION, "link": attrs.asdict(link)}
        self._store.put(_KIND, self._key(token), Record(data, now + lifetime, owner))
        return token

    def find(self, token: str) -> Link:
        record = self._store.get(_KIND, self._key(token))
        if record is None:
            raise ended("it is unknown, used or expired")
        if record.data["version"] != _VERSION:
            raise StoreUnavailableError("a later release made this password link; upgrade loginmod")
        return Link(**record.data["link"])

    def take(self, token: str) -> Record:
        """Use the token up. If callers race, all but one get `SessionEndedError`."""
        record = self._store.take(_KIND, self._key(token))
        if record is None:
            raise ended("it was used a moment ago")
        return record

    def put_back(self, token: str, record: Record) -> None:
        self._store.add(_KIND, self._key(token), record)

    def _key(self, token: str) -> str:
        return digest(self._domain, token)


def ended(why: str) -> SessionEndedError:
    return SessionEndedError("the link no longer works", reason=f"refused a password link: {why}")
