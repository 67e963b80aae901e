"""Tables that loginmod owns: versioned, and created or migrated on first use."""

import time
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from loginmod.database.database import Database
from loginmod.model.errors import ConfigError

_CREATE_TRIES = 8
#: The statements for loginmod's own tables are not valid on these.
_UNSUPPORTED = {"mssql": "SQL Server", "oracle": "Oracle"}
#: SQLAlchemy 1.4 has no `Double`. Every database stores a float of 53 bits in the same way.
DOUBLE: Any = sa.Double if hasattr(sa, "Double") else sa.Float(53)

_versions = sa.Table(
    "loginmod_versions",
    sa.MetaData(),
    sa.Column("part", sa.String(32), primary_key=True),
    sa.Column("version", sa.Integer, nullable=False),
)
_VERSION = sa.select(_versions.c.version).where(_versions.c.part == sa.bindparam("part"))


def exact_text(length: int | None = None) -> sa.types.TypeEngine[str]:
    """Return a text type that compares exactly. By default, MySQL treats `é` and `E` as `e`."""
    binary: Any = {"charset": "utf8mb4", "collation": "utf8mb4_bin"}
    plain = sa.Text() if length is None else sa.String(length)
    exact = mysql.MEDIUMTEXT(**binary) if length is None else mysql.VARCHAR(length, **binary)
    return plain.with_variant(exact, "mysql").with_variant(exact, "mariadb")


class Schema:
    """The tables that one part of loginmod, such as "users", keeps in one database."""

    def __init__(
        self,
        database: Database,
        part: str,
        version: int,
        tables: sa.MetaData,
        *,
        busy: bool = False,
        read_only: bool = False,
    ) -> None:
        """Set `busy` for tables that are written often: SQLite readers then do not wait (WAL).

        With `read_only`, tables are neither created nor migrated.
        """
        if product := _UNSUPPORTED.get(database.dialect):
            raise ConfigError(
                f"loginmod cannot keep its {part} tables in {product}; give a url of SQLite, "
                f"PostgreSQL, MySQL or MariaDB. {product} can only serve a directory's own queries."
            )
        self._busy, self._read_only = busy, read_only
        self._database, self._part, self._version, self._tables = database, part, version, tables
        self._found = 0

    def ready(self) -> Database:
        """Return the database. On first use, create or migrate the tables."""
        self.version()
        return self._database

    def exists(self) -> bool:
        """True if the tables have been created. The database must have some part's tables."""
        return bool(self._found or self._database.query(_VERSION, {"part": self._part}).rows)

    def version(self) -> int:
        """Return the tables' version. It is older than this release's only with `read_only`."""
        # An older version is read again each time, since another process may migrate the tables.
        if self._found != self._version:
            found = self._database.run(self._read if self._read_only else self._prepare)
            if found is None:
                raise self._database.outage(f"it is read-only, and has no {self._part} tables")
            if found > self._version:
                raise self._database.outage(
                    f"its {self._part} tables are version {found}, and this release reads "
                    f"version {self._version}; upgrade loginmod"
                )
            self._found = found
        return self._found

    def _read(self, connection: sa.engine.Connection) -> int | None:
        if not sa.inspect(connection).has_table(_versions.name):
            return None
        found: int | None = connection.scalar(_VERSION, {"part": self._part})
        return found

    def _prepare(self, connection: sa.engine.Connection) -> int:
        for attempt in range(1, _CREATE_TRIES):
            try:
                return self._find_or_create(connection)
            except sa.exc.DBAPIError as error:
                if error.connection_invalidated:
                    raise
                # Another thread or process may be creating or migrating the same tables.
                time.sleep(0.02 * attempt)
        return self._find_or_create(connection)

    def _find_or_create(self, connection: sa.engine.Connection) -> int:
        if self._busy and self._database.dialect == "sqlite":
            # Each write copies several whole pages, so small ones are faster. This has no effect
            # on a file that exists already.
            connection.exec_driver_sql("PRAGMA page_size = 2048")
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        found = self._read(connection)
        if found is not None and found >= self._version:
            return found
        # Each step is skipped if it has been done, and the version is recorded last. So if a
        # process is killed part-way, or another works alongside it, the next try finishes the job.
        _versions.create(connection, checkfirst=True)
        self._tables.create_all(connection)
        for table in self._tables.tables.values():
            _add_missing_columns(connection, table)
            for index in table.indexes:
                index.create(connection, checkfirst=True)
        if found is None:
            connection.execute(_versions.insert().values(part=self._part, version=self._version))
        else:
            older = _versions.c.part == self._part, _versions.c.version < self._version
            connection.execute(_versions.update().where(*older).values(version=self._version))
        return self._version


def _add_missing_columns(connection: sa.engine.Connection, table: sa.Table) -> None:
    """Migrate a table. A later version may only add tables, indexes and columns that allow NULL."""
    present = {column["name"] for column in sa.inspect(connection).get_columns(table.name)}
    for column in table.columns:
        if column.name not in present:
            definition = sa.schema.CreateColumn(column).compile(dialect=connection.dialect)
            connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {definition}")
