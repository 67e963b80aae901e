import base64
import hashlib
import struct

import pytest
from passlib.hash import argon2, bcrypt, des_crypt, django_bcrypt_sha256

from loginmod import BadCredentialsError
from loginmod.directories import hashes
from loginmod.directories.hashes import yescrypt
from tests.servers.sql import execute
from tests.support import DATA, cheap_hash, in_parallel, login, refusal

pytestmark = pytest.mark.usefixtures("real_costs")

ROWS = [line.split("\t") for line in (DATA / "hashes.tsv").read_text("utf-8").splitlines()[1:]]
MD5 = hashlib.md5(b"pw")
SHA256 = base64.b64encode(hashlib.sha256(b"pw").digest()).decode()
SCRYPT = base64.b64encode(hashlib.scrypt(b"pw", salt=b"s", n=16, r=8, p=1)).decode()
PASSWORD = "correct horse"


def made_by(maker):
    return next(row[2] for row in ROWS if maker in row[0] and row[1] == PASSWORD)


def aspnet(iterations, salt=bytes(16), digest=bytes(32), algorithm=2):
    header = struct.pack(">BIII", 1, algorithm, iterations, len(salt))
    return base64.b64encode(header + salt + digest).decode()


def dirsrv(iterations):
    return "{PBKDF2_SHA256}" + base64.b64encode(iterations.to_bytes(4) + bytes(320)).decode()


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
        django_bcrypt_sha256.using(rounds=4).hash("pw"),
        argon2.using(memory_cost=64).hash("pw") + "\0\0",
    ],
    ids=[
        "padded",
        "jetty",
        "sha256",
        "des",
        "django bcrypt",
        "django scrypt",
        "django sha256",
        "NULs",
    ],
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


def test_the_order_of_argon2s_costs_does_not_decide_an_upgrade():
    assert not hashes.should_upgrade("pw", hashes.DECOY.replace("t=3,p=4", "p=1,t=3"), "auto")
    assert hashes.should_upgrade("pw", hashes.DECOY.replace("t=3,p=4", "p=4,t=1"), "auto")


def test_wordpress_reads_a_long_password_whole():
    _, password, stored = max(ROWS, key=lambda row: len(row[1]) * ("WordPress" in row[0]))
    assert not hashes.verify(password[:-1], stored)
    assert hashes.should_upgrade(password, stored, "auto")


@pytest.fixture
def table(stack, tmp_path):
    """Return a function that stores one hash, and gives the stack and a reader of that hash."""

    def table(stored):
        url = f"sqlite:///{tmp_path}/users.db"
        execute(
            url, "CREATE TABLE t (name TEXT, pw TEXT)", f"INSERT INTO t VALUES ('john', '{stored}')"
        )
        options = {
            "password_query": "SELECT name, pw FROM t WHERE name = :username",
            "update_password_query": (
                "UPDATE t SET pw = :new_hash WHERE name = :user_id AND pw = :old_hash"
            ),
        }
        security = stack("password", directories={"db": {"type": "sql", "url": url, **options}})
        return security, lambda: execute(url, "SELECT pw FROM t")[0][0]

    return table


@pytest.mark.parametrize(
    "maker",
    [
        "WordPress",
        "yescrypt",
        "SHA512-CRYPT",
        "IdentityV2",
        "IdentityV3",
        "PBKDF2_SHA256",
        "64 bytes",
    ],
)
def test_a_login_upgrades_the_hash(table, maker):
    security, stored = table(made_by(maker))
    assert login(security, "john", PASSWORD)
    assert stored().startswith("$argon2id$")
    assert login(security, "john", PASSWORD)


@pytest.mark.parametrize("maker", ["IdentityV2", "IdentityV3"])
def test_a_plain_password_that_looks_like_an_aspnet_hash_stays_plain(maker):
    stored = made_by(maker)
    assert hashes.verify(stored, stored, "plain")
    assert not hashes.verify(PASSWORD, stored, "plain")
    assert hashes.verify(PASSWORD, stored, "sha1-base64")


@pytest.mark.parametrize("form", ["auto", "plain"])
@pytest.mark.parametrize(
    "stored",
    [
        "{SHA512-CRYPT}$word",
        "{SHA512-CRYPT}thirteenchars",
        "{SSHA}" + cheap_hash("pw")[5:],
        "$scrypt$r=8,ln=4,p=1$AAAA$" + "A" * 43,
        "$6$salt",
        "$P$",
        hashes.DECOY.replace("p=4", "p=4,keyid=AAAA"),
        hashes.DECOY.replace("p=4", "t=4"),
        hashes.DECOY.replace("t=3", "t=0"),
        made_by("yescrypt").replace("j9T", "j9T0."),
        *(made_by(maker)[:-5] for maker in ["WordPress", "yescrypt", "PBKDF2_SHA256", "apr1"]),
    ],
)
def test_a_damaged_hash_is_recognised_without_a_password(stored, form):
    assert not hashes.is_usable(stored, form)
    with pytest.raises(hashes.UnusableHashError, match=r"malformed|not supported"):
        hashes.verify(stored, stored, form)


