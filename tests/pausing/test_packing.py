import collections
import dataclasses
import datetime
import decimal
import enum
import json
import pathlib
import random
import subprocess
import threading
import types
import uuid
import zoneinfo
from typing import NamedTuple

import pytest

import loginmod
from loginmod.pausing.packing import Packer, PackingError, Unpacker


class Colour(enum.Enum):
    RED = 1


class Point(NamedTuple):
    x: object
    y: object


@dataclasses.dataclass(frozen=True, slots=True)
class Box:
    content: object


LEAVES = [
    *(None, True, 0, -(10**5000), 0.1, float("inf"), "", "é\ud800\0", b"\xff", Colour.RED),
    *(decimal.Decimal("1.10"), uuid.UUID(int=7), pathlib.Path("/a"), datetime.timedelta(-1, 2, 3)),
    *(datetime.datetime(2030, 1, 2, 3, tzinfo=datetime.UTC), datetime.date(2030, 1, 2)),
    loginmod.Identity("john", ["manager:/a"], ["b"], {"mail": "j@example.org"}, "local"),
    loginmod.Secret("hush"),
    datetime.datetime(2030, 1, 2, tzinfo=zoneinfo.ZoneInfo("Europe/Paris")),
]


def random_value(dice, depth=0):
    if depth == 4 or dice.random() < 0.3:
        return dice.choice(LEAVES)
    a, b, key = random_value(dice, depth + 1), random_value(dice, depth + 1), dice.choice(LEAVES)
    shapes = [[a, b], (a,), {key: a}, {key}, frozenset([key]), Point(a, b), Box(a)]
    shapes += [collections.deque([a], 3), collections.defaultdict(list, a=a)]
    return dice.choice([*shapes, collections.OrderedDict(a=a), types.SimpleNamespace(a=a)])


def carried(value):
    packer = Packer({})
    packed, table = json.loads(json.dumps([packer.pack(value), packer.table]))
    return Unpacker(table, {}).unpack(packed)


def test_plain_data_comes_back_equal_and_of_the_same_type():
    dice = random.Random(1)
    for _ in range(500):
        value = random_value(dice)
        copy = carried(value)
        assert (copy == value, type(copy)) == (True, type(value))


def test_what_is_shared_stays_shared():
    shared = []
    first, second, third = carried([shared, shared, []])
    assert first is second
    assert first is not third


def holding_itself():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ([threading.Lock()], "a lock is not plain data"),
        (lambda: None, "a function is not plain data"),
        (holding_itself(), "holds itself"),
        (["x" * 1000] * 1000, "over the limit"),
        (["é" * 140_000], "over the limit"),
        ([256**300_000], "over the limit"),
        (dataclasses.make_dataclass("Local", [])(), "not at the top level"),
    ],
)
def test_other_values_are_refused_and_leave_nothing(value, reason):
    packer = Packer({})
    with pytest.raises(PackingError, match=reason):
        packer.pack(value)
    assert packer.table == []


@pytest.mark.parametrize(
    "entry",
    [
        ["list", [[0]]],
        ["Decimal", "x"],
        ["timedelta", "9" * 30],
        ["datetime", "0001-01-01T00:00+09:00 UTC"],
    ],
)
def test_damaged_data_raises_a_packing_error(entry):
    with pytest.raises(PackingError):
        Unpacker([entry], {}).unpack([0])


@pytest.mark.parametrize("tag", ["record", "enum", "named tuple"])
@pytest.mark.parametrize("name", [[subprocess.__name__, "Popen"], ["os", "system"], ["this", "s"]])
def test_unpacking_makes_nothing_but_records(tag, name):
    with pytest.raises(PackingError):
        Unpacker([[tag, name, {}]], {}).unpack([0])
