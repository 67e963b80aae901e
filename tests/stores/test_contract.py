"""What every store promises."""

import random
import time

import pytest

from loginmod import Record
from tests.support import in_parallel


@pytest.fixture
def store(stack, store_options):
    return stack("password", store=store_options).store


def record(seconds=100, owner=None, due=None, **data):
    now = time.time()
    return Record(data, now + seconds, owner, None if due is None else now + due)


def test_text_comes_back_as_it_went_in(store):
    data = {"text": "é😀\0'\"\\\ud800", "expires": [1, 2.5, None], "long": "x" * 200_000}
    store.put("kind", "é'%{x}", record(**data))
    assert store.get("kind", "é'%{x}").data == data
    assert list(store.keys("kind")) == ["é'%{x}"]
    assert [store.get(*name) for name in [("kind", "E'%{x}"), ("other", "é'%{x}")]] == [None, None]


def test_an_expired_record_is_absent_and_can_be_added_again(store, clock):
    assert store.add("kind", "key", record(10, n=1))
    assert not store.add("kind", "key", record(n=2))
    clock(11)
    assert store.get("kind", "key") is None
    assert store.take("kind", "key") is None
    assert store.add("kind", "key", record(n=3))
    assert store.get("kind", "key").data == {"n": 3}


def test_a_swap_needs_the_current_text(store):
    store.put("kind", "key", record(n=1))
    old = store.read("kind", "key")
    assert store.swap("kind", "key", old, record(n=2))
    assert not store.swap("kind", "key", old, record(n=3))
    assert not store.swap("kind", "key", old, None)
    assert not store.swap("kind", "key", None, None)
    same = store.get("kind", "key")
    assert store.swap("kind", "key", same.encode(), same)


def test_no_update_is_lost(store):
    def count(_):
        for _ in range(25):
            store.update("kind", "key", lambda r: record(n=r.data["n"] + 1 if r else 1))

    assert in_parallel(count, range(8)) == [None] * 8
    assert store.get("kind", "key").data == {"n": 200}


def test_one_of_many_adds_and_one_of_many_takes(store):
    assert sum(in_parallel(lambda n: store.add("kind", "key", record(n=n)), range(12))) == 1
    assert sum(map(bool, in_parallel(lambda _: store.take("kind", "key"), range(12)))) == 1


def test_a_record_over_the_limit_is_refused(store):
    with pytest.raises(ValueError, match="at most"):
        store.put("kind", "key", record(text="x" * (1 << 20)))
    assert store.get("kind", "key") is None


def test_it_behaves_like_a_dictionary_with_two_indexes(store, clock):
    rng, model = random.Random(4), {}
    for step in range(150):
        key = f"key{rng.randrange(12)}"
        if rng.random() < 0.7:
            life, due = rng.choice([150, 1050]), rng.choice([None, 50, 250])
            model[key] = record(life, rng.choice([None, "a", "b"]), due, step=step)
            store.put("kind", key, model[key])
        else:
            assert store.take("kind", key) == model.pop(key, None)
        if step % 10 == 9:
            clock(100)
            now = time.time()
            model = {key: held for key, held in model.items() if held.expires > now}
            assert {k: held for k in store.keys("kind") if (held := store.get("kind", k))} == model
            owned = {key for key in store.keys("kind", "a") if key in model}
            assert owned == {key for key, held in model.items() if held.owner == "a"}
            assert set(store.due("kind", 500)) == {
                key for key, held in model.items() if held.due and held.due <= now
            }
