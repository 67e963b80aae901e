"""Remember-me tokens.

A token has the form `series.secret.check`. The series stays the same for as long as a browser is
remembered, and the secret changes at each use. So a known series with an old secret shows that the
token has been copied. The last part is a checksum, which keeps a damaged token from being mistaken
for such a copy.

A browser may close before the response with the new token arrives, and so keep the old one. The old
token therefore goes on working until the new one, or the session that went with it, has been used.
"""

import hmac
import re
import secrets
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Literal

import attrs

from loginmod.contracts import running
from loginmod.contracts.store import Record, Store, digest, user_key
from loginmod.model.account import Account
from loginmod.model.client import Client
from loginmod.model.errors import BadCredentialsError
from loginmod.model.identity import Identity

_KIND, _SENT = "remember-me", "sent"
_FORM = re.compile(r"[\w-]{22}\.[\w-]{43}\.[0-9a-f]{8}", re.ASCII)
_MAX_RECENT = 20


@attrs.frozen
class Series:
    key: str
    record: Record


@attrs.frozen
class Token:
    """A remember-me token, and what the store said about its series when it was found."""

    text: str = attrs.field(repr=False)
    """The token as the browser holds it. This is a secret."""
    _series: Series

    @property
    def user(self) -> Identity:
        """The account that the token was issued for, without its groups."""
        return _user(self._series.record)

    @property
    def state(self) -> Literal["current", "just replaced", "stolen"]:
        """How this token relates to its series.

        It is "just replaced" if it was replaced within the grace period. It is "current" if it is
        the latest token, or if the browser may not have received the latest one. Otherwise it is
        "stolen".
        """
        hashed, data = digest(self.text), self._series.record.data
        if hmac.compare_digest(hashed, data["hash"]):
            return "current"
        if time.time() < data["recent"].get(hashed, 0):
            return "just replaced"
        return "current" if hashed in _earlier_valid_hashes(data) else "stolen"


@attrs.frozen
class RememberedDevice:
    """A browser that has a token. Release 0.2.0 recorded neither the client nor the times."""

    key: str
    client: Client
    created_at: float | None
    last_used_at: float | None
    expires_at: float


def series_of(token: Token) -> Series:
    return token._series  # noqa: SLF001 (hidden from modules, since it is the stored format)


def undelivered_session(token: Token) -> str | None:
    """If this token's successor never reached the browser, return the key of its session."""
    data = series_of(token).record.data
    return (
        _undelivered(data)["session"] if digest(token.text) in _earlier_valid_hashes(data) else None
    )


def _earlier_valid_hashes(data: dict[str, Any]) -> list[str]:
    """Return the hashes of the tokens that a browser may hold if the latest has not reached it."""
    sent = _undelivered(data)
    return [sent["replaces"], *sent.get("others", ())] if sent else []


def _undelivered(data: dict[str, Any]) -> dict[str, Any]:
    """Return what `successor` recorded about the latest token, or {} once it has arrived."""
    sent: dict[str, Any] = data.get(_SENT) or {}
    # Release 0.2.0 replaces the token, and leaves the note about the one before it.
    return sent if sent.get("hash") == data["hash"] else {}


@attrs.frozen
class Tokens:
    """Finds and replaces the remember-me tokens of one domain. The manager issues them."""

    _store: Store
    _domain: str

    def find(self, text: str) -> Token:
        """Look up a token's series. Check the `state` of the result before trusting it.

        Raise `BadCredentialsError` if the token is damaged, has expired or was revoked.
        """
        if not (isinstance(text, str) and _FORM.fullmatch(text) and text == _checked(text[:-9])):
            raise BadCredentialsError(reason="the remember-me token is damaged")
        key = _key(self._domain, text)
        record = self._store.get(_KIND, key)
        if record is None:
            raise BadCredentialsError(reason="the remember-me token has expired or was revoked")
        return Token(text, Series(key, record))

    def successor(self, token: Token, user: Identity, grace: float) -> Token:
        """Return the next token of the series, without storing it.

        Once it is stored with `replace`, the old token counts as "just replaced" until `grace`
        seconds after this call.
        """
        text, now = _new_text(token.text.partition(".")[0]), time.time()
        series = series_of(token)
        old = series.record.data
        recent = [(hashed, until) for hashed, until in old["recent"].items() if until > now]
        recent = [*recent[-_MAX_RECENT:], (digest(token.text), now + grace)]
        login = running.current.get()
        # If the same token comes again, its earlier successors may be lost, or only slow.
        is_repeated = _undelivered(old).get("replaces") == digest(token.text)
        sent = {
            "others": [*_earlier_valid_hashes(old)[1:], old["hash"]][-_MAX_RECENT:]
            if is_repeated
            else [],
            "hash": digest(text),
            "replaces": digest(token.text),
            "session": login and login.login_id,
        }
        # A series that was issued without a stable id is bound to the account at its first use.
        stable_id = old.get("stable_id") or user.stable_id
        data = old | {
            "hash": digest(text),
            "recent": dict(recent),
            "stable_id": stable_id,
            "used_at": now,
            _SENT: sent,
        }
        return Token(text, Series(series.key, attrs.evolve(series.record, data=data)))

    def replace(self, old: Token, new: Token) -> bool:
        """Store `new` in place of `old`. Return False if `old` is no longer the current token."""
        series = series_of(old)
        return self._store.swap(_KIND, series.key, series.record.encode(), series_of(new).record)


