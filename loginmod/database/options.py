"""Checks on the driver options in a URL, which a driver would reject or misread much later."""

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from loginmod.model.text import suggest

if TYPE_CHECKING:
    from sqlalchemy import URL

#: Returns an option's value in the form to keep, or raises `ValueError`.
Check = Callable[[str], str]


def _boolean(text: str) -> str:
    if text.lower() in ("true", "yes", "on", "y", "t", "1"):
        return "true"
    if text.lower() in ("false", "no", "off", "n", "f", "0"):
        return "false"
    raise ValueError("must be true or false")


def _true(text: str) -> str:
    if _boolean(text) != "true":
        raise ValueError("must be true")
    return "true"


def _whole(text: str) -> str:
    if not text.isdecimal():
        raise ValueError("must be a whole number")
    return text


def _positive(text: str) -> str:
    if int(_whole(text)) == 0:
        raise ValueError("must be above 0")
    return text


def _number(text: str) -> str:
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return text
    raise ValueError("must be a number")


def _one_of(*choices: str) -> Check:
    def check(text: str) -> str:
        for choice in choices:
            if choice.lower() == text.lower():
                return choice
        raise ValueError(f"has an unknown value{suggest(text, choices)}")

    return check


def _charset(text: str) -> str:
    from pymysql.charset import charset_by_name

    if not charset_by_name(text):
        raise ValueError("must name a MySQL character set, such as utf8mb4")
    return text


_MYSQL: dict[str, Check] = {
    **dict.fromkeys(("user", "password", "passwd", "host", "database", "db", "unix_socket"), str),
    **dict.fromkeys(("collation", "sql_mode", "init_command", "program_name"), str),
    **dict.fromkeys(("bind_address", "read_default_file", "read_default_group"), str),
    **dict.fromkeys(("ssl_ca", "ssl_capath", "ssl_cert", "ssl_cipher"), str),
    **dict.fromkeys(("ssl_key", "ssl_key_password"), str),
    **dict.fromkeys(("ssl_disabled", "ssl_verify_cert", "ssl_verify_identity"), _boolean),
    **dict.fromkeys(("ssl_check_hostname", "autocommit", "binary_prefix"), _boolean),
    "local_infile": _boolean,
    "use_unicode": _true,
    **dict.fromkeys(("connect_timeout", "read_timeout", "write_timeout"), _positive),
    **dict.fromkeys(("port", "max_allowed_packet"), _positive),
    "client_flag": _whole,
    "charset": _charset,
    "ssl_mode": _one_of("DISABLED", "PREFERRED", "REQUIRED", "VERIFY_CA", "VERIFY_IDENTITY"),
}
_SQLITE: dict[str, Check] = {
    "uri": _boolean,
    "timeout": _number,
    "isolation_level": _one_of("DEFERRED", "IMMEDIATE", "EXCLUSIVE"),
    "detect_types": _whole,
    "check_same_thread": _boolean,
    "cached_statements": _whole,
}
_SQLITE_URI: dict[str, Check] = {
    **dict.fromkeys(("vfs", "modeof"), str),
    **dict.fromkeys(("immutable", "nolock", "psow"), _boolean),
    "mode": _one_of("ro", "rw", "rwc", "memory"),
    "cache": _one_of("shared", "private"),
}


def checked(url: "URL") -> "URL":
    """Return the URL with its options in their usual spelling, or raise `ValueError`."""
    drivers = {"psycopg": _postgresql, "pymysql": _mysql, "pysqlite": _sqlite}
    check = drivers.get(url.get_driver_name())
    return check(url) if check else url


def _postgresql(url: "URL") -> "URL":
    from psycopg import pq

    if "prepare_threshold" in url.query:
        raise ValueError("leave out 'prepare_threshold': loginmod never prepares statements")
    known: dict[str, Check] = {item.keyword.decode(): str for item in pq.Conninfo.get_defaults()}
    known["sslmode"] = _one_of("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
    known["target_session_attrs"] = _one_of(
        "any", "read-write", "read-only", "primary", "standby", "prefer-standby"
    )
    for name in ("channel_binding", "gssencmode"):
        known[name] = _one_of("disable", "prefer", "require")
    for name in known:
        if name.startswith("keepalives") or name.endswith("_timeout"):
            known[name] = _whole
    known["autocommit"] = _boolean
    # These two may be repeated, to list several servers.
    others = url.difference_update_query(["host", "port"])
    ports = ",".join(url.normalized_query.get("port", ())).split(",")
    if not all(port.isdecimal() for port in ports if port):
        raise ValueError("the option 'port' must be a whole number")
    return url.update_query_dict(_values(others.query, known))


def _mysql(url: "URL") -> "URL":
    # MySQL's own tools write `ssl-mode` and `ssl-ca`, and the driver uses underscores.
    given = {name.replace("-", "_"): value for name, value in url.query.items()}
    if len(given) < len(url.query):
        raise ValueError("an option is given more than once")
    values = _values(given, _MYSQL)
    if mode := values.get("ssl_mode"):
        for name in (
            "ssl_disabled",
            "ssl_verify_cert",
            "ssl_verify_identity",
            "ssl_check_hostname",
        ):
            if name in values:
                raise ValueError(f"leave out {name!r}, which could contradict ssl-mode")
        if values.keys() & {"ssl_ca", "ssl_capath"} and mode in ("PREFERRED", "REQUIRED"):
            raise ValueError("to use ssl-ca, set ssl-mode to VERIFY_IDENTITY or VERIFY_CA")
    return url.set(query=values)


def _sqlite(url: "URL") -> "URL":
    if url.host or url.port or url.username or url.password:
        raise ValueError("write three slashes before an SQLite file, as in sqlite:///users.db")
    values = _values(url.query, _SQLITE | _SQLITE_URI)
    if values.get("uri") != "true" or not (url.database or "").startswith("file:"):
        values.pop("uri", None)
        for name in sorted(values.keys() & _SQLITE_URI):
            raise ValueError(f"{name!r} needs a URL such as sqlite:///file:users.db?uri=true")
    return url.set(query=values)


def _values(
    given: Mapping[str, str | tuple[str, ...]], known: Mapping[str, Check]
) -> dict[str, str]:
    values = {}
    for name, value in given.items():
        if name not in known:
            raise ValueError(f"the driver has no option {name!r}{suggest(name, known)}")
        if not isinstance(value, str):
            raise ValueError(f"the option {name!r} is given more than once")
        try:
            values[name] = known[name](value)
        except ValueError as error:
            raise ValueError(f"the option {name!r} {error}") from None
    return values
