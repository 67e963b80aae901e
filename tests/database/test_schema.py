"""The version 1 samples, migrated on each kind of database."""

import contextlib
import itertools
import json
import re
import sqlite3

import pytest
import sqlalchemy as sa

import loginmod
from tests.servers.sql import execute
from tests.support import DATA, code, groups, in_parallel, outcome, typed

SECRET = json.loads((DATA / "state-v1.json").read_text())["secrets"]["totp"]


def write_version_1(url):
    """Copy the samples' tables and rows, with the column types that version 1 used there."""
    with contextlib.closing(sqlite3.connect(":memory:")) as sample:
        sample.executescript((DATA / "users-v1.sql").read_text())
        state = (DATA / "state-v1.sql").read_text()
        sample.execute(re.search(r"(?s)CREATE TABLE loginmod_totp.*?;", state)[0])
        sample.execute(re.search(r'INSERT INTO "loginmod_totp".*', state)[0])
        sample.execute("INSERT INTO loginmod_versions VALUES ('totp', 1)")
        numbered = {
            "sqlite": "INTEGER PRIMARY KEY AUTOINCREMENT",
            "mysql": "INTEGER PRIMARY KEY AUTO_INCREMENT",
        }
        row_id = numbered.get(url.partition(":")[0], "SERIAL PRIMARY KEY")
        for table in ("users", "memberships", "totp", "versions"):
            name = f"loginmod_{table}"
            (ddl,) = sample.execute(
                "SELECT sql FROM sqlite_master WHERE name = ?", [name]
            ).fetchone()
            ddl = ddl.replace("INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT", row_id)
            execute(url, ddl.replace("DOUBLE", "DOUBLE PRECISION"))
            cursor = sample.execute(f"SELECT * FROM {name}")
            columns = [column[0] for column in cursor.description]
            for values in cursor.fetchall():
                row = {
                    k: bool(v) if k == "enabled" else v
                    for k, v in zip(columns, values, strict=True)
                    if k != "id"
                }
                places = ", ".join(f":{column}" for column in row)
                execute(url, (f"INSERT INTO {name} ({', '.join(row)}) VALUES ({places})", row))


@pytest.fixture
def node(manage, database_url):
    write_version_1(database_url)

    def node(**options):
        totp = {"module": "totp", "options": {"allow_unenrolled": True}}
        directories = {"local": {"type": "sql", "url": database_url, **options}}
        return manage("trusted", *[totp] * (not options), directories=directories)

    return node


def john(manager):
    return manager.login(loginmod.TrustedCredentials("john")).identity


def versions(url):
    return sorted(execute(url, "SELECT part, version FROM loginmod_versions"))


def test_everything_opens_and_is_bound_at_first_use(node, database_url):
    manager = node()
    users, first = manager.security.users(), john(manager)
    assert groups(first) == ["manager:/partners", "member:/platform/users"]
    assert [(user.user_id, user.enabled) for user in users] == [("john", True), ("mary", False)]
    assert manager.security.directory("local").authenticate("john", "secret").user_id == "john"
    assert versions(database_url) == [("totp", 3), ("users", 3)]

    users.add("zoe", None)
    zoe = loginmod.TrustedCredentials("zoe")
    assert outcome(manager.login, zoe, callback_handler=lambda _: code(SECRET)) == "ok"
    assert outcome(manager.login, zoe) == "CodeRequiredError"
    execute(database_url, "DELETE FROM loginmod_memberships", "DELETE FROM loginmod_users")
    for name in ("john", "zoe"):
        users.add(name, None)
    assert john(manager).stable_id not in (None, first.stable_id)
    assert outcome(manager.login, zoe) == "ok"


def test_nodes_that_start_together_agree(node, database_url):
    found = in_parallel(john, [node() for _ in range(6)])
    assert len({identity.stable_id for identity in found}) == 1
    assert versions(database_url) == [("totp", 3), ("users", 3)]


class Killed(BaseException):
    pass


def test_a_node_that_is_killed_after_any_write_is_finished_by_the_next(node, database_url):
    def die(connection, cursor, statement, *more):
        if statement.lstrip().startswith(("ALTER", "CREATE", "UPDATE")):
            raise Killed

    sa.event.listen(sa.engine.Engine, "after_cursor_execute", die)
    try:
        for deaths in itertools.count():
            assert deaths < 20
            with contextlib.suppress(Killed):
                assert john(node()).roles == {"partners", "users"}
                break
    finally:
        sa.event.remove(sa.engine.Engine, "after_cursor_execute", die)
    # Six columns, two indexes and two version numbers.
    assert deaths == 10
    assert versions(database_url) == [("totp", 3), ("users", 3)]


def test_a_read_only_node_migrates_nothing_and_sees_the_same_ids(node, database_url):
    reader = node(read_only=True)
    before = john(reader)
    assert versions(database_url) == [("totp", 1), ("users", 1)]
    writer = node()
    assert john(writer).stable_id == before.stable_id
    writer.security.users().add("zoe", "secret")
    ids = {each.security.directory("local").lookup("zoe").stable_id for each in (reader, writer)}
    assert len(ids) == 1


def test_a_read_only_node_creates_no_tables(manage, database_url):
    execute(database_url, "CREATE TABLE other (a INT)")
    manager = manage(directories={"d": {"type": "sql", "url": database_url, "read_only": True}})
    with pytest.raises(loginmod.DirectoryUnavailableError, match="read-only, and has no users"):
        manager.login(typed())
    with pytest.raises(sa.exc.DBAPIError):
        versions(database_url)
