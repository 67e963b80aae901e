import contextlib
import os
import sqlite3

import pytest

import loginmod
from loginmod import BadCredentialsError, DirectoryUnavailableError, Membership
from tests.servers.sql import execute
from tests.support import DATA, cheap_hash, groups, in_parallel, login, refusal

QUERIES = {
    "password_query": "SELECT login, pw FROM accounts WHERE lower(login) = lower(:username)",
    "groups_query": "SELECT role, kind FROM roles WHERE login = :user_id",
}


@pytest.fixture
def sql(stack):
    def sql(url, *modules, **options):
        return stack(
            "password", *modules, directories={"db": {"type": "sql", "url": url, **options}}
        )

    return sql


def add(security, name="john", *paths):
    users = security.directory("db").users
    users.add(name, None, map(Membership.parse, paths))
    users.replace_hash(name, "", cheap_hash("secret"))
    return users


class TestOwnSchema:
    def test_a_users_life(self, sql, database_url):
        security = sql(database_url)
        users = security.directory("db").users
        users.add("john", "secret", [Membership.parse("manager:/a")])
        both = Membership.parse("/a"), Membership.parse("manager:/a")
        assert users.grant("JOHN", *both, Membership.parse("/A")) == 2
        assert groups(login(security)) == ["manager:/a", "member:/A", "member:/a"]
        assert users.revoke("john", *both) == 2
        users = security.users()
        users.set_password("john", "new")
        for _ in range(2):
            users.set_enabled("john", False)
        with pytest.raises(loginmod.AccountDisabledError):
            login(security, password="new")
        users.remove("john")
        add(security)
        assert groups(security.directory("db").lookup("john")) == []
        with pytest.raises(LookupError):
            users.set_enabled("nobody", True)

    def test_spellings_of_a_name_are_one_user_and_other_names_are_not(self, sql, database_url):
        security = sql(database_url, upgrade_hashes=False)
        users = add(security, " Jose\u0301 ")
        for other in ("Jose", "😀", "😁"):
            add(security, other)
        for spelling in ("JOSÉ", "jose\u0301", "Ｊosé\u00a0"):
            assert login(security, spelling).user_id == "José"
        with pytest.raises(LookupError, match="already"):
            users.add("JOSÉ", None, [Membership.parse("/a")])
        for stranger in ("jos%", "' OR ''='", "josè"):
            with pytest.raises(BadCredentialsError):
                login(security, stranger)

    @pytest.mark.parametrize(
        ("name", "group"), [("a\nb", "/a"), ("a\u200b", "/a"), ("a", "/" + "g" * 512)]
    )
    def test_a_bad_user_is_not_half_added(self, sql, name, group):
        users = sql("sqlite://").directory("db").users
        with pytest.raises(ValueError, match=r"invisible|longer"):
            users.add(name, None, [Membership.parse(group)])
        assert users.all() == []

    def test_several_may_create_the_tables_at_once(self, sql, database_url):
        directories = [sql(database_url).directory("db") for _ in range(6)]
        assert in_parallel(lambda directory: directory.lookup("a"), directories) == [None] * 6

    def test_a_newer_schema_is_left_alone(self, sql, database_url):
        add(sql(database_url))
        execute(database_url, "UPDATE loginmod_versions SET version = 99")
        with pytest.raises(DirectoryUnavailableError, match=r"version 99.*upgrade loginmod"):
            login(sql(database_url))

    def test_a_version_1_database_opens(self, sql, tmp_path):
        with contextlib.closing(sqlite3.connect(tmp_path / "old.db")) as connection:
            connection.executescript((DATA / "users-v1.sql").read_text())
        security = sql("sqlite:///old.db")
        assert groups(login(security)) == ["manager:/partners", "member:/platform/users"]
        assert [account.enabled for account in security.directory("db").users.all()] == [
            True,
            False,
        ]

    def test_a_new_sqlite_file_is_private(self, sql, tmp_path):
        add(sql("sqlite:///users.db"))
        assert (tmp_path / "users.db").stat().st_mode & 0o077 == 0

    def test_a_hash_is_upgraded_only_once_the_login_has_succeeded(self, sql, database_url):
        vetoing = sql(database_url, "custom-membership", "tests.support:Veto")
        users = add(vetoing)
        before = users.get("john")
        with pytest.raises(loginmod.AccessDeniedError):
            login(vetoing)
        assert login(sql(database_url, "custom-membership", read_only=True)).roles == {"users"}
        assert users.get("john") == before
        security = sql(database_url)
        login(security)
        assert users.get("john").password_hash.startswith("$argon2id$")
        assert login(security)

    @pytest.mark.usefixtures("real_costs")
    def test_threads_get_their_own_answers(self, sql, database_url):
        security = sql(database_url, "custom-membership", upgrade_hashes=False, pool_size=3)
        for n in range(4):
            add(security, f"user{n}", f"/g{n}")
        results = in_parallel(
            lambda n: login(security, f"user{n % 4}", "secret" * (1 + n % 3)), range(24)
        )
        for n, result in enumerate(results):
            if n % 3:
                assert isinstance(result, BadCredentialsError)
            else:
                assert result.roles == {f"g{n % 4}", "users"}


