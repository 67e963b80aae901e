import time

import pytest

from loginmod import Record, StoreUnavailableError
from loginmod.stores.memory import MemoryStore


def put(store, kind, key, seconds=100):
    store.update(kind, key, lambda _: Record({}, time.time() + seconds))


def test_a_full_kind_drops_its_oldest_spare_record():
    store = MemoryStore(max_records=3)
    put(store, "a", "kept")
    for key in "123":
        store.put("a", key, Record({}, 2e10, spare=True))
    assert sorted(store.keys("a")) == ["2", "3", "kept"]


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
