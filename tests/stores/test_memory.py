import time

import pytest

from loginmod import Record, StoreUnavailableError
from loginmod.stores.memory import MemoryStore
from tests.support import in_parallel


def put(store, kind, key, seconds=100):
    store.update(kind, key, lambda _: Record({}, time.time() + seconds))


def test_no_update_is_lost():
    store = MemoryStore()

    def count(_):
        for _ in range(200):
            store.update("k", "n", lambda r: Record({"n": r.data["n"] + 1 if r else 1}, 2e10))

    in_parallel(count, range(8))
    assert store.get("k", "n").data == {"n": 1600}


def test_a_full_kind_refuses_new_records_until_some_expire(clock):
    store = MemoryStore(max_records=1)
    put(store, "a", "first")
    put(store, "b", "another kind")
    with pytest.raises(StoreUnavailableError, match="full"):
        put(store, "a", "second")
    assert store.get("a", "first")
    clock(101)
    put(store, "a", "second")
    assert store.get("a", "first") is None