class ManagedTokens(Tokens):
    """Adds what only loginmod itself does, such as issuing and revoking."""

    def presented(self, text: str) -> Token:
        """Like `find`, for a token that a client has sent, and that has therefore arrived."""
        token = self.find(text)
        series = series_of(token)
        if (sent := _undelivered(series.record.data)).get("hash") != digest(text):
            return token
        self.note_arrival(series.key, sent["session"])
        return self.find(text)

    def note_arrival(self, key: str, session_key: str) -> None:
        """Record that the token which went out with this session has reached its holder."""

        def arrived(record: Record | None) -> Record | None:
            if record is None or _undelivered(record.data).get("session", "") != session_key:
                return record
            return attrs.evolve(record, data=record.data | {_SENT: None})

        self._store.update(_KIND, key, arrived)

    def key(self, text: str) -> str:
        """Return the store key of the token's series."""
        return _key(self._domain, text)

    def issue(self, identity: Identity, lifetime: float, client: Client | None = None) -> str:
        """Start a series that lasts `lifetime` seconds, store it and return its first token."""
        text, client = _new_text(secrets.token_urlsafe(16)), client or Client()
        user = {
            "user_id": identity.user_id,
            "directory": identity.directory,
            "stable_id": identity.stable_id,
        }
        device = {"ip": client.ip, "user_agent": client.user_agent, "created_at": time.time()}
        data = user | device | {"hash": digest(text), "recent": {}}
        record = Record(data, time.time() + lifetime, user_key(self._domain, identity.user_id))
        self._store.put(_KIND, self.key(text), record)
        return text

    def revoke(self, key: str) -> None:
        """Revoke the series that has this key."""
        self._store.take(_KIND, key)

    def revoke_all(
        self, user_id: str | None, only: Callable[[Account], bool] | None = None
    ) -> None:
        """Revoke the tokens of one name or, given None, everybody's in this domain.

        `only` picks the accounts whose tokens are revoked.
        """
        for key, record in self._series(user_id):
            if only is None or only(Account.of(_user(record))):
                self.revoke(key)

    def devices(self, account: Account) -> list[RememberedDevice]:
        """Return the browsers that are remembered for this very account."""
        return [
            RememberedDevice(
                key,
                Client(record.data.get("ip"), user_agent=record.data.get("user_agent", "")),
                record.data.get("created_at"),
                record.data.get("used_at"),
                record.expires,
            )
            for key, record in self._series(account.user_id)
            if account.is_certainly(Account.of(_user(record)))
        ]

    def _series(self, user_id: str | None) -> Iterator[tuple[str, Record]]:
        owner = None if user_id is None else user_key(self._domain, user_id)
        for key in self._store.keys(_KIND, owner):
            record = self._store.get(_KIND, key)
            if record and record.owner == user_key(self._domain, record.data["user_id"]):
                yield key, record


def _key(domain: str, text: str) -> str:
    return digest(domain, text.partition(".")[0])


def _user(record: Record) -> Identity:
    data = record.data
    return Identity(data["user_id"], directory=data["directory"], stable_id=data.get("stable_id"))


def _new_text(series: str) -> str:
    return _checked(f"{series}.{secrets.token_urlsafe(32)}")


def _checked(text: str) -> str:
    return f"{text}.{zlib.crc32(text.encode()):08x}"
