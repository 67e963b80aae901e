"""The `store` section."""

import functools
import re
from collections.abc import Callable
from pathlib import Path

import attrs

from loginmod.config.plugins import is_enabled
from loginmod.contracts.store import Store
from loginmod.database.url import DatabaseUrl
from loginmod.formats.convert import Converter
from loginmod.formats.extras import require_extra
from loginmod.formats.node import Node
from loginmod.formats.rotation import ROTATES, read_again
from loginmod.formats.tls import ClientTls
from loginmod.model.errors import ConfigError
from loginmod.model.values import Secret
from loginmod.stores.memory import MAX_RECORDS, MemoryStore
from loginmod.stores.redis_client import RedisSettings, RedisUrl

_positive = attrs.validators.gt(0)


@attrs.frozen
class MemoryOptions:
    max_records: int = attrs.field(default=MAX_RECORDS, validator=_positive)


@attrs.frozen
class SqlOptions:
    url: DatabaseUrl
    timeout: float = attrs.field(default=5, validator=_positive)
    pool_size: int = attrs.field(default=10, validator=_positive)


@attrs.frozen
class RedisOptions:
    url: RedisUrl
    timeout: float = attrs.field(default=5, validator=_positive)
    prefix: str = "loginmod"
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: Secret | None = attrs.field(default=None, metadata=ROTATES)
    sentinel_username: str | None = None
    sentinel_password: Secret | None = attrs.field(default=None, metadata=ROTATES)
    client_tls: ClientTls | None = attrs.field(init=False, repr=False)

    @client_tls.default
    def _client_tls(self) -> ClientTls | None:
        if self.url.uses_tls:
            return ClientTls(self.ca_file, self.cert_file, self.key_file, self.key_password)
        for name in ("ca_file", "cert_file", "key_file", "key_password"):
            if getattr(self, name):
                raise ValueError(f"{name!r} needs a rediss:// URL")
        return None

    def __attrs_post_init__(self) -> None:
        if not re.fullmatch(r"[\w.:-]{1,64}", self.prefix):
            raise ValueError("'prefix' is made of letters, digits and _ . : -, up to 64 of them")
        if self.key_password and not self.cert_file:
            raise ValueError("'key_password' needs 'cert_file'")
        if self.sentinel_username and not self.url.master:
            raise ValueError("'sentinel_username' needs a redis+sentinel:// URL")


def _read_redis_url(node: Node) -> RedisUrl:
    try:
        return RedisUrl.parse(node.url_text())
    except ValueError as error:
        raise node.error(str(error)) from None


def read_store(node: Node, converter: Converter) -> Store:
    if not is_enabled(node, converter):
        return MemoryStore()
    url, node = node.fields().get("url"), node.without("enabled", "silence")
    if url is None:
        node.fields(["url", "max_records"])
        return MemoryStore(converter.build(MemoryOptions, node).max_records)
    if url.text().strip().lower().startswith("redis"):
        require_extra("redis", url, "redis")
        from loginmod.stores.redis import RedisStore

        readers = {**converter.readers, RedisUrl: _read_redis_url}
        redis = attrs.evolve(converter, readers=readers).build(RedisOptions, node)
        settings = RedisSettings(
            redis.url,
            redis.timeout,
            redis.client_tls,
            redis.sentinel_username,
            redis.sentinel_password,
            functools.partial(read_again, url, _read_redis_url),
        )
        return RedisStore(settings, redis.prefix)
    sql = converter.build(SqlOptions, node)
    try:
        return _sql_store_for(sql.url)(sql.url, sql.timeout, sql.pool_size)
    except ConfigError as error:
        raise url.error(str(error)) from None


def _sql_store_for(url: DatabaseUrl) -> Callable[[DatabaseUrl, float, int], Store]:
    """Return the fastest class that suits the URL's driver."""
    driver = url.url.get_driver_name()
    if driver == "psycopg":
        from psycopg import Pipeline

        from loginmod.stores.postgresql import PostgresqlStore

        if Pipeline.is_supported():
            return PostgresqlStore
    if driver == "pysqlite" and url.file:
        import sqlite3

        from loginmod.stores.sqlite import SqliteStore

        # SQLite has had ON CONFLICT since 3.24.
        if sqlite3.sqlite_version_info >= (3, 24):
            return SqliteStore
    from loginmod.stores.sql import SqlStore

    return SqlStore
