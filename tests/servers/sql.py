import contextlib
import getpass
import itertools
import select
import signal
import socket
import socketserver
import threading

import sqlalchemy as sa

from tests.servers.certificates import issue
from tests.servers.process import Server, program

_numbers = itertools.count()


def with_driver(url):
    driver = "psycopg2" if sa.__version__.startswith("1.") else "psycopg"
    return url.replace("postgresql:", f"postgresql+{driver}:").replace("mysql:", "mysql+pymysql:")


def connect(url):
    url = with_driver(url)
    return sa.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sa.pool.NullPool).connect()


def execute(url, *statements):
    """Run statements as an outsider to the product; returns the last one's rows."""
    with connect(url) as connection:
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

    def new_database(self, settings=""):
        name = f"test{next(_numbers)}"
        execute(self.url(self.admin_database), f"CREATE DATABASE {name} {settings}")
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
        # A server that starts deletes the temporary tables in its tmpdir, also another server's.
        folders = [f"--datadir={self.folder}/data", f"--tmpdir={self.folder}"]
        return ["--no-defaults", *folders, f"--user={getpass.getuser()}"]

    def prepare(self):
        self.run(program("mariadb-install-db", "mariadb-server"), *self._common(), "--skip-test-db")
        (self.folder / "init.sql").write_text(
            "GRANT ALL ON *.* TO 'admin'@'127.0.0.1' IDENTIFIED BY 'db-secret' WITH GRANT OPTION;\n"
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


class MariaDBWithTls(MariaDB):
    """Its certificate names 127.0.0.1, and not localhost."""

    def command(self):
        self.ca, certificate, key = issue(self.folder, "127.0.0.1")
        return [*super().command(), f"--ssl-cert={certificate}", f"--ssl-key={key}"]


class PgBouncer(SqlServer):
    """In transaction mode, with two server connections for each database."""

    user = "nobody"
    admin_database = "postgres"
    url = PostgreSQL.url

    def __init__(self, postgresql):
        super().__init__()
        self.postgresql = postgresql

    def prepare(self):
        (self.folder / "users.txt").write_text('"admin" ""\n')
        lines = [
            "[databases]",
            f"* = host=127.0.0.1 port={self.postgresql.port}",
            "[pgbouncer]",
            "listen_addr = 127.0.0.1",
            f"listen_port = {self.port}",
            "unix_socket_dir =",
            "auth_type = trust",
            "auth_file = users.txt",
            "pool_mode = transaction",
            "default_pool_size = 2",
        ]
        (self.folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")

    def command(self):
        return [program("pgbouncer", "pgbouncer"), "pgbouncer.ini"]


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        address = "127.0.0.1", self.server.target.port
        with contextlib.suppress(OSError), socket.create_connection(address) as server:
            other = {server: self.request, self.request: server}
            while True:
                for source in select.select(list(other), [], [])[0]:
                    if not (data := source.recv(65536)):
                        return
                    other[source].sendall(data)


@contextlib.contextmanager
def one_name(target):
    """An address that leads to `.target`. As with DNS, a change affects only new connections."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Relay) as name:
        name.daemon_threads, name.target, name.port = True, target, name.server_address[1]
        threading.Thread(target=name.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield name
        finally:
            name.shutdown()
