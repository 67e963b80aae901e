"""Paused logins that were damaged in the store, or sealed with the wrong contents."""

import json

import attrs
import pytest

import loginmod
from loginmod.pausing.packing import Packer, PackingError, Unpacker
from loginmod.pausing.pauses import _cipher
from tests.fuzzing import json_mutations, mutations, showing
from tests.own_modules import own
from tests.pausing.test_packing import LEAVES, Box, Point
from tests.support import outcome, typed

ANSWERS = {"team": "red", "nickname": "j", "agree": "yes"}


def test_a_damaged_table_of_values_raises_only_a_packing_error(run):
    packer = Packer({})
    leaves = [each for each in LEAVES if type(each) is not int]
    value = [leaves, Point({"a": {1}}, Box((2,))), frozenset([(3,)])]
    document = [packer.pack(value), packer.table]
    assert Unpacker(packer.table, {}).unpack(document[0]) == value
    results = set()
    for damaged in json_mutations(document, *run):
        if isinstance(damaged, list) and len(damaged) == 2:
            with showing(damaged):
                try:
                    Unpacker(damaged[1], {}).unpack(damaged[0])
                    results.add("unpacked")
                except PackingError:
                    results.add("refused")
    assert results == {"unpacked", "refused"}


class Paused:
    """One paused login, whose record can be replaced again and again."""

    def __init__(self, manager):
        with pytest.raises(loginmod.InputRequiredError) as asked:
            manager.login(typed(), resumable=True)
        self.manager, self.ticket, pauses = manager, asked.value.ticket, manager._realm.pauses
        self.store, self.place = manager.security.store, (pauses.kind, pauses.key(self.ticket))
        self.record = self.store.get(*self.place)
        self.text = _cipher(self.ticket).decrypt(self.record.data["sealed"])

    def put(self, data, **more):
        # Unlike `put`, this can replace a record that the store finds damaged.
        old = self.store.read(*self.place)
        assert self.store.swap(*self.place, old, attrs.evolve(self.record, data=data, **more))

    def resume(self, sealed):
        self.put(self.record.data | {"sealed": sealed})
        return outcome(self.manager.resume, self.ticket, ANSWERS)

    def seal(self, text):
        return _cipher(self.ticket).encrypt(text).decode()


@pytest.fixture
def paused(manage):
    modules = "password", "remember-me", own("KeepsForCommit", "optional"), own("Terms")
    paused = Paused(manage(*modules, checks=[{"check": "brute-force", "enabled": False}]))
    assert paused.resume(paused.record.data["sealed"]) == "ok"
    return paused


def test_damaged_ciphertext_is_refused(run, paused):
    seed, count = run
    for data in mutations([paused.record.data["sealed"].encode()], seed, count // 2):
        with showing(sealed := data.decode("latin-1")):
            if (result := paused.resume(sealed)) == "ok":
                # Base64 has several spellings of the same bytes.
                assert _cipher(paused.ticket).decrypt(sealed) == paused.text
            else:
                assert result == "SessionEndedError"


def test_a_damaged_record_is_refused_and_does_not_stop_the_sweep(run, paused):
    seed, count = run
    for data in json_mutations(paused.record.data, seed, count // 2):
        # A store refuses to write NaN.
        with showing(data):
            if "NaN" in json.dumps(data):
                continue
            paused.put(data)
            outcome(paused.manager.resume, paused.ticket, ANSWERS)
            if not isinstance(data, dict):
                continue
            paused.put(data, due=1)
            paused.manager.end_expired()
            assert paused.store.get(*paused.place) is None


def test_well_sealed_but_malformed_contents_raise_only_a_login_error(run, paused):
    seed, count = run
    texts = [json.dumps(each).encode() for each in json_mutations(json.loads(paused.text), *run)]
    results = set()
    for text in [*texts, *mutations([paused.text], seed, count // 4), b"[" * 100_000]:
        with showing(text):
            results.add(paused.resume(paused.seal(text)))
    assert {"ok", "LoginError"} <= results
