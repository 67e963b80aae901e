"""Watching the sessions that last as long as something else does, such as a connection."""

import asyncio
import functools
import logging
from collections.abc import Callable

import attrs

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
    on_end: Callable[[], object]
    has_failed: bool = False


class Holds:
    """Checks each held session in a background thread, and reports its end once."""

    def __init__(self) -> None:
        # A dict, because it keeps its order. A forked child does not hold its parent's sessions.
        self._held = PerProcess(dict[_Hold, None])
        self._watcher = Sweeper(self.check_all, INTERVAL)

    def add(self, is_live: Callable[[], bool], on_end: Callable[[], object]) -> None:
        if len(held := self._held.get()) >= MAX_HELD:
            raise DirectoryUnavailableError(
                reason=f"this process already holds the limit of {MAX_HELD:,} sessions"
            )
        held[_Hold(is_live, _on_callers_loop(on_end))] = None
        self._watcher.start()

    def check_all(self) -> None:
        held, is_down = self._held.get(), False
        for hold in self._watcher.until_stopped(list(held)):
            # After one failure the rest are not tried, since each could wait for a time-out.
            is_live = None if is_down else self._check(hold)
            if is_live is None and not is_down:
                # The fault may be in this record alone, so the others go first next time.
                is_down, held[hold] = True, held.pop(hold)
            # While the store is down a revocation cannot be seen, so only one failure is forgiven.
            if is_live is False or (is_live is None and hold.has_failed):
                del held[hold]
                try:
                    hold.on_end()
                except Exception as error:
                    crashes.report("the `on_end` of a held session", error)
            hold.has_failed = is_live is None

    def _check(self, hold: _Hold) -> bool | None:
        """Return None if the store gave no answer."""
        try:
            return hold.is_live()
        except LoginError as error:
            log.warning("held sessions cannot be checked: %s", printable(error.reason))
            return None
        except Exception as error:
            crashes.report("checking a held session", error)
            return False

    def stop(self) -> None:
        self._watcher.stop()


def _on_callers_loop(function: Callable[[], object]) -> Callable[[], object]:
    """A connection that belongs to an event loop must not be closed from another thread."""
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:
        return function
    schedule = functools.partial(loop.call_soon_threadsafe, function)
    return lambda: loop.is_closed() or schedule()
