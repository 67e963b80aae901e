"""Browsers that have passed a second factor which has `trust_browser`, and are not asked again.

The browser holds a random token, and the store holds a record under the token's hash.
"""

import secrets
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypedDict

import attrs

from loginmod.contracts.store import Record, Store, digest, user_key
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.model.account import Account
from loginmod.model.account_snapshots import accounts_of
from loginmod.model.client import Client
from loginmod.model.identity import Identity
from loginmod.sessions.revocations import Mark, Revocations
from loginmod.sessions.session import Session, notes_of, stored

_KIND = "trusted-browser-v1"
MAX_PER_USER = 20
#: The key, in a session's notes, of the `EarnedTrust` of its login.
EARNED = "earned_trust"


class EarnedTrust(TypedDict):
    #: For each factor that trusts the browser: its position, and the result of `factors_of` when it
    #: passed. That result is None if this login has itself changed the user's factors.
    factors: list[tuple[int, str | None]]
    verifier: str
    mark: Mark


class PassedFactor(NamedTuple):
    """A browser has passed the factor at this position."""

    position: int
    at: float
    factors: str


class TrustedBrowser(NamedTuple):
    key: str
    client: Client
    #: See `LoginState.verifier_of`.
    verifier: str
    #: The passes that have not expired.
    passes: list[PassedFactor]
    expires_at: float


@attrs.frozen
class TrustedBrowsers:
    """One domain's trusted browsers. If no factor has `trust_browser`, no store is read."""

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
        earlier = [each for each in self.among(held, user) if each.verifier == earned["verifier"]]
        passes = {one.position: one for each in earlier for one in each.passes}
        for position, factors in earned["factors"]:
            passes[position] = PassedFactor(position, now, factors or self.factors_of(user))
        accounts, token = (
            accounts_of(user, stored(session).state.snapshots),
            secrets.token_urlsafe(32),
        )
        data = {
            "accounts": [attrs.astuple(account) for account in accounts],
            "verifier": earned["verifier"],
            "passes": list(passes.values()),
            "mark": earned["mark"],
            "ip": session.client.ip,
            "user_agent": session.client.user_agent,
        }
        record = Record(
            data, now + self.longest, user_key(self._domain.name, user.user_id), spare=True
        )
        self._store.put(_KIND, self.key(token), record)
        for each in earlier:
            self.forget(each.key)
        for each in self.of_user(user)[MAX_PER_USER:]:
            self.forget(each.key)
        return token

    def of_user(self, user: Identity) -> list[TrustedBrowser]:
        """Return the browsers that are trusted for this very account, the latest first."""
        browsers = self.among(self._keys_of(user), user)
        return sorted(browsers, key=lambda each: -max(one.at for one in each.passes))

    def among(self, keys: Iterable[str], user: Identity) -> list[TrustedBrowser]:
        """Return the user's browsers among these, unless they have expired or were revoked."""
        found = []
        for key, data in self._read(keys):
            accounts = [Account(*each) for each in data["accounts"]]
            if not (
                accounts[0].is_certainly(Account.of(user)) and (browser := self._live(key, data))
            ):
                continue
            if self._revocations.any_since(Mark(*data["mark"]), accounts, tokens=True):
                self.forget(key)
            else:
                found.append(browser)
        return found

    def _live(self, key: str, data: dict[str, Any]) -> TrustedBrowser | None:
        # The option is read now, so that a shorter time also applies to browsers trusted before.
        seconds = dict(enumerate(entry.trusts_browser_for for entry in self._domain.entries))
        ends = {
            one: one.at + seconds.get(one.position, 0)
            for one in map(PassedFactor._make, data["passes"])
        }
        if not (passes := [one for one, end in ends.items() if end > time.time()]):
            return None
        client = Client(data["ip"], user_agent=data["user_agent"])
        return TrustedBrowser(key, client, data["verifier"], passes, max(ends.values()))

    def exists(self, key: str) -> bool:
        return self._store.read(_KIND, key) is not None

    def forget(self, key: str) -> None:
        self._store.take(_KIND, key)

    def forget_user(self, user: Identity) -> None:
        """Stop trusting the browsers of everybody who may be this user."""
        for key, data in self._read(self._keys_of(user)):
            if user.directory in (None, Account(*data["accounts"][0]).directory):
                self.forget(key)

    def _read(self, keys: Iterable[str]) -> Iterator[tuple[str, dict[str, Any]]]:
        for key in keys:
            if record := self._store.get(_KIND, key):
                yield key, record.data

    def _keys_of(self, user: Identity) -> Iterable[str]:
        owner = user_key(self._domain.name, user.user_id)
        return self._store.keys(_KIND, owner) if self.longest else ()

    def factors_of(self, user: Identity) -> str:
        """Return a hash that changes with the user's factors, and with those of the stack.

        It catches a change that fired no event here, such as one made by another program.
        """
        factors = (slot for slot in self._domain.root.modules if slot.entry.is_second_factor)
        states = ((slot, slot.is_for(user) and _factor_state(slot.entry, user)) for slot in factors)
        return digest(*(f"{slot.position} {slot.name} {state}" for slot, state in states))


def _factor_state(entry: Entry, user: Identity) -> object:
    """Return a value that changes with the user's secrets or passkeys, or else `is_enrolled`."""
    options = entry.acting.options
    if find := getattr(getattr(options, "enrolments", None), "find", None):
        return sorted(str(each.secret) for each in find(user))
    if accepted_for := getattr(getattr(options, "passkeys", None), "accepted_for", None):
        return sorted(each.id for each in accepted_for(user))
    return entry.is_enrolled(user)
