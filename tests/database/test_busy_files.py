"""Writers that are slow, as on a busy machine, and together take longer than the time-out."""

import contextlib
import sqlite3
import threading
import time

import pytest
import sqlalchemy as sa

from loginmod.database.database import Database
from loginmod.database.url import DatabaseUrl
from tests.passwords import LOCAL
from tests.support import code, enrol, in_parallel, outcome, typed

TIMEOUT = 0.5
INSERT = sa.text("INSERT INTO t VALUES (1)")


@pytest.fixture
def database(tmp_path):
    url = DatabaseUrl(sa.make_url(f"sqlite:///{tmp_path}/a.db"))
    with contextlib.closing(Database(url, "it", timeout=TIMEOUT)) as database:
        database.write(sa.text("CREATE TABLE t (n)"))
        yield database


def test_every_thread_gets_its_turn(database):
    def slowly(connection):
        connection.execute(INSERT)
        time.sleep(TIMEOUT / 10)

    assert in_parallel(lambda _: database.transaction(slowly), range(16)) == [None] * 16


@pytest.mark.parametrize(("makes_progress", "expected"), [(True, "ok"), (False, "locked")])
def test_another_process_is_waited_for_while_it_gets_on(
    database, tmp_path, makes_progress, expected
):
    def hold():
        with contextlib.closing(sqlite3.connect(tmp_path / "a.db", isolation_level=None)) as other:
            # This mode keeps the lock from one write to the next.
            other.execute("PRAGMA locking_mode = EXCLUSIVE")
            other.execute("INSERT INTO t VALUES (2)")
            time.sleep(0.05)
            holding.set()
            ends = time.monotonic() + (1.5 * TIMEOUT if makes_progress else 60)
            while time.monotonic() < ends and not done.wait(0.02):
                if makes_progress:
                    other.execute("INSERT INTO t VALUES (2)")

    holding, done, thread = threading.Event(), threading.Event(), threading.Thread(target=hold)
    thread.start()
    holding.wait()
    (result,) = in_parallel(database.write, [INSERT])
    done.set()
    thread.join()
    assert expected in ("ok" if result == 1 else result.reason)


def test_parallel_code_logins(manage):
    manager, names = manage("password", "totp", directories=LOCAL), range(30)
    security = manager.security
    for n in names:
        security.users().add(f"user{n}", "secret")
    secrets = [enrol(security, security.directory("local").lookup(f"user{n}")) for n in names]

    def log_in(n):
        return outcome(manager.login, typed(f"user{n}", code=code(secrets[n])))

    assert in_parallel(log_in, names) == ["ok"] * len(names)
