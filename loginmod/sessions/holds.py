"""Watching the sessions that last as long as something else does, such as a connection."""

import asyncio
import logging
from collections.abc import Callable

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
        if self._is_stopped:
            raise DirectoryUnavailableError(reason="the configuration has been closed")
        if len(held := self._held.get()) >= MAX_HELD:
            raise DirectoryUnavailableError(
                reason=f"this process already holds the limit of {MAX_HELD:,} sessions"
            )
        loop = awaiting.loop_of_this_thread()
        held[_Hold(is_live, is_unchanged, _on_loop(loop, on_end) if loop else on_end)] = True
        for watcher in self._watchers:
            watcher.start(awaiting.on_this_loop() if loop else None)

    def check_sessions(self) -> None:
        self._check_all(lambda hold: hold.is_live)

    def check_accounts(self) -> None:
        self._check_all(lambda hold: hold.is_unchanged)

    def _check_all(self, check_of: Callable[[_Hold], Callable[[], bool]]) -> None:
        failures = 0
        for hold in self._watchers[0].until_stopped(list(self._held.get())):
            # One failure may be that record's alone. After two in a row the rest are not tried,
            # since each could wait for a time-out.
            check = check_of(hold)
            answer = _answer(check) if failures < 2 else None
            failures = failures + 1 if answer is None else 0
            if answer:
                hold.failed.discard(check)
            elif answer is None and check not in hold.failed:
                # While the store is down a revocation cannot be seen, so this is forgiven once.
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
    """Return None if the store gave no answer."""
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
    """A connection that belongs to an event loop must not be closed from another thread."""
    return lambda: loop.is_closed() or loop.call_soon_threadsafe(function)
