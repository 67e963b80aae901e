"""The queue of revocations that are owed: begun or needed, but not finished yet.

A change to an account and its revocation are writes to different servers. A task is stored before
both, so that any node can finish the revocation if the process dies or a server fails in between.
"""

import enum
import functools
import secrets
import time
from collections.abc import Callable, Collection, Mapping, Sequence

import attrs

from loginmod.contracts.store import Record, Store, digest
from loginmod.model.account import Account
from loginmod.model.crashes import call_all
from loginmod.model.identity import Identity
from loginmod.model.process import Lock
from loginmod.sessions.leases import claim, is_due, leased
from loginmod.sessions.revocations import KEPT_SECONDS, covers

#: Seconds that a process has for the revocation before another takes over.
TAKE_OVER_SECONDS = 30
#: Seconds after which a process reads the list of tasks again.
_LOOK_SECONDS = 10
#: The owner of every task, by which the store can list them without a scan.
_ALL = "owed"

#: The steps of one revocation, in order, by the names under which a task lists them as done.
Steps = dict[str, Callable[[], object]]
SESSIONS_STEP = "sessions"


class Extent(enum.StrEnum):
    """How much a revocation ends. Each includes the one before it."""

    SESSIONS = "sessions"
    TOKENS = "tokens"
    #: Also what the modules keep about the user, such as second factors.
    EVERYTHING = "everything"


@attrs.frozen
class RevocationTask:
    account: Account
    extent: Extent = Extent.TOKENS
    #: The key of a session that must go on.
    keep: str | None = None
    done: Sequence[str] = ()
    key: str = attrs.Factory(lambda: secrets.token_hex(16))


class OwedRevocations:
    """One domain's unfinished revocation tasks."""

    def __init__(
        self,
        store: Store,
        domain: str,
        directories: Collection[str],
        steps: Callable[[RevocationTask], Steps],
    ) -> None:
        self._store, self._kind = store, f"revoke-v1-{digest(domain)[:16]}"
        self._directories, self._steps = directories, steps
        self._caught_up_at = self._listed_at = 0.0
        #: A cache of each task's account, and the number of the latest revocation when it was made.
        self._listed: dict[str, Account] = {}
        self._listed_number: int | None = None
        self._listing = Lock()

    def add(self, task: RevocationTask) -> None:
        """Store a task before its change. Unless it is run or removed in time, any node runs it."""
        # The change may never be made, and then the user must keep their second factors.
        extent = Extent.TOKENS if task.extent is Extent.EVERYTHING else task.extent
        self._store.put(self._kind, task.key, _record(attrs.evolve(task, extent=extent)))

    def remove(self, task: RevocationTask) -> None:
        self._store.take(self._kind, task.key)

    def run(self, task: RevocationTask) -> dict[str, object]:
        """Run a task now, and return each step's result. A step that fails is retried later."""
        lease = leased(_record(task), TAKE_OVER_SECONDS, done=[])
        self._store.put(self._kind, task.key, lease)
        return self._run_steps(task, lease)

    @property
    def needs_catching_up(self) -> bool:
        """True if this process has not called `run_overdue` lately."""
        return abs(time.time() - self._caught_up_at) > _LOOK_SECONDS

    def run_overdue(self, keys: Collection[str] | None = None) -> None:
        """Run the overdue tasks. Given `keys`, run those instead, even if they are not due."""
        if keys is None:
            self._caught_up_at = time.time()

        def take(record: Record) -> Record | None:
            if not (keys or is_due(record)):
                return None
            done = record.data.get("done", [])
            return leased(attrs.evolve(record, owner=_ALL), TAKE_OVER_SECONDS, done=done)

        def claim_and_run(key: str) -> None:
            if lease := claim(self._store, self._kind, key, take):
                self._run_steps(_task(key, lease), lease)

        # If one task fails, the others must still run.
        due = self._store.due(self._kind, 100) if keys is None else keys
        call_all(functools.partial(claim_and_run, key) for key in due)

    def _run_steps(self, task: RevocationTask, lease: Record) -> dict[str, object]:
        steps, results = self._steps(task), dict[str, object]()

        def run(name: str) -> None:
            results[name] = steps[name]()

        try:
            call_all(functools.partial(run, name) for name in steps if name not in task.done)
        except Exception:
            # One module may go on failing for days. Repeating the other steps would end each of
            # the user's new sessions and tokens meanwhile.
            partly_done = leased(lease, TAKE_OVER_SECONDS, done=[*task.done, *results])
            self._store.swap(self._kind, task.key, lease.encode(), partly_done)
            raise
        if task.extent is not Extent.SESSIONS:
            # A login may have read a module's token just before the module deleted it.
            steps[SESSIONS_STEP]()
        self.remove(task)
        return results

    def unfinished(
        self, accounts: Sequence[Account], number: int | None = None
    ) -> list[RevocationTask]:
        """Return the tasks of a user's revocations that have begun, or are overdue.

        `number` is that of the domain's latest revocation. Without it, one that has begun in the
        last few seconds may be left out.
        """
        listed = self.listed(number)
        keys = [key for key, each in listed.items() if covers(each, accounts, self._directories)]
        records = ((key, self._store.get(self._kind, key)) for key in keys)
        return [_task(key, r) for key, r in records if r and ("done" in r.data or is_due(r))]

    def listed(self, number: int | None) -> Mapping[str, Account]:
        """Return each task's account, by the task's key. `number` is as for `unfinished`."""
        with self._listing:
            is_old = abs(time.time() - self._listed_at) > _LOOK_SECONDS
            if is_old or number not in (None, self._listed_number):
                self._list(number)
            return self._listed

    def _list(self, number: int | None) -> None:
        now, listed = time.time(), {}
        # A task from release 0.2.0 has no owner.
        for key in {*self._store.keys(self._kind, _ALL), *self._store.due(self._kind, 100)}:
            if key in self._listed:
                listed[key] = self._listed[key]
            elif record := self._store.get(self._kind, key):
                listed[key] = _task(key, record).account
        self._listed, self._listed_at, self._listed_number = listed, now, number


def _record(task: RevocationTask) -> Record:
    data = {"user": task.account.as_identity().to_json(), "keep": task.keep, "extent": task.extent}
    now = time.time()
    return Record(data, now + KEPT_SECONDS, _ALL, now + TAKE_OVER_SECONDS)


def _task(key: str, record: Record) -> RevocationTask:
    data = record.data
    account, extent = Account.of(Identity.from_json(data["user"])), data.get("extent", "tokens")
    return RevocationTask(account, Extent(extent), data["keep"], data.get("done", ()), key)
