"""A pool for the driver's own connections to an SQLite file.

SQLAlchemy's pool takes longer than a statement does here, and guards against failures that a file
does not have.
"""

import time
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import attrs

#: Seconds. Within this time, readers leave a server after a failover, or a file that was replaced.
MAX_CONNECTION_AGE = 60


class _Closable(Protocol):
    def close(self) -> None: ...


C = TypeVar("C", bound=_Closable)


@attrs.frozen
class Pooled(Generic[C]):
    connection: C
    #: The monotonic time after which it is not used again.
    expires: float


class IdleConnections(Generic[C]):
    """Opens a connection if none is idle, rather than wait for one."""

    def __init__(self, connect: Callable[[], C], most: int) -> None:
        self._connect, self._most = connect, most
        self._idle: list[Pooled[C]] = []

    def take(self) -> Pooled[C]:
        while pooled := self._pop():
            if time.monotonic() < pooled.expires:
                return pooled
            pooled.connection.close()
        return Pooled(self._connect(), time.monotonic() + MAX_CONNECTION_AGE)

    def _pop(self) -> Pooled[C] | None:
        # Testing the length first would race with other threads.
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def give_back(self, pooled: Pooled[C]) -> None:
        if len(self._idle) < self._most:
            self._idle.append(pooled)
        else:
            pooled.connection.close()

    def close(self) -> None:
        while pooled := self._pop():
            pooled.connection.close()