@pytest.mark.parametrize("size", [0, 1, 15])
def test_an_aspnet_hash_too_short_to_tell_passwords_apart_is_refused(size):
    digest = hashlib.pbkdf2_hmac("sha512", b"pw", bytes(64), 1)[:size]
    with pytest.raises(hashes.UnusableHashError, match="malformed"):
        hashes.verify("pw", aspnet(1, bytes(64), digest))


BCRYPT = "$2b${}$" + "." * 53
ARGON2 = "$argon2id$v=19${}$" + "A" * 22 + "$" + "A" * 43
YESCRYPT = "$y${}$salt$" + "." * 43
MILLIONS = (10_000_000, 10_000_001)
#: A hash with a gap for its cost, the highest cost allowed, and the next one.
COSTS = [
    (BCRYPT.format, 17, 18),
    (("$wp" + BCRYPT).format, 17, 18),
    (("{{BLF-CRYPT}}" + BCRYPT).format, 17, 31),
    (("bcrypt_sha256$" + BCRYPT).format, 17, 18),
    (("$bcrypt-sha256$v=2,t=2b,r={}$" + "." * 22 + "$" + "." * 31).format, 17, 18),
    (("$P${}saltsalt" + "." * 22).format, "K", "L"),
    (("$5$rounds={}$salt$" + "." * 43).format, 5_000_000, 5_000_001),
    (("$6$rounds={}$salt$" + "." * 86).format, 5_000_000, "+999_999_999"),
    (("$pbkdf2${}$salt$" + "A" * 27).format, *MILLIONS),
    (("$pbkdf2-sha256${}$salt$" + "A" * 43).format, *MILLIONS),
    (("{{PBKDF2-SHA512}}{}$salt$" + "A" * 86).format, *MILLIONS),
    (("{{PBKDF2}}$1$salt${}$" + "0" * 40).format, *MILLIONS),
    (("pbkdf2_sha1${}$salt$" + "A" * 27 + "=").format, *MILLIONS),
    (("pbkdf2_sha256${}$salt$" + "A" * 43 + "=").format, *MILLIONS),
    (("pbkdf2:sha256:{}$salt$" + "0" * 64).format, *MILLIONS),
    (aspnet, *MILLIONS),
    (lambda count: aspnet(count, digest=bytes(640)), 1_000_000, 1_000_001),
    (dirsrv, 1_250_000, 1_250_001),
    (ARGON2.format, "m=2097152,t=1,p=4", "m=2097153,t=1,p=4"),
    (ARGON2.format, "m=2097152,p=1,t=8", "m=2097152,p=1,t=9"),
    (ARGON2.format, "m=4096,t=1,p=256", "m=4096,t=1,p=257"),
    (("argon2" + ARGON2).format, "m=64,t=2048,p=8", "m=64,t=2049,p=8"),
    (("$scrypt${}$salt$" + "A" * 43).format, "ln=20,r=8,p=1", "ln=21,r=8,p=1"),
    (("$7${}6..../....salt$" + "." * 43).format, "I", "J"),
    (("scrypt:{}$salt$" + "0" * 128).format, "1048576:8:4", "1048576:8:5"),
    (("scrypt$2$salt$1${}$" + SCRYPT).format, 65_536, 65_537),
    (YESCRYPT.format, "jFT", "jGT"),
    (YESCRYPT.format, "jFT/0", "jFT/1"),
    (YESCRYPT.format, "jFT.0", "jFT.1"),
    (YESCRYPT.format, "jFT0..", "jFT0./"),
]


@pytest.mark.parametrize(("make", "highest", "beyond"), COSTS, ids=[c[0](c[2])[:32] for c in COSTS])
def test_each_cost_has_a_limit(make, highest, beyond):
    assert hashes.why_unusable(make(highest), "auto") is None
    assert not hashes.is_usable(make(beyond), "auto")
    with pytest.raises(hashes.UnusableHashError, match=r"cost too much.*the limit on .* is \d"):
        hashes.verify("pw", make(beyond))


def test_a_login_tells_the_operator_of_an_absurd_cost_and_never_uses_it_as_the_decoy(table):
    security, _ = table(BCRYPT.format(31))
    error = refusal(security)
    assert isinstance(error, BadCredentialsError)
    assert "the limit on the cost is 17" in error.reason
    assert "has no user" in refusal(security, "nobody").reason


@pytest.mark.parametrize("library", ["libloginmod-missing.so", "libm.so.6"])
def test_yescrypt_without_libxcrypt_says_what_to_install(monkeypatch, library):
    monkeypatch.setattr(yescrypt, "LIBRARIES", (library,))
    assert not hashes.is_usable(made_by("yescrypt"), "auto")
    with pytest.raises(hashes.UnusableHashError, match="needs a libxcrypt"):
        hashes.verify(PASSWORD, made_by("yescrypt"))


@pytest.mark.parametrize("password", [PASSWORD + "\0more", "x" * 512])
def test_a_password_that_libxcrypt_cannot_take_is_only_wrong(password):
    assert not hashes.verify(password, made_by("yescrypt"))


def test_threads_do_not_share_yescrypts_results():
    stored = made_by("yescrypt -R 1")
    results = in_parallel(lambda each: hashes.verify(each, stored), [PASSWORD, "wrong"] * 8)
    assert list(results) == [True, False] * 8
