"""The `store` section."""

import re
from pathlib import Path

import attrs

from loginmod.config.plugins import is_enabled
from loginmod.core.store import Store
from loginmod.core.values import Secret
from loginmod.database.url import DatabaseUrl
from loginmod.formats.convert import Converter
from loginmod.formats.extras import require_extra
from loginmod.formats.node import Node
from loginmod.formats.tls import client_context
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
    sentinel_password: Secret | None = None

    def __attrs_post_init__(self) -> None:
        if not re.fullmatch(r"[\w.:-]{1,64}", self.prefix):
            raise ValueError("'prefix' is made of letters, digits and _ . : -")
        if self.ca_file:
            if not self.url.scheme.startswith("rediss"):
                raise ValueError("'ca_file' needs a rediss:// URL")
            client_context(self.ca_file)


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

        redis = converter.build(RedisOptions, node)
        settings = RedisSettings(redis.url, redis.timeout, redis.ca_file, redis.sentinel_password)
        return RedisStore(settings, redis.prefix)
    from loginmod.stores.sql import SqlStore

    sql = converter.build(SqlOptions, node)
    return SqlStore(sql.url, sql.timeout, sql.pool_size)
