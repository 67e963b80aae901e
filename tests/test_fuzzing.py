"""The fuzzer itself."""

import pytest

from tests.fuzzing import LONGEST, mutations, showing

SAMPLES = [b"name = value\n", b""]


def test_a_seed_decides_the_inputs():
    first = list(mutations(SAMPLES, 1, 300))
    assert first == list(mutations(SAMPLES, 1, 300)) != list(mutations(SAMPLES, 2, 300))
    assert len(first) == 300
    assert len(set(first)) > 150
    assert max(map(len, first)) <= LONGEST


def test_it_finds_a_planted_fault_and_shows_the_input():
    def parse(data):
        name, _, value = data.partition(b"=")
        if name and b"${" in value:
            value.index(b"}")

    def run():
        for data in mutations(SAMPLES, 1, 300, words=[b"${"]):
            with showing(data):
                parse(data)

    with pytest.raises(ValueError, match=r"The input was b.*\$\{"):
        run()
