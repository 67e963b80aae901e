"""The URL and settings of a Redis client. They can be imported without redis-py."""

import re
from collections.abc import Callable
from typing import Self
from urllib.parse import unquote

import attrs

from loginmod.formats.rotation import latest
from loginmod.formats.tls import ClientTls
from loginmod.model.values import Secret

_URL = re.compile(
    r"(?P<scheme>(?i:rediss?(?:\+(?P<mode>sentinel|cluster))?))://"
    r"(?:(?P<user>[^:@/]*)(?::(?P<password>[^@]*))?@)?(?P<hosts>[^/@?]+)(?:/(?P<path>[^?@]*))?"
)
_HOST = re.compile(r"(?:\[([0-9a-fA-F:]+)\]|([\w.-]+))(?::(\d{1,5}))?")
_FORMS = (
    "expected redis://[USER:PASSWORD@]HOST[:PORT][/DB], redis+sentinel://HOST,HOST/MASTER[/DB] "
    "or redis+cluster://HOST,HOST, with rediss for TLS; write an @ in the password as %40"
)
# A ? after the host or path. The first form catches an option that holds an @, whose end would
# otherwise be taken for the host. A ? in a password matches neither.
_OPTIONS = re.compile(r"[\w.-]+(?::\d+)?(?:[,/][^?@]*)?\?\w+=|(?:.*@)?[^?@]*\?[^@]*\Z")
_NO_OPTIONS = (
    "a Redis URL takes no options after a ?; write rediss:// for TLS, /DB for the database and "
    "USER:PASSWORD@ to log in, and put timeout, ca_file and cert_file beside the url"
)


@attrs.frozen(repr=False)
class RedisUrl:
    scheme: str
    hosts: tuple[tuple[str, int], ...]
    user: str
    password: str
    master: str
    db: int

    @classmethod
    def parse(cls, text: str) -> Self:
        if _OPTIONS.match(text.partition("://")[2]):
            raise ValueError(_NO_OPTIONS)
        if not (url := _URL.fullmatch(text.strip())):
            raise ValueError(_FORMS)
        mode, path = (url["mode"] or "").lower(), (url["path"] or "").strip("/")
        master, _, db = path.partition("/") if mode == "sentinel" else ("", "", path)
        found = [_HOST.fullmatch(host.strip()) for host in url["hosts"].split(",")]
        port = 26379 if mode == "sentinel" else 6379
        hosts = tuple((host[1] or host[2], int(host[3] or port)) for host in found if host)
        if (
            len(hosts) != (len(found) if mode else 1)
            or (not mode and len(found) > 1)
            or any(number > 65535 for _, number in hosts)
            or (mode == "sentinel" and not master)
            or not re.fullmatch("0?" if mode == "cluster" else "[0-9]{0,4}", db)
        ):
            raise ValueError(_FORMS)
        user, password = unquote(url["user"] or ""), unquote(url["password"] or "")
        return cls(url["scheme"].lower(), hosts, user, password, master, int(db or 0))

    @property
    def is_cluster(self) -> bool:
        return self.scheme.endswith("cluster")

    @property
    def uses_tls(self) -> bool:
        return self.scheme.startswith("rediss")

    def __repr__(self) -> str:
        return f"{self.scheme}://{','.join(f'{host}:{port}' for host, port in self.hosts)}"


@attrs.frozen
class RedisSettings:
    url: RedisUrl
    timeout: float
    tls: ClientTls | None
    sentinel_username: str | None
    sentinel_password: Secret | None
    #: Returns the URL with what its secret files hold now, or None.
    read_url_again: Callable[[], RedisUrl | None] = attrs.field(eq=False, repr=False)

    def latest(self) -> Self:
        """Return these settings with the passwords that their files hold now."""
        url = self.read_url_again()
        # Whether to use TLS, Sentinel or a cluster was settled at the load.
        url = url if url and url.scheme == self.url.scheme else self.url
        return attrs.evolve(self, url=url, sentinel_password=latest(self.sentinel_password))
