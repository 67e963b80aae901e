"""Database URLs in the configuration."""

import functools
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

import attrs

from loginmod.database import options
from loginmod.formats.extras import require_extra
from loginmod.formats.node import Node
from loginmod.formats.rotation import names_a_file, read_again

if TYPE_CHECKING:
    from sqlalchemy import URL

# For a URL that names no driver: the default driver, its module, and the extra that installs it.
_DRIVERS = {
    "postgres": ("postgresql+psycopg", "psycopg", "postgresql"),
    "postgresql": ("postgresql+psycopg", "psycopg", "postgresql"),
    "mysql": ("mysql+pymysql", "pymysql", "mysql"),
    "mariadb": ("mysql+pymysql", "pymysql", "mysql"),
}

# A password's own @, and then the real one before the host. SQLAlchemy ends the password at the
# first, so the rest of it would be taken for the host, database or options, and shown in errors.
_AT_IN_PASSWORD = re.compile(r"[\w+]+://[^/:]*:[^@]*@(?P<rest>.*)@[\w.:\[\]-]+/")
_ESCAPE_AT = "write an @ in the password as %40"


@attrs.frozen(repr=False)
class DatabaseUrl:
    """A validated SQLAlchemy URL whose driver is installed. Use it as the type of an option."""

    url: "URL"
    """The SQLAlchemy `URL` object."""

    @property
    def file(self) -> Path | None:
        """The SQLite file's path, or None for other databases and in-memory SQLite."""
        name, query = self.url.database, self.url.query
        if self.url.get_backend_name() != "sqlite" or not name:
            return None
        if "uri" in query:
            if query.get("mode") == "memory" or query.get("vfs") == "memdb":
                return None
            name = unquote(urlsplit(name).path)
        return None if name in ("", ":memory:") else Path(name)

    @property
    def in_memory(self) -> bool:
        """True if this is an SQLite URL for which `file` is None."""
        return self.url.get_backend_name() == "sqlite" and self.file is None

    def __repr__(self) -> str:
        # Leave out the query string, which may hold a password too.
        return self.url.set(query={}).render_as_string(hide_password=True)


@attrs.frozen(repr=False)
class _RotatingUrl(DatabaseUrl):
    node: Node = attrs.field(eq=False)
    base: Path = attrs.field(eq=False)


def latest_url(url: DatabaseUrl) -> DatabaseUrl:
    """Return the URL with what its secret files hold now, if it is still for the same driver."""
    if not isinstance(url, _RotatingUrl):
        return url
    latest = read_again(url.node, functools.partial(read_url, base=url.base))
    return latest if latest and latest.url.drivername == url.url.drivername else url


def sqlalchemy_version() -> tuple[int, ...]:
    import sqlalchemy as sa

    return tuple(map(int, re.findall(r"\d+", sa.__version__)[:3]))


def read_url(node: Node, base: Path) -> DatabaseUrl:
    """Read a URL from a configuration value, or raise `ConfigError` if it cannot be used.

    A relative path to an SQLite file is resolved against the folder `base`.
    """
    import sqlalchemy as sa

    if (2,) <= (version := sqlalchemy_version()) < (2, 0, 30):
        # These do not always say how many rows an INSERT has added.
        raise node.error(f"SQLAlchemy {sa.__version__} is too old: install 2.0.30 or later")
    is_version_1, text = version < (2,), node.url_text().strip()
    try:
        url = sa.engine.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise node.error(
            "expected a URL such as sqlite:///users.db or postgresql://USER:PASSWORD@HOST/DB"
        ) from None
    at_in_password = _AT_IN_PASSWORD.match(text)
    # After an =, the second @ may belong to an option's value. The check of the options tells the
    # two apart, but it does not know psycopg2, which version 1 uses.
    if "@" in (url.host or "") or (
        at_in_password and (is_version_1 or "=" not in at_in_password["rest"])
    ):
        raise node.error(_ESCAPE_AT)
    url = url.set(drivername=url.drivername.lower())
    if is_version_1 and url.drivername in ("postgres", "postgresql"):
        # It cannot use psycopg 3.
        url = url.set(drivername="postgresql+psycopg2")
    for scheme, (driver, module, extra) in _DRIVERS.items():
        if url.drivername in (scheme, driver):
            require_extra(extra, node, module)
            url = url.set(drivername=driver)
            break
    try:
        dialect: Any = url.get_dialect()
        (dialect.dbapi if is_version_1 else dialect.import_dbapi)()
    except sa.exc.ArgumentError:
        raise node.error(f"unknown kind of database {url.drivername!r}") from None
    except ImportError as error:
        raise node.error(f"the database driver is not installed: {error}") from None
    if dialect.is_async:
        raise node.error("this driver is asynchronous; leave the driver out of the URL")
    try:
        url = options.checked(url)
    except ValueError as error:
        raise node.error(_ESCAPE_AT if at_in_password else str(error)) from None
    if (file := DatabaseUrl(url).file) is None:
        return _RotatingUrl(url, node, base) if names_a_file(node) else DatabaseUrl(url)
    if "uri" not in url.query:
        return DatabaseUrl(url.set(database=str(base / file)))
    # SQLite itself looks in the working folder, so do not hide a database that it made there.
    if (base / file).exists() or not file.exists():
        file = base / file
    return DatabaseUrl(url.set(database=file.absolute().as_uri()))
