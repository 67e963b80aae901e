"""What MySQL and MariaDB need beyond SQLAlchemy: typed options, TLS modes and strict writes."""

import contextlib
import ssl
from collections.abc import Iterator, Mapping
from typing import Any

import sqlalchemy as sa


def connect(dialect: Any, options: dict[str, Any], timeout: float) -> Any:
    """Open a PyMySQL connection. The driver would take the text "false" in a URL for true."""
    options = dict(options)
    for name in ("connect_timeout", "read_timeout", "write_timeout"):
        options.setdefault(name, timeout)
    for name in options.keys() & {"port", "max_allowed_packet"}:
        options[name] = int(options[name])
    for name in options.keys() & {"ssl_disabled", "autocommit", "binary_prefix"}:
        options[name] = options[name] == "true"
    mode = _take_tls_mode(options)
    if mode == "DISABLED":
        options["ssl_disabled"] = True
    elif mode != "PREFERRED":
        options["ssl"] = _context(mode, options.get("ssl", {}), options.get("ssl_key_password"))
    connection = dialect.connect(**options)
    # Older releases of PyMySQL go on without TLS if the server does not offer it.
    if mode not in ("DISABLED", "PREFERRED") and not _offers_tls(connection):
        connection.close()
        raise dialect.dbapi.OperationalError("SSL is required, and the server has none")
    return connection


def requires_tls(query: Mapping[str, object]) -> bool:
    """True if a URL with these options refuses to connect without TLS."""
    options = {**query, "ssl_disabled": query.get("ssl_disabled") == "true"}
    return _take_tls_mode(options) not in ("DISABLED", "PREFERRED")


def encoding_of(connection: Any) -> str:
    """Return a Python encoding whose characters can all be sent over the connection."""
    # MySQL's "utf8" lacks the characters that take four bytes, and Python has no codec like it.
    return "latin-1" if connection.charset in ("utf8", "utf8mb3") else str(connection.encoding)


def _offers_tls(connection: Any) -> bool:
    from pymysql.constants import CLIENT

    return bool(connection.server_capabilities & CLIENT.SSL)


def _take_tls_mode(options: dict[str, Any]) -> str:
    """Remove the options that choose a TLS mode, and return the mode.

    Given an `ssl_verify_` option, the driver would forget the URL's `ssl_ca`.
    """
    mode: str | None = options.pop("ssl_mode", None)
    certificate = options.pop("ssl_verify_cert", None)
    identity = options.pop("ssl_verify_identity", None)
    if options.get("ssl_disabled"):
        return "DISABLED"
    if identity == "true":
        return "VERIFY_IDENTITY"
    if certificate == "false":
        return "REQUIRED"
    if certificate or identity:
        return "VERIFY_CA"
    return mode or "PREFERRED"


def _context(mode: str, files: dict[str, str], key_password: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=files.get("ca"), capath=files.get("capath"))
    # The certificates that MySQL makes for itself lack extensions that the strict check wants.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.check_hostname = mode == "VERIFY_IDENTITY"
    if mode == "REQUIRED":
        context.verify_mode = ssl.CERT_NONE
    if "cert" in files:
        context.load_cert_chain(files["cert"], files.get("key"), key_password or "")
    if "cipher" in files:
        context.set_ciphers(files["cipher"])
    return context


@contextlib.contextmanager
def strict(connection: sa.engine.Connection) -> Iterator[None]:
    """Make the server refuse a value that is too long, instead of cutting it short."""
    before = connection.scalar(sa.text("SELECT @@SESSION.sql_mode"))
    change = sa.text("SET SESSION sql_mode = :mode")
    connection.execute(change, {"mode": f"{before},STRICT_ALL_TABLES".lstrip(",")})
    try:
        yield
    finally:
        if not connection.invalidated:
            connection.execute(change, {"mode": before})


def check_statement(connection: sa.engine.Connection, sql: str) -> None:
    """Have the server check a statement's syntax, names and privileges, without running it."""
    marked = sa.text(sql).compile(dialect=sa.engine.default.DefaultDialect(paramstyle="qmark"))
    connection.execute(sa.text("PREPARE loginmod_probe FROM :sql"), {"sql": str(marked)})
    connection.execute(sa.text("DEALLOCATE PREPARE loginmod_probe"))
