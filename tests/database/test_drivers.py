"""Drivers other than the three that loginmod chooses itself."""

import socket
import subprocess
import sys
import threading

import pytest

from loginmod import ConfigError, DirectoryUnavailableError
from loginmod.database import waiting
from tests.servers.process import wait_for
from tests.servers.sql import connect, execute
from tests.support import cheap_hash, in_parallel

SELECT = "SELECT login, pw FROM accounts WHERE login = :username"
UPDATE = "UPDATE accounts SET pw = :new_hash WHERE login = :user_id AND pw = :old_hash"
OTHERS = {"SQL Server": "mssql+pymssql", "Oracle": "oracle+oracledb"}


@pytest.fixture
def directory(stack):
    def directory(url, **options):
        options |= {"password_query": SELECT, "update_password_query": UPDATE}
        directories = {"db": {"type": "sql", "url": url, **options}}
        return stack("password", directories=directories).directory("db")

    return directory


@pytest.mark.parametrize("driver", OTHERS.values())
def test_a_server_that_never_answers_is_an_outage(directory, tmp_path, driver):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        directory(f"{driver}://app:db-secret@127.0.0.1:{silent.getsockname()[1]}/app", timeout=0.2)
        # In a process of its own, which must end although its query has not.
        command = sys.executable, "-m", "loginmod", "login", "john", "--password-stdin"
        done = subprocess.run(
            command, input="secret", cwd=tmp_path, capture_output=True, text=True, timeout=50
        )
    assert (done.returncode, "no answer within 0.2 s" in done.stdout + done.stderr) == (3, True)


@pytest.mark.parametrize("driver", ["psycopg2", "pg8000"])
def test_a_query_that_hangs_does_not_hold_up_later_ones(directory, postgresql, driver):
    execute(
        url := postgresql.new_database(),
        "CREATE TABLE accounts (login TEXT, pw TEXT)",
        f"INSERT INTO accounts VALUES ('john', '{cheap_hash('old')}')",
    )
    users = directory(
        url.replace("postgresql", f"postgresql+{driver}"),
        timeout=1,
        pool_size=1,
        upgrade_hashes=False,
    )
    with connect(url) as other:
        other.exec_driver_sql("BEGIN; SELECT * FROM accounts FOR UPDATE")
        with pytest.raises(DirectoryUnavailableError, match="no answer within 1 s"):
            users.change_password("john", "old", "new")
        assert users.authenticate("john", "old")
        other.exec_driver_sql("ROLLBACK")
    wait_for(lambda: connections(url) == 1, "the abandoned connection to be closed")
    # The change that was reported as failed has not been made after all.
    users.change_password("john", "old", "newer")
    assert users.authenticate("john", "newer")


def connections(url):
    others = "datname = current_database() AND pid <> pg_backend_pid()"
    return execute(url, f"SELECT count(*) FROM pg_stat_activity WHERE {others}")[0][0]


def test_a_time_out_closes_the_idle_connections(stack, postgresql):
    url = postgresql.new_database()
    query = "SELECT :username FROM pg_sleep(CAST(:username AS FLOAT))"
    options = {"url": url.replace("postgresql", "postgresql+psycopg2"), "user_query": query}
    security = stack("password", directories={"db": {"type": "sql", "timeout": 1, **options}})
    in_parallel(security.directory("db").lookup, ["0.2"] * 3)
    with pytest.raises(DirectoryUnavailableError):
        security.directory("db").lookup("100")
    assert wait_for(lambda: connections(url) == 1, "only the hung connection to be left")


def test_hung_calls_are_limited_until_they_end_or_are_forgotten(monkeypatch):
    answer = threading.Event()
    thread_timeout = waiting.ThreadTimeout(0.01, 2, lambda: None)
    for expected in ("no answer", "no answer", "2 earlier queries"):
        with pytest.raises(TimeoutError, match=expected):
            thread_timeout.call(answer.wait)
    with monkeypatch.context() as patch:
        patch.setattr(waiting, "FORGET_AFTER", 0)
        for _ in range(3):
            with pytest.raises(TimeoutError, match="no answer"):
                thread_timeout.call(answer.wait)
    answer.set()

    def works():
        try:
            return thread_timeout.call(answer.wait)
        except TimeoutError:
            return False

    assert wait_for(works, "the calls to end")


@pytest.mark.parametrize(("product", "driver"), OTHERS.items())
@pytest.mark.parametrize("part", ["users", "store", "totp", "api-token", "session-log"])
def test_loginmods_own_tables_are_refused_at_load(stack, product, driver, part):
    at = {"url": f"{driver}://app:db-secret@127.0.0.1:9/app"}
    modules = [{"module": part, "options": at}] if part in ("totp", "api-token") else []
    sections = {
        "users": {"directories": {"db": {"type": "sql", **at}}},
        "store": {"store": at},
        "session-log": {"domain": {"listeners": [{"listener": part, "options": at}]}},
    }
    with pytest.raises(ConfigError, match=f"cannot keep its .* tables in {product}") as refusal:
        stack("password", *modules, **sections.get(part, {}))
    assert refusal.value.line
    assert "db-secret" not in str(refusal.value)


def test_pg8000s_refusal_gives_the_reason_and_not_the_row(directory, postgresql):
    execute(
        url := postgresql.new_database(),
        "CREATE TABLE accounts (login TEXT, pw TEXT CHECK (pw NOT LIKE '$%'))",
        f"INSERT INTO accounts VALUES ('john', '{cheap_hash('old')}')",
    )
    users = directory(url.replace("postgresql", "postgresql+pg8000"))
    with pytest.raises(DirectoryUnavailableError, match="new row for relation") as refusal:
        users.change_password("john", "old", "new")
    assert "argon2" not in refusal.value.reason
