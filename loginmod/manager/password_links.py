"""The tokens of reset and invitation links. The store holds only their hashes."""

import secrets

import attrs

from loginmod.contracts.store import Record, Store, digest
from loginmod.model.account import Account
from loginmod.model.errors import SessionEndedError, StoreUnavailableError
from loginmod.sessions.revocations import Mark

_KIND = "password-link"
_VERSION = 1


@attrs.frozen
class Link:
    #: The name that the directory found the user by, which need not be the id.
    username: str
    account: Account
    made: Mark


@attrs.frozen
class PasswordLinks:
    _store: Store
    _domain: str

    def issue(self, link: Link, lifetime: float) -> str:
        """Return a new token. The user's earlier ones stop working."""
        token, account, now = secrets.token_urlsafe(32), link.account, link.made.at
        owner = digest(self._domain, account.directory or "", account.user_id)
        for key in self._store.keys(_KIND, owner):
            self._store.take(_KIND, key)
        fields = {
            "username": link.username,
            "user_id": account.user_id,
            "directory": account.directory,
            "stable_id": account.stable_id,
            "made_at": now,
        }
        # The number is outside "link", since release 0.2.0 refuses a link with more fields.
        data = {"version": _VERSION, "link": fields, "number": link.made.number}
        self._store.put(_KIND, self._key(token), Record(data, now + lifetime, owner))
        return token

    def find(self, token: str) -> Link:
        record = self._store.get(_KIND, self._key(token))
        if record is None:
            raise ended("it is unknown, used or expired")
        if record.data["version"] != _VERSION:
            raise StoreUnavailableError("a later release made this password link; upgrade loginmod")
        link = record.data["link"]
        account = Account(link["user_id"], link["directory"], link["stable_id"])
        return Link(link["username"], account, Mark(link["made_at"], record.data.get("number")))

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


def token_of(link: str) -> str:
    """Return the token of a whole link, or of its part after `#`."""
    return link.rpartition("#")[2].strip()


def ended(why: str) -> SessionEndedError:
    return SessionEndedError("the link no longer works", reason=f"refused a password link: {why}")
