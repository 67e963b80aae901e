"""The cases for "Names and passwords" in docs/limits.md."""

import time
from concurrent.futures import ThreadPoolExecutor

import loginmod
from loginmod.accounts.policy import PasswordPolicy
from loginmod.directories import hashes
from loginmod.directories.hashes import cache, queue
from tests.caps import MIB
from tests.directories.test_hashes import ARGON2, BCRYPT, COSTS
from tests.drills.limits.shared import in_a_row
from tests.drills.limits.table import boundary, covers, refused
from tests.hashing import PASSWORD, all_places_taken, directory, hashes_held, waiting
from tests.passwords import CHANGING, LOCAL, NEW
from tests.servers.process import wait_for
from tests.support import login, outcome, typed


@covers("A user name")
def test_user_name(limit, queried, stack):
    boundary(lambda size: queried("x" * size), limit, f"name is longer than {limit}")
    refused(lambda: queried("é" * 20 * MIB), f"name is longer than {limit}")
    users = stack("password", directories=LOCAL).users()
    boundary(lambda size: users.add("x" * size, None), limit, f"name is longer than {limit}")


@covers("A password")
def test_password(limit, queried, stack):
    boundary(lambda size: queried(password="x" * size), limit, f"password is longer than {limit}")
    users = stack("password", directories=LOCAL).users()
    boundary(lambda size: users.add(str(size), "x" * size), limit, f"longer than {limit}")


@covers("A stored password hash")
def test_stored_hash(limit, queried):
    def attempt(size):
        queried(password="x" * min(size, 1024), stored="x" * size, password_format="plain")

    boundary(attempt, limit, f"hash is longer than {limit}")


def test_every_format_has_its_limit_on_cost(stack, tmp_path):
    lines = (f"u{n}:{make(beyond)}\n" for n, (make, _, beyond) in enumerate(COSTS))
    (tmp_path / "u.properties").write_text("".join(lines))
    security = stack("password", directories={"a": {"type": "file", "path": "u.properties"}})
    for n, (make, highest, _) in enumerate(COSTS):
        # A hash at a limit takes seconds and up to 2 GiB, so it is read but not computed.
        assert hashes.is_usable(make(highest), "auto")
        refused(lambda n=n: login(security, f"u{n}"), r"cost too much.*the limit on .* is \d")


@covers("An account's stable id")
def test_stable_id(limit, queried):
    boundary(lambda size: queried(stable_id="x" * size), limit, f"stable_id.*longer than {limit}")


@covers("Argon2, scrypt and yescrypt hashes that a process computes at once")
def test_running_hashes(limit, stack, tmp_path, monkeypatch):
    monkeypatch.setattr(queue, "cores", lambda: 64)
    security = stack("password", directories=directory(tmp_path))
    with ThreadPoolExecutor(limit + 1) as pool, hashes_held(monkeypatch) as started:
        calls = [pool.submit(outcome, login, security, "john", PASSWORD) for _ in range(limit + 1)]
        wait_for(lambda: len(started) + waiting() == limit + 1, "every login to arrive")
        assert len(started) == limit
    assert {call.result() for call in calls} == {"ok"}


@covers("Hashes in that queue")
def test_waiting_hashes(thing, stack, tmp_path):
    limit = queue.MAX_WAITING
    security = stack("password", directories=directory(tmp_path))
    with ThreadPoolExecutor(limit) as pool, all_places_taken():
        calls = [pool.submit(outcome, login, security, "john", PASSWORD) for _ in range(limit)]
        wait_for(lambda: waiting() == limit, "the queue to fill")
        refused(lambda: login(security, "john", PASSWORD), f"max_waiting_hashes is {limit}")
    assert {call.result() for call in calls} == {"ok"}


@covers("A login's wait in the hash queue")
def test_the_wait(limit, stack, tmp_path):
    security, began = stack("password", directories=directory(tmp_path)), time.monotonic()
    with all_places_taken():
        refused(lambda: login(security, "john", PASSWORD), f"waited {limit} s", seconds=limit + 2)
    assert time.monotonic() - began >= limit


