"""Reading records in the round trip that a write makes anyway."""

from collections.abc import Sequence
from contextvars import ContextVar

from loginmod.contracts.store import Record, Store

_current: ContextVar["ReadAhead | None"] = ContextVar("loginmod.read_ahead", default=None)


class ReadAhead:
    """A context in which each `swap` also reads some records, after its write has committed.

    `get` returns them as they were at the last such swap. If there was none, or the store cannot
    do both in one round trip, `get` reads the record itself.
    """

    def __init__(self, store: Store, kind: str, keys: Sequence[str]) -> None:
        self.store, self.kind, self.keys = store, kind, keys
        self._texts: dict[str, str | None] = {}

    def __enter__(self) -> None:
        self._token = _current.set(self)

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)

    def fill(self, texts: Sequence[str | None] | None) -> None:
        """None says that the records could not be read with this write."""
        self._texts = {} if texts is None else dict(zip(self.keys, texts, strict=True))

    def get(self, kind: str, key: str) -> Record | None:
        if kind != self.kind or key not in self._texts:
            return self.store.get(kind, key)
        text = self._texts[key]
        return None if text is None else Record.decode(text)


def wanted_from(store: Store) -> ReadAhead | None:
    """A store calls this in `swap`, and passes what it has read to `fill`."""
    ahead = _current.get()
    return ahead if ahead and ahead.store is store else None
