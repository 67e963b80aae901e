"""A node is killed at every statement while it creates its tables, or migrates those of 0.1.0."""

import pytest
import sqlalchemy as sa
import yaml

import loginmod
from tests.drills.killing import at_every_write
from tests.drills.releases import OldNode, site
from tests.servers.sql import connect, execute
from tests.support import code, groups, outcome, typed

#: Every column of version 1.
QUERIES = (
    "SELECT id, name, folded_name, password_hash, enabled FROM loginmod_users ORDER BY id",
    "SELECT user_id, group_path, type FROM loginmod_memberships ORDER BY 1, 2",
    "SELECT user_key, user_id, secret, last_step, guesses, last_guess FROM loginmod_totp",
)


@pytest.fixture(scope="module")
def old():
    with OldNode("0.1.0") as node:
        yield node


@pytest.fixture(params=["SQLite", "PostgreSQL", "MariaDB"])
def databases(request, tmp_path):
    """Gives the database's name, and a function from a label to the URL of an empty database."""
    if request.param == "SQLite":
        return request.param, lambda label: f"sqlite:///{tmp_path}/{label}.db"
    server = request.getfixturevalue(request.param.lower())
    return request.param, lambda _: server.new_database()


def first_use(victim):
    use_the_tables(victim.security)


def use_the_tables(security):
    security.directory("local").lookup("john")
    security._domain("main").entries[2].options.enrolments.find(loginmod.Identity("john"))
    security.store.get("any", "key")


def shape(url):
    """The tables' columns and indexes, and their versions."""
    with connect(url) as connection:
        inspector = sa.inspect(connection)
        tables = {
            table: (
                sorted((each["name"], str(each["type"])) for each in inspector.get_columns(table)),
                sorted(each["name"] for each in inspector.get_indexes(table)),
            )
            for table in inspector.get_table_names()
        }
    return tables, sorted(execute(url, "SELECT part, version FROM loginmod_versions"))


@pytest.fixture
def finished_shape(databases, load):
    url = databases[1]("untouched")
    with load(site(url, {"url": url})) as security:
        use_the_tables(security)
    return shape(url)


def test_a_migration(old, databases, finished_shape, tmp_path):
    name, new_database = databases

    def trial(kill):
        url = new_database(kill.number)
        config, file = site(url, {"url": url}), tmp_path / "victim.yaml"
        file.write_text(yaml.safe_dump(config))
        old.load(config)
        secret = old.add_user("john", "manager:/partners", "staff", enrol=True)
        old.add_user("mary")
        old.manage("set_enabled", "mary", False)
        rows, first_shape = [execute(url, query) for query in QUERIES], shape(url)

        kill.run(file, first_use)
        left = shape(url)
        with loginmod.load(file) as security:
            use_the_tables(security)
            assert shape(url) == finished_shape
            assert [execute(url, query) for query in QUERIES] == rows
            login = loginmod.AuthenticationManager(security, "main").login
            assert outcome(login, typed("john")) == "CodeRequiredError"
            assert outcome(login, typed("mary")) == "AccountDisabledError"
            john = login(typed("john", code=code(secret))).identity
            assert groups(john) == ["manager:/partners", "member:/staff"]
        if left == first_shape:
            return "not begun"
        return "finished" if left == finished_shape else "finished by the next node"

    outcomes = at_every_write(f"{name}, migration", trial)
    assert outcomes == {"not begun", "finished", "finished by the next node"}


def test_the_first_start(databases, finished_shape, tmp_path):
    name, new_database = databases

    def trial(kill):
        url, file = new_database(kill.number), tmp_path / "victim.yaml"
        file.write_text(yaml.safe_dump(site(url, {"url": url})))
        kill.run(file, first_use)
        with loginmod.load(file) as security:
            use_the_tables(security)
        assert shape(url) == finished_shape
        return "complete after the next start"

    at_every_write(f"{name}, new tables", trial)