@covers("Passwords in a directory's cache for Basic")
def test_remembered_passwords(limit):
    remembered = cache.HashCache(60)
    digests = [remembered.digest("stored", str(n)) for n in range(limit + 1)]
    for digest in digests:
        remembered.write_deferred({"digest": digest})
    assert list(map(remembered.contains, digests)) == [False] + [True] * limit


@covers("`hash_cache_seconds`")
def test_cache_seconds(limit, stack, tmp_path):
    def attempt(seconds):
        stack("password", directories=directory(tmp_path, hash_cache_seconds=seconds))

    boundary(attempt, limit, rf"\b{limit}\b")


def argon2(memory=4096, passes=1, lanes=1):
    return ARGON2.format(f"m={memory},t={passes},p={lanes}")


def scrypt(n=2, r=8, p=1):
    return f"scrypt:{n}:{r}:{p}$salt$" + "0" * 128


#: For each limit: a hash of that cost, or with `more` of the next cost that can be written.
AT_COST = {
    "bcrypt's cost, also in WordPress's hashes": lambda n, more: BCRYPT.format(n + more),
    "phpass's cost": lambda n, more: f"$P${chr(ord('A') + n + more - 12)}saltsalt" + "." * 22,
    "SHA-crypt's rounds (`$5$`, `$6$`)": lambda n, more: f"$5$rounds={n + more}$salt$" + "." * 43,
    "PBKDF2's iterations times blocks of output": (
        lambda n, more: f"pbkdf2:sha256:{n + more}$salt$" + "0" * 64
    ),
    "Argon2's memory": lambda n, more: argon2(memory=n // 1024 + more),
    "Argon2's memory times passes": lambda n, more: argon2(n // 1024 // 16 + more, 16),
    "Argon2's lanes": lambda n, more: argon2(lanes=n + more),
    "Argon2's lanes times passes": lambda n, more: argon2(memory=8, passes=n + more),
    "The memory of scrypt or yescrypt": lambda n, more: scrypt(n=n // 128 // 64, r=64 + more),
    "That memory times `p`, and in yescrypt also times (`t` + 1)": (
        lambda n, more: scrypt(n=n // 1024 // 64, p=64 + more)
    ),
    "`r` times `p` in scrypt or yescrypt": lambda n, more: scrypt(r=1, p=n + more),
}


@covers(*AT_COST)
def test_hash_cost(thing, limit, queried):
    assert hashes.is_usable(AT_COST[thing](limit, 0), "auto")
    refused(lambda: queried(stored=AT_COST[thing](limit, 1)), "would cost too much")


@covers("The part of a new password that is rated for strength")
def test_rated_part(limit, monkeypatch):
    rated = []
    monkeypatch.setattr("zxcvbn.zxcvbn", lambda text: rated.append(text) or {"guesses_log10": 99})
    PasswordPolicy().check("x" * (limit + 1), loginmod.Identity("john"))
    assert rated == ["x" * limit]


@covers("Wrong current passwords in password changes, for one user")
def test_wrong_current_passwords(limits, manage, clock):
    most, window, seconds = limits
    checks = [{"check": "brute-force", "options": {"max_failures": 1000}}]
    manager = manage(directories=LOCAL, checks=checks)
    manager.security.users().add("john", "secret")

    def guess():
        return outcome(manager.security.passwords().change, manager.login(typed()), "wrong", NEW)

    in_a_row(guess, most, window, seconds, clock)


@covers("The password policy's `min_length`")
def test_min_length(limits, stack):
    def attempt(length):
        stack("password", password_policy={"min_length": length})

    least, most = limits
    boundary(attempt, most, f"<= {most}")
    attempt(least)
    refused(lambda: attempt(least - 1), f">= {least}")


@covers("New passwords that a `callback_handler` may offer in one login")
def test_offered_passwords(limit, manage):
    def attempt(tries):
        manager = manage(CHANGING, directories={"a": {"type": "tests.passwords:Ageing"}})
        # Each password is typed twice.
        answers = iter(["short"] * 2 * (tries - 1) + [NEW] * 2)
        manager.login(typed(), callback_handler=lambda field: next(answers) if field.secret else "")

    boundary(attempt, limit, "at least")
