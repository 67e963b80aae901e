"""A small mutation fuzzer. The same seed gives the same inputs, so a failure can be repeated."""

import copy
import json
import random
from contextlib import contextmanager

#: Bytes that parsers often get wrong: the edges of lengths and signs, broken UTF-8, line ends.
EDGES = (
    *(bytes([value]) for value in b"\x00\x01\x7f\x80\x81\x84\xff\r\n\t \\\"'"),
    b"\r\n",
    b"\xff\xff\xff\xff",
    b"\x7f\xff\xff\xff",
    b"\xef\xbb\xbf",
    b"\xed\xa0\x80",
    "é".encode(),
    "²".encode(),
    "\u2028".encode(),
    "\U0001f600".encode(),
    b"-1",
    b"9" * 30,
)
JSON_EDGES = (
    *(None, True, False, -1, 0, 1, 2, 10**400, 1e308, float("nan")),
    *("", "x", "é", "\0", "\ud800", "9" * 30),
    *([], [0], [1], [-1], [[]], [0, 0], ["x"], {}, {"x": 1}),
)
#: No input grows past this, so that a run's time depends only on its count.
LONGEST = 1 << 16


def mutations(samples, seed, count, words=()):
    """Yield `count` inputs, each of them one of `samples` (bytes) after one to four changes.

    `words` are pieces of the format's own syntax, as bytes, which are put in at random places.
    """
    chance = random.Random(seed)
    samples = list(samples)
    for _ in range(count):
        data = chance.choice(samples)
        for _ in range(chance.choice((1, 1, 2, 3, 4))):
            data = _changed(data, chance, samples, words)[:LONGEST]
        yield data


def _changed(data, chance, samples, words):
    """Replace a short stretch of `data`, which may be empty, with something else."""
    start = chance.randint(0, len(data))
    end = start + chance.choice((0, 0, 1, 1, 2, 4, 16))
    stretch = data[start:end]
    match chance.choice(
        ("flip", "random", "edge", "word", "word", "drop", "repeat", "splice", "cut")
    ):
        case "flip":
            new = bytes(byte ^ 1 << chance.randrange(8) for byte in stretch)
        case "random":
            new = chance.randbytes(len(stretch) or 1)
        case "edge":
            new = chance.choice(EDGES)
        case "word":
            new = chance.choice(words or EDGES)
        case "drop":
            new = b""
        case "repeat":
            new = stretch * chance.choice((2, 3, 50, 2000))
        case "splice":
            other = chance.choice(samples)
            offset = chance.randint(0, len(other))
            new = other[offset : offset + chance.randint(1, 64)]
        case "cut":
            return data[:start]
    return data[:start] + new + data[end:]


@contextmanager
def showing(data):
    """Add the input to any error, so that the failure can be made into a test."""
    try:
        yield
    except Exception as error:
        error.add_note(f"The input was {data!r:.2000}")
        raise


def json_mutations(value, seed, count):
    """Yield `count` copies of a JSON value, each with one or two parts replaced or removed.

    Changes to the bytes of JSON would seldom get past `json.loads`.
    """
    chance, text = random.Random(seed), json.dumps(value)
    for _ in range(count):
        root = [json.loads(text)]
        for _ in range(chance.randint(1, 2)):
            places = list(_places(root))
            (holder, key), (other, other_key) = chance.choice(places), chance.choice(places)
            kind = chance.choice(("edge", "edge", "move", "drop"))
            if kind == "drop" and holder is not root:
                del holder[key]
            else:
                new = other[other_key] if kind == "move" else chance.choice(JSON_EDGES)
                holder[key] = copy.deepcopy(new)
        yield root[0]


def _places(holder):
    for key in holder if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from _places(holder[key])