class TestExistingTables:
    @pytest.fixture
    def url(self, database_url):
        accounts = [("John", 1), ("lonely", 1), ("twin", 1), ("Twin", 1), ("gone", 0)]
        execute(
            database_url,
            "CREATE TABLE accounts (login VARCHAR(40), pw CHAR(120), active INTEGER)",
            "CREATE TABLE roles (login VARCHAR(40), role VARCHAR(40), kind VARCHAR(40))",
            (
                "INSERT INTO accounts VALUES (:a, :b, :c)",
                [{"a": name, "b": cheap_hash("secret"), "c": active} for name, active in accounts],
            ),
            "INSERT INTO accounts VALUES ('empty', NULL, 1)",
            "INSERT INTO roles VALUES ('John', 'ops', NULL), ('John', '/a/b', 'manager'),"
            " ('John', 'platform/admins', ''), ('lonely', NULL, NULL), ('remote', 'ops', NULL)",
        )
        return database_url

    def test_users_and_groups_come_from_the_queries(self, sql, url):
        security = sql(url, **QUERIES)
        identity = login(security)
        assert identity.user_id == "John"
        assert groups(identity) == ["manager:/a/b", "member:/ops", "member:/platform%2Fadmins"]
        assert groups(login(security, "lonely")) == []
        assert security.directory("db").memberships("remote") == {Membership.parse("ops")}
        for name, reason in [
            ("twin", "more than one"),
            ("empty", "no password"),
            ("' OR 1=1 --", "no user"),
        ]:
            with pytest.raises(BadCredentialsError) as caught:
                login(security, name)
            assert reason in caught.value.reason

    def test_a_column_named_enabled_holds_the_accounts_state(self, sql, url):
        query = "SELECT login, active AS enabled FROM accounts WHERE login = :username"
        directory = sql(url, user_query=query).directory("db")
        assert (directory.lookup("John").user_id, directory.lookup("nobody")) == ("John", None)
        with pytest.raises(loginmod.AccountDisabledError):
            directory.memberships("gone")
        with pytest.raises(DirectoryUnavailableError, match="a column named enabled"):
            sql(url, user_query=query.replace(" AS enabled", "")).directory("db").lookup("gone")

    def test_groups_alone_vouch_for_nobody(self, sql, url):
        with pytest.raises(DirectoryUnavailableError, match="needs a user_query"):
            sql(url, groups_query=QUERIES["groups_query"]).directory("db").lookup("John")

    def test_hashes_are_upgraded_only_through_the_update_query(self, sql, url, caplog):
        def stored():
            return execute(url, "SELECT pw FROM accounts WHERE login = 'John'")[0][0]

        update = "UPDATE accounts SET pw = :new_hash WHERE login = :user_id AND pw = :old_hash"
        login(sql(url, **QUERIES))
        login(sql(url, **QUERIES, update_password_query=update.replace("accounts", "missing")))
        assert stored().startswith("{SHA}")
        assert "was not upgraded" in caplog.text
        assert "argon2" not in caplog.text
        login(sql(url, **QUERIES, update_password_query=update))
        assert stored().startswith("$argon2id$")

    def test_a_binary_column_holds_a_hash_too(self, sql, postgresql):
        query = f"SELECT CAST(:username AS text), CAST('{cheap_hash('secret')}' AS bytea)"
        assert login(sql(postgresql.new_database(), password_query=query))

    @pytest.mark.parametrize(
        ("where", "message"),
        [("1", "must use the parameter"), (":usrname", "did you mean"), ("':username'", "quotes")],
    )
    def test_a_query_that_ignores_the_user_is_refused_at_load(self, sql, where, message):
        with pytest.raises(loginmod.ConfigError, match=message):
            sql("sqlite://", password_query=f"SELECT a, b FROM c WHERE a = {where}")

    def test_a_missing_sqlite_file_is_not_created(self, sql, tmp_path):
        with pytest.raises(DirectoryUnavailableError, match="no such file"):
            login(sql("sqlite:///typo.db", **QUERIES))
        assert not (tmp_path / "typo.db").exists()


class TestOutages:
    @pytest.fixture(params=["postgresql", "mariadb"])
    def server(self, request):
        return request.getfixturevalue(request.param)

    @pytest.fixture
    def security(self, sql, server):
        security = sql(server.new_database(), upgrade_hashes=False, timeout=1)
        add(security)
        return security

    @pytest.mark.parametrize("fault", ["stopped", "frozen"])
    def test_an_outage_is_reported_as_one_and_ends_by_itself(self, server, security, fault):
        with getattr(server, fault)():
            for _ in range(2):
                with pytest.raises(DirectoryUnavailableError, match=str(server.port)) as caught:
                    login(security)
        assert "db-secret" not in f"{caught.value} {security.directory('db').options}"
        assert login(security)

    def test_a_dropped_connection_goes_unnoticed(self, server, security):
        for action in (
            login,
            lambda s: s.directory("db").users.grant("john", Membership.parse("a")),
        ):
            with server.stopped():
                pass
            assert action(security)

    @pytest.mark.filterwarnings("ignore:.*fork")
    def test_a_forked_child_leaves_the_parents_connection_alone(self, security):
        if (child := os.fork()) == 0:
            try:
                os._exit(0 if all(login(security) for _ in range(200)) else 1)
            finally:
                os._exit(1)
        assert all(security.directory("db").lookup("nobody") is None for _ in range(200))
        assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("stored", ["{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=", "hunter2"])
def test_swapped_columns_show_no_password(stack, stored):
    query = f"SELECT '{stored}', :username"
    directories = {"db": {"type": "sql", "url": "sqlite://", "password_query": query}}
    assert stored not in refusal(stack("password", directories=directories)).reason
