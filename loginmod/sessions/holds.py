"""Watching the sessions that last as long as something else does, such as a connection."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator

import attrs

from loginmod.contracts import awaiting
from loginmod.model import crashes
from loginmod.model.errors import DirectoryUnavailableError, LoginError
from loginmod.model.process import PerProcess
from loginmod.model.text import printable
from loginmod.sessions.sweeper import Sweeper

log = logging.getLogger("loginmod.logins")

#: Seconds between checks. Two checks fit into the ten seconds that the manual promises.
INTERVAL = 4
#: The most sessions of one domain that a process holds. Each costs a read at every check.
MAX_HELD = 10_000


@attrs.define(eq=False)
class _Hold:
    is_live: Callable[[], bool]
    is_unchanged: Callable[[], bool]
    on_end: Callable[[], object]
    #: The checks to which the store gave no answer last time.
    failed: set[Callable[[], bool]] = attrs.Factory(set)
    #: The last time that its own record could not be read.
    failed_at: float = 0


class Holds:
    """Checks each held session in the background, and reports its end once."""

    def __init__(self) -> None:
        # A dict, because it keeps its order. A forked child does not hold its parent's sessions.
        self._held = PerProcess(dict[_Hold, bool])
        # Two threads, so that a slow directory or a slow `logout()` delays no revocation.
        checks = self.check_sessions, self.check_accounts
        self._watchers = [Sweeper(each, INTERVAL) for each in checks]
        self._is_stopped = False

    def add(
        self,
        is_live: Callable[[], bool],
        is_unchanged: Callable[[], bool],
        on_end: Callable[[], object],
    ) -> None:
        """`is_live` asks only the store. `is_unchanged` may ask a directory and end the session."""
        if len(held := self._held.get()) >= MAX_HELD:
            raise DirectoryUnavailableError(
                reason=f"this process already holds the limit of {MAX_HELD:,} sessions"
            )
        loop = awaiting.loop_of_this_thread()
        hold = _Hold(is_live, is_unchanged, _on_loop(loop, on_end) if loop else on_end)
        held[hold] = True
        # Check after adding, so that a `stop` in another thread cannot miss this hold.
        if self._is_stopped and held.pop(hold, False):
            raise DirectoryUnavailableError(reason="the configuration has been closed")
        for watcher in self._watchers:
            watcher.start(awaiting.on_this_loop() if loop else None)

    def check_sessions(self) -> None:
        failures = 0
        # Records that failed before go last, so that two damaged ones do not look like an outage.
        for hold in self._each(sorted(self._held.get().copy(), key=lambda hold: hold.failed_at)):
            # After two failures in a row the rest are not tried: each could wait for a time-out.
            answer = _answer(hold.is_live) if failures < 2 else None
            if answer is None and failures < 2:
                hold.failed_at = time.monotonic()
            failures = failures + 1 if answer is None else 0
            self._act_on(hold, hold.is_live, answer)

    def check_accounts(self) -> None:
        for hold in self._each(list(self._held.get())):
            self._act_on(hold, hold.is_unchanged, _answer(hold.is_unchanged))

    def _each(self, holds: list[_Hold]) -> Iterator[_Hold]:
        """Yield the holds, except those that the other thread or `stop` has ended meanwhile."""
        return filter(self._held.get().__contains__, holds)

    def _act_on(self, hold: _Hold, check: Callable[[], bool], answer: bool | None) -> None:
        if answer:
            hold.failed.discard(check)
        elif answer is None and check not in hold.failed:
            # A revocation cannot be seen while the store is down, so a second failure ends the
            # hold.
            hold.failed.add(check)
        else:
            self._end(hold)

    def _end(self, hold: _Hold) -> None:
        # Of two threads that both see the end, only one finds the hold.
        if self._held.get().pop(hold, False):
            try:
                hold.on_end()
            except Exception as error:
                crashes.report("the `on_end` of a held session", error)

    def stop(self) -> None:
        """End every hold too, since nothing would see its revocation any more."""
        self._is_stopped = True
        for hold in list(self._held.get()):
            self._end(hold)
        for watcher in self._watchers:
            watcher.stop()


def _answer(check: Callable[[], bool]) -> bool | None:
    """Return the result of a check, or None if the store gave no answer."""
    try:
        return check()
    except LoginError as error:
        log.warning("held sessions cannot be checked: %s", printable(error.reason))
        return None
    except Exception as error:
        crashes.report("checking a held session", error)
        return False


def _on_loop(
    loop: asyncio.AbstractEventLoop, function: Callable[[], object]
) -> Callable[[], object]:
    """Wrap a function to run on the loop, since no other thread may close its connections."""
    return lambda: loop.is_closed() or loop.call_soon_threadsafe(function)
