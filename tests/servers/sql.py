import getpass
import itertools
import signal

import sqlalchemy as sa

from tests.servers.process import Server, program

_numbers = itertools.count()


def execute(url, *statements):
    """Run statements as an outsider to the product; returns the last one's rows."""
    url = url.replace("postgresql:", "postgresql+psycopg:").replace("mysql:", "mysql+pymysql:")
    engine = sa.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
    with engine.connect() as connection:
        for statement in statements:
            sql, *values = [statement] if isinstance(statement, str) else statement
            result = connection.execute(sa.text(sql), *values)
        return result.all() if result.returns_rows else None


class SqlServer(Server):
    def ready(self):
        try:
            return execute(self.url(self.admin_database), "SELECT 1")
        except sa.exc.DBAPIError:
            return False

    def new_database(self):
        name = f"test{next(_numbers)}"
        execute(self.url(self.admin_database), f"CREATE DATABASE {name}")
        return self.url(name)


class PostgreSQL(SqlServer):
    user = "nobody"
    admin_database = "postgres"
    stop_signal = signal.SIGINT

    def prepare(self):
        initdb = program("initdb", "postgresql")
        self.run(
            initdb, "-D", "data", "-U", "admin", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"
        )

    def command(self):
        postgres = program("postgres", "postgresql")
        return [postgres, "-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", "", "-F"]

    def url(self, database):
        return f"postgresql://admin:db-secret@127.0.0.1:{self.port}/{database}"


class MariaDB(SqlServer):
    admin_database = "mysql"

    def _common(self):
        return ["--no-defaults", f"--datadir={self.folder}/data", f"--user={getpass.getuser()}"]

    def prepare(self):
        self.run(program("mariadb-install-db", "mariadb-server"), *self._common(), "--skip-test-db")
        (self.folder / "init.sql").write_text(
            "GRANT ALL ON *.* TO 'admin'@'127.0.0.1' IDENTIFIED BY 'db-secret';\n"
        )

    def command(self):
        return [
            program("mariadbd", "mariadb-server"),
            *self._common(),
            "--bind-address=127.0.0.1",
            f"--port={self.port}",
            f"--socket={self.folder}/socket",
            f"--init-file={self.folder}/init.sql",
            "--skip-name-resolve",
            "--character-set-server=utf8mb4",
            "--innodb-flush-log-at-trx-commit=0",
        ]

    def url(self, database):
        return f"mysql://admin:db-secret@127.0.0.1:{self.port}/{database}"
