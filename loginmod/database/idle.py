"""A pool for the driver's own connections to an SQLite file.

SQLAlchemy's pool takes longer than a statement does here, and guards against failures that a file
does not have.
"""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar


class _Closable(Protocol):
    def close(self) -> None: ...


C = TypeVar("C", bound=_Closable)


class IdleConnections(Generic[C]):
    """No thread waits for a connection: one is opened if none is idle."""

    def __init__(self, connect: Callable[[], C], most: int) -> None:
        self._connect, self._most = connect, most
        self._idle: list[C] = []

    def take(self) -> C:
        try:
            return self._idle.pop()
        except IndexError:
            pass
        return self._connect()

    def give_back(self, connection: C) -> None:
        if len(self._idle) < self._most:
            self._idle.append(connection)
        else:
            connection.close()

    def close(self) -> None:
        idle, self._idle = self._idle, []
        for connection in idle:
            connection.close()
