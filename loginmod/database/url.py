"""Database URLs in the configuration."""

from pathlib import Path
from typing import TYPE_CHECKING, Self

import attrs

from loginmod.formats.extras import require_extra
from loginmod.formats.node import Node

if TYPE_CHECKING:
    from sqlalchemy import URL

# For a URL that names no driver: ours, its import name, and the extra that installs it.
_DRIVERS = {
    "postgres": ("postgresql+psycopg", "psycopg", "postgresql"),
    "postgresql": ("postgresql+psycopg", "psycopg", "postgresql"),
    "mysql": ("mysql+pymysql", "pymysql", "mysql"),
    "mariadb": ("mysql+pymysql", "pymysql", "mysql"),
}


@attrs.frozen(repr=False)
class DatabaseUrl:
    """A checked SQLAlchemy URL whose driver is installed."""

    url: "URL"

    @classmethod
    def read(cls, node: Node, base: Path) -> Self:
        import sqlalchemy as sa

        try:
            url = sa.make_url(node.text().strip())
        except (sa.exc.ArgumentError, ValueError):
            raise node.error(
                "expected a URL such as sqlite:///users.db or postgresql://USER:PASSWORD@HOST/DB"
            ) from None
        if "@" in (url.host or ""):
            # The rest of the password would be taken for the host, and shown in errors.
            raise node.error("write an @ in the password as %40")
        url = url.set(drivername=url.drivername.lower())
        for scheme, (driver, module, extra) in _DRIVERS.items():
            if url.drivername in (scheme, driver):
                require_extra(extra, node, module)
                url = url.set(drivername=driver)
                break
        try:
            dialect = url.get_dialect()
            dialect.import_dbapi()
        except sa.exc.ArgumentError:
            raise node.error(f"unknown kind of database {url.drivername!r}") from None
        except ImportError as error:
            raise node.error(f"the database driver is not installed: {error}") from None
        if dialect.is_async:
            raise node.error("this driver is asynchronous; leave the driver out of the URL")
        checked = cls(url)
        if checked.file:
            return cls(url.set(database=str(base / checked.file)))
        return checked

    @property
    def file(self) -> Path | None:
        """The file of an SQLite database."""
        name = self.url.database
        if self.url.get_backend_name() != "sqlite" or not name or "uri" in self.url.query:
            return None
        return None if name == ":memory:" else Path(name)

    @property
    def in_memory(self) -> bool:
        return self.url.get_backend_name() == "sqlite" and self.file is None

    def __repr__(self) -> str:
        # The query may hold a password too.
        return self.url.set(query={}).render_as_string(hide_password=True)
