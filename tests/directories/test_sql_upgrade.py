"""`update_password_query` must never cost a user their password."""

import pytest
import yaml

import loginmod
from loginmod import DirectoryUnavailableError
from tests.servers.sql import execute
from tests.support import cheap_hash, login

pytestmark = pytest.mark.usefixtures("real_costs")

OLD = cheap_hash("secret")
SELECT = "SELECT login, pw FROM accounts WHERE mail = :username"
UPDATE = "UPDATE accounts SET pw = :new_hash WHERE login = :user_id AND pw = :old_hash"
CUT = UPDATE.replace(":new_hash", "substr(:new_hash, 1, 60)")


@pytest.fixture
def sql(stack):
    def sql(url, update=UPDATE, **options):
        options |= {
            "password_query": SELECT,
            "update_password_query": update,
        }
        return stack("password", directories={"db": {"type": "sql", "url": url, **options}})

    return sql


def create(url, column="VARCHAR(200)", engine=""):
    execute(
        url,
        f"CREATE TABLE accounts (login VARCHAR(9), mail VARCHAR(9), pw {column}) {engine}",
        f"INSERT INTO accounts VALUES ('u1', 'john', '{OLD}')",
    )


def stored(url):
    return execute(url, "SELECT pw FROM accounts")[0][0].strip()


@pytest.mark.parametrize("engine", ["InnoDB", "MyISAM"])
@pytest.mark.parametrize("update", [UPDATE, UPDATE.replace("UPDATE", "UPDATE IGNORE")])
def test_a_short_column_on_a_lax_server_keeps_the_old_hash(sql, mariadb, caplog, engine, update):
    url = mariadb.new_database() + "?sql_mode=NO_ENGINE_SUBSTITUTION"
    create(url, "CHAR(60)", f"ENGINE={engine}")
    security = sql(url, update)
    assert login(security)
    assert stored(url) == OLD
    assert "was not upgraded" in caplog.text
    assert "argon2" not in caplog.text
    assert login(security)


def test_the_connection_keeps_its_sql_mode(stack, mariadb):
    url = mariadb.new_database() + "?sql_mode=NO_ENGINE_SUBSTITUTION"
    create(url, "CHAR(60)")
    options = {
        "password_query": SELECT,
        "user_query": "SELECT @@sql_mode FROM accounts WHERE mail = :username",
        "update_password_query": UPDATE,
    }
    security = stack("password", directories={"db": {"type": "sql", "url": url, **options}})
    login(security)
    assert security.directory("db").lookup("john").user_id == "NO_ENGINE_SUBSTITUTION"


def test_a_hash_that_reads_back_wrong_is_rolled_back(sql, database_url, caplog):
    create(database_url)
    assert login(sql(database_url, CUT))
    assert stored(database_url) == OLD
    assert "at least 97 characters" in caplog.text


def test_a_write_that_counts_no_rows_is_read_back_too(sql, tmp_path, caplog):
    create(url := f"sqlite:///{tmp_path}/a.db")
    execute(
        url,
        "ALTER TABLE accounts RENAME TO hidden",
        "CREATE VIEW accounts AS SELECT * FROM hidden",
        "CREATE TRIGGER cut INSTEAD OF UPDATE ON accounts"
        " BEGIN UPDATE hidden SET pw = substr(new.pw, 1, 60); END",
    )
    assert login(sql(url))
    assert stored(url) == OLD
    assert "was not upgraded" in caplog.text


def test_a_password_that_was_changed_meanwhile_is_kept(sql, database_url, caplog):
    create(database_url)
    details = {
        "user_id": "u1",
        "username": "john",
        "password": "old",
        "old_hash": cheap_hash("old"),
    }
    sql(database_url).directory("db").write_deferred(details)
    assert stored(database_url) == OLD
    assert "was not upgraded" not in caplog.text


def test_a_hash_that_cannot_be_put_back_is_reported(sql, mariadb, caplog):
    create(url := mariadb.new_database(), engine="ENGINE=MyISAM")
    login(sql(url, UPDATE.replace(":new_hash", "reverse(:new_hash)")))
    assert "needs a new password" in caplog.text


def test_the_query_may_add_a_prefix(sql, mariadb):
    create(url := mariadb.new_database())
    security = sql(url, UPDATE.replace(":new_hash", "concat('argon2', :new_hash)"))
    login(security)
    assert stored(url).startswith("argon2$argon2id$")
    assert login(security)


def test_a_syntax_error_quotes_no_hash(sql, database_url, caplog):
    create(database_url)
    login(sql(database_url, UPDATE.replace("WHERE", "WHRE")))
    assert "syntax" in caplog.text
    assert OLD[:12] not in caplog.text


@pytest.mark.parametrize("password", ["db-hunter2", "o'hunter2", "\\hunter2"])
def test_a_syntax_error_quotes_no_plain_password(sql, mariadb, caplog, password):
    create(url := mariadb.new_database())
    execute(url, ("UPDATE accounts SET pw = :pw", {"pw": password}))
    login(sql(url, UPDATE.replace("WHERE", "WHRE"), password_format="plain"), password=password)
    assert "syntax" in caplog.text
    assert "hunter2" not in caplog.text


def probe(security):
    for attempt in security.directory("db").probes().values():
        attempt()


class TestProbe:
    def test_check_connect_tries_the_query(self, database_url, tmp_path):
        def connect(update):
            options = {"password_query": SELECT, "update_password_query": update}
            configuration = {
                "directories": {"db": {"type": "sql", "url": database_url, **options}},
                "domains": {"main": {"modules": ["password"]}},
            }
            (tmp_path / "security.yaml").write_text(yaml.safe_dump(configuration))
            return loginmod.check(tmp_path / "security.yaml", connect=True).connections[0]

        create(database_url)
        assert connect(UPDATE).failed_step is None
        broken = connect(UPDATE.replace("SET pw", "SET password"))
        assert (broken.failed_step, "update_password_query" in broken.reason) == ("query", True)
        assert stored(database_url) == OLD

    @pytest.mark.parametrize("word", ["accounts", "SET pw", "WHERE"])
    def test_a_broken_query_is_named_unless_it_is_never_run(self, sql, database_url, word):
        create(database_url)
        broken = UPDATE.replace(word, f"{word}x")
        for upgrades in (True, False):
            with pytest.raises(DirectoryUnavailableError, match="update_password_query"):
                probe(sql(database_url, broken, upgrade_hashes=upgrades))
        probe(sql(database_url, broken, read_only=True))

    @pytest.mark.parametrize("update", [UPDATE, f"{UPDATE} OR mail LIKE 'j%'"])
    def test_nothing_changes(self, sql, database_url, update):
        create(database_url, engine="ENGINE=MyISAM" if "mysql:" in database_url else "")
        probe(sql(database_url, update))
        assert stored(database_url) == OLD

    @pytest.mark.parametrize("kind", ["postgresql", "mariadb"])
    def test_a_missing_privilege_is_found(self, sql, request, kind):
        create(url := request.getfixturevalue(kind).new_database())
        name = "reader_" + url.rpartition("/")[2]
        if kind == "mariadb":
            execute(
                url, f"GRANT SELECT ON accounts TO {name}@'127.0.0.1' IDENTIFIED BY 'db-secret'"
            )
        else:
            execute(url, f"CREATE USER {name}", f"GRANT SELECT ON accounts TO {name}")
        with pytest.raises(DirectoryUnavailableError, match=r"update_password_query.*denied"):
            probe(sql(url.replace("admin", name)))
