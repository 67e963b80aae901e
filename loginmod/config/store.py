"""The `store` section."""

import re
import ssl
from pathlib import Path

import attrs

from loginmod.config.plugins import is_enabled
from loginmod.contracts.store import Store
from loginmod.database.url import DatabaseUrl
from loginmod.formats.convert import Converter
from loginmod.formats.extras import require_extra
from loginmod.formats.node import Node
from loginmod.formats.tls import client_context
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
    key_password: Secret | None = None
    sentinel_username: str | None = None
    sentinel_password: Secret | None = None
    context: ssl.SSLContext | None = attrs.field(init=False, repr=False)

    @context.default
    def _context(self) -> ssl.SSLContext | None:
        if self.url.uses_tls:
            return client_context(self.ca_file, self.cert_file, self.key_file, self.key_password)
        for name in ("ca_file", "cert_file", "key_file", "key_password"):
            if getattr(self, name):
                raise ValueError(f"{name!r} needs a rediss:// URL")
        return None

    def __attrs_post_init__(self) -> None:
        if not re.fullmatch(r"[\w.:-]{1,64}", self.prefix):
            raise ValueError("'prefix' is made of letters, digits and _ . : -")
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
            redis.context,
            redis.sentinel_username,
            redis.sentinel_password,
        )
        return RedisStore(settings, redis.prefix)
    from loginmod.stores.sqlite import sql_store

    sql = converter.build(SqlOptions, node)
    try:
        return sql_store(sql.url, sql.timeout, sql.pool_size)
    except ConfigError as error:
        raise url.error(str(error)) from None
