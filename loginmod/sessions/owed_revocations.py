"""Revocations that must follow a change, such as a new password.

The change and the revocation are writes to different servers. A note is stored before both, so
that any node can finish the job if the process dies, or the store fails, between them.
"""

import functools
import secrets
import time
from collections.abc import Callable

import attrs

from loginmod.contracts.store import Record, Store, digest
from loginmod.model.crashes import call_all
from loginmod.model.identity import Identity
from loginmod.sessions.session import KEPT_SECONDS

#: Seconds that a process has for the revocation before another takes over.
TAKE_OVER_SECONDS = 30
#: Seconds without a look at the notes, after which the next login looks at them.
_NEGLECT_SECONDS = 10

#: The steps of one revocation, in order, by the names under which a note lists them as done.
Steps = dict[str, Callable[[], object]]
SESSIONS_STEP = "sessions"
#: Returns the steps for a user, given the key of a session that must go on.
StepsFor = Callable[[Identity, str | None], Steps]


class OwedRevocations:
    """One domain's notes."""

    def __init__(self, store: Store, domain: str) -> None:
        self._store, self._kind = store, f"revoke-v1-{digest(domain)[:16]}"
        self._looked_at = 0.0

    @property
    def are_neglected(self) -> bool:
        """True if this process has not called `settle_overdue` lately."""
        return time.time() - self._looked_at > _NEGLECT_SECONDS

    def add(self, user: Identity, keep: str | None) -> str:
        """Store a note, and return its key. `keep` is the key of a session that must go on."""
        account = attrs.evolve(user, memberships=(), roles=(), attributes={})
        key, now = secrets.token_hex(16), time.time()
        data = {"user": account.to_json(), "keep": keep}
        record = Record(data, now + KEPT_SECONDS, due=now + TAKE_OVER_SECONDS)
        self._store.put(self._kind, key, record)
        return key

    def remove(self, key: str) -> None:
        self._store.take(self._kind, key)

    def settle_overdue(self, steps_for: StepsFor) -> None:
        self._looked_at = time.time()
        keys = self._store.due(self._kind, 100)
        # If one revocation fails, the others must still be made.
        call_all(functools.partial(self._settle, key, steps_for) for key in keys)

    def _settle(self, key: str, steps_for: StepsFor) -> None:
        record, now = self._store.get(self._kind, key), time.time()
        if record is None or (record.due or 0) > now:
            return
        # Postpone the note rather than delete it, since this process may die too.
        claimed = attrs.evolve(record, due=now + TAKE_OVER_SECONDS)
        if not self._store.swap(self._kind, key, record.encode(), claimed):
            return
        steps = steps_for(Identity.from_json(record.data["user"]), record.data["keep"])
        done: list[str] = list(record.data.get("done", ()))
        was_held_up = SESSIONS_STEP in done
        try:
            _run_the_rest(steps, done)
        except Exception:
            # One module may go on failing for days. Repeating the other steps would end each of
            # the user's new sessions and tokens meanwhile.
            partly_done = attrs.evolve(claimed, data=claimed.data | {"done": done})
            self._store.swap(self._kind, key, claimed.encode(), partly_done)
            raise
        if was_held_up:
            # Until now, an old token of the failing module could still start a session.
            steps[SESSIONS_STEP]()
        self.remove(key)


def _run_the_rest(steps: Steps, done: list[str]) -> None:
    """Run each step that is not in `done`, and add it if it succeeds."""

    def run(name: str) -> None:
        steps[name]()
        done.append(name)

    call_all(functools.partial(run, name) for name in steps if name not in done)
