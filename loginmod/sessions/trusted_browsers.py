"""Browsers that have passed a second factor which has `trust_browser`, and are not asked again.

The browser holds a random token, and the store holds a record under the token's hash.
"""

import secrets
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import attrs

from loginmod.contracts.store import Record, Store, digest
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.model.account import Account
from loginmod.model.account_snapshots import accounts_of
from loginmod.model.client import Client
from loginmod.model.identity import Identity
from loginmod.model.text import fold
from loginmod.sessions.revocations import Mark, Revocations
from loginmod.sessions.session import Session, notes_of, stored

_KIND = "trusted-browser-v1"
MAX_PER_USER = 20
#: The key, in a session's notes, of the `positions` and the `mark` of the trust that it earned.
EARNED = "earned_trust"


class TrustedBrowser(NamedTuple):
    key: str
    client: Client
    #: When the browser passed each factor that still trusts it, by the factor's position.
    passed: dict[int, float]
    expires_at: float


@attrs.frozen
class TrustedBrowsers:
    """One domain's trusted browsers. Without a factor that has the option, it asks no store."""

    _store: Store
    _domain: Domain
    _revocations: Revocations

    @property
    def longest(self) -> float:
        """The most seconds for which any factor trusts a browser. It is 0 if none does."""
        return max(entry.trusts_browser_for for entry in self._domain.entries)

    def key(self, token: str) -> str:
        return digest(self._domain.name, token)

    def grant(self, session: Session, held: Iterable[str]) -> str:
        """Trust the browser of a new session that has `EARNED`, and return its token.

        It replaces the user's record among `held`, the keys of the tokens that the browser has.
        """
        user, earned, now = session.identity, notes_of(session)[EARNED], time.time()
        earlier, token = self.among(held, user), secrets.token_urlsafe(32)
        passed = {position: at for each in earlier for position, at in each.passed.items()}
        passed |= dict.fromkeys(earned["positions"], now)
        accounts = accounts_of(user, stored(session).state.snapshots)
        data = {
            "accounts": [attrs.astuple(account) for account in accounts],
            "passed": list(passed.items()),
            "factors": self._factors_of(user),
            "mark": earned["mark"],
            "ip": session.client.ip,
            "user_agent": session.client.user_agent,
        }
        record = Record(data, now + self.longest, self._owner(user.user_id), spare=True)
        self._store.put(_KIND, self.key(token), record)
        for each in (*earlier, *self.of_user(user)[MAX_PER_USER + len(earlier) :]):
            self.forget(each.key)
        return token

    def of_user(self, user: Identity) -> list[TrustedBrowser]:
        """Return the browsers that are trusted for this very account, the latest first."""
        keys = self._store.keys(_KIND, self._owner(user.user_id)) if self.longest else ()
        return sorted(self.among(keys, user), key=lambda each: -max(each.passed.values()))

    def among(self, keys: Iterable[str], user: Identity) -> list[TrustedBrowser]:
        """Return the user's browsers among these. Delete any whose trust has ended."""
        is_own = Account.of(user).is_certainly
        own = [(key, data) for key, data in self._read(keys) if is_own(_owner_of(data))]
        factors, found = self._factors_of(user) if own else "", []
        for key, data in own:
            accounts = [Account(*each) for each in data["accounts"]]
            is_revoked = self._revocations.any_since(Mark(*data["mark"]), accounts, tokens=True)
            browser = None if is_revoked or data["factors"] != factors else self._live(key, data)
            if browser:
                found.append(browser)
            else:
                self.forget(key)
        return found

    def _live(self, key: str, data: dict[str, Any]) -> TrustedBrowser | None:
        # The option is read now, so that a shorter time also applies to browsers trusted before.
        entries, now = self._domain.entries, time.time()
        ends = {n: at + entries[n].trusts_browser_for for n, at in data["passed"]}
        passed = {position: at for position, at in data["passed"] if ends[position] > now}
        client = Client(data["ip"], user_agent=data["user_agent"])
        return TrustedBrowser(key, client, passed, max(ends.values())) if passed else None

    def exists(self, key: str) -> bool:
        return self._store.read(_KIND, key) is not None

    def forget(self, key: str) -> None:
        self._store.take(_KIND, key)

    def forget_user(self, user: Identity) -> None:
        """Stop trusting the browsers of everybody who may be this user."""
        keys = self._store.keys(_KIND, self._owner(user.user_id)) if self.longest else ()
        for key, data in self._read(keys):
            if user.directory in (None, _owner_of(data).directory):
                self.forget(key)

    def _read(self, keys: Iterable[str]) -> Iterator[tuple[str, dict[str, Any]]]:
        for key in keys:
            if record := self._store.get(_KIND, key):
                yield key, record.data

    def _owner(self, user_id: str) -> str:
        return digest(self._domain.name, fold(user_id))

    def _factors_of(self, user: Identity) -> str:
        """Return a hash that changes with the user's factors, and with those of the stack.

        It catches a change that fired no event here, such as one made by another program.
        """
        factors = (slot for slot in self._domain.root.modules if slot.entry.is_second_factor)
        return digest(
            *(
                f"{slot.position} {slot.name} {slot.is_for(user) and _held(slot.entry, user)}"
                for slot in factors
            )
        )


def _owner_of(data: dict[str, Any]) -> Account:
    return Account(*data["accounts"][0])


def _held(entry: Entry, user: Identity) -> object:
    """Return what the user has of this factor, as exactly as its module shows that."""
    options = entry.acting.options
    if find := getattr(getattr(options, "enrolments", None), "find", None):
        return sorted(str(each.secret) for each in find(user))
    if accepted_for := getattr(getattr(options, "passkeys", None), "accepted_for", None):
        return sorted(each.id for each in accepted_for(user))
    return entry.is_enrolled(user)
