import base64
import hashlib

import pytest
from passlib.hash import argon2, bcrypt, des_crypt

from loginmod.directories import hashes
from tests.support import DATA, cheap_hash

ROWS = [line.split("\t") for line in (DATA / "hashes.tsv").read_text("utf-8").splitlines()[1:]]
MD5 = hashlib.md5(b"pw")
SHA256 = base64.b64encode(hashlib.sha256(b"pw").digest()).decode()
SCRYPT = base64.b64encode(hashlib.scrypt(b"pw", salt=b"s", n=16, r=8, p=1)).decode()


@pytest.mark.parametrize(("maker", "password", "stored"), ROWS, ids=[row[0] for row in ROWS])
def test_other_systems_hashes_verify(maker, password, stored):
    assert hashes.verify(password, stored)
    assert not hashes.verify("y" + password[1:], stored)


@pytest.mark.parametrize(
    "stored",
    [
        cheap_hash("pw").replace("SHA", "sha") + "    ",
        "MD5:" + MD5.hexdigest(),
        "{SHA256}" + SHA256,
        "{crypt}" + des_crypt.hash("pw"),
        "bcrypt$" + bcrypt.using(rounds=4).hash("pw"),
        f"scrypt$16$s$8$1${SCRYPT}",
    ],
    ids=["padded", "jetty", "sha256", "des", "django bcrypt", "django scrypt"],
)
def test_other_spellings_verify(stored):
    assert hashes.verify("pw", stored)
    assert not hashes.verify("px", stored)


@pytest.mark.parametrize(
    ("form", "stored"),
    [
        ("plain", "pw"),
        ("plain", "{noop}pw"),
        ("md5-hex", MD5.hexdigest().upper()),
        ("sha256-base64", SHA256),
    ],
)
def test_bare_values_verify_only_when_the_directory_says_so(form, stored):
    assert hashes.verify("pw", stored, form)
    assert not hashes.verify("px", stored, form)
    with pytest.raises(hashes.UnusableHashError):
        hashes.verify("pw", stored)


@pytest.mark.parametrize("form", ["auto", "plain", "md5-hex"])
@pytest.mark.parametrize(
    "stored", [" ", "!", "*", "!$6$a$b", "$y$j9T$a$b", "{KERBEROS}a", "$2y$05$cut", "pbkdf2:x"]
)
def test_a_broken_or_locked_value_is_never_compared_as_text(stored, form):
    with pytest.raises(hashes.UnusableHashError):
        hashes.verify(stored, stored, form)


def test_a_hash_is_not_its_own_password_in_a_plain_text_directory():
    assert not hashes.verify(cheap_hash("pw"), cheap_hash("pw"), "plain")


def test_new_hashes_are_argon2id_and_cost_what_the_decoy_costs():
    stored = hashes.hash_password("pw")
    assert stored.split("$")[:4] == hashes.DECOY.split("$")[:4]
    assert hashes.verify("pw", stored)
    assert not hashes.verify("pw", hashes.DECOY)


def test_only_weaker_hashes_are_upgraded_and_never_from_a_cut_password():
    old = bcrypt.using(rounds=4).hash("x" * 72)
    assert hashes.should_upgrade("x" * 71, old, "auto")
    assert not hashes.should_upgrade("x" * 72 + "typo", old, "auto")
    assert hashes.should_upgrade("pw", argon2.using(memory_cost=64).hash("pw"), "auto")
    assert not hashes.should_upgrade("pw", hashes.DECOY.replace("t=3", "t=4"), "auto")
    assert not hashes.should_upgrade("pw", hashes.DECOY, "auto")
