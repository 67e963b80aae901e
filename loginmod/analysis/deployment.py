"""What `check --deploy` adds: settings that suit a developer's machine, but not a live site."""

import os
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from loginmod.analysis.findings import Finding, finding, key_of
from loginmod.analysis.stacks import StackCheck
from loginmod.checks.lockout import BruteForceCheck
from loginmod.config.blueprint import Blueprint, blueprint_of
from loginmod.config.security import Security
from loginmod.config.stacks import read_edition
from loginmod.config.variables import files_named_in
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.database.url import DatabaseUrl
from loginmod.formats.node import Node
from loginmod.manager.events import LoggedOut
from loginmod.manager.realm import Realm, realm_of
from loginmod.model.client import LOOPBACK, Network, within
from loginmod.model.edition import FIRST
from loginmod.stores.redis_client import RedisUrl

if TYPE_CHECKING:
    from loginmod.web.filter.site import Site

#: A plain `check` reports these as notes.
_WARNINGS_WHEN_LIVE = frozenset(["memory-store", "clear-totp-secrets", "secret-in-file"])
#: The keys whose addresses are trusted. Other keys with addresses only restrict a user.
_TRUSTED_ADDRESSES = ("trusted_proxies", "addresses")


def rated_for_deployment(found: Finding) -> Finding:
    return attrs.evolve(found, severity="warning") if found.id in _WARNINGS_WHEN_LIVE else found


def deployment_findings(
    security: Security, site: "Site | None", stacks: Mapping[str, StackCheck]
) -> Iterator[Finding]:
    blueprint = blueprint_of(security)
    root, places = blueprint.root, blueprint.places
    if read_edition(root) is FIRST:
        fix = "add `edition: 2`, once every node runs a release that knows it"
        yield finding("no-edition", root, "the safer defaults are off", fix)
    if site is not None:
        yield from _web(site, places.of(site))
    for name, node in root.fields()["domains"].mapping().items():
        if name in stacks:
            yield from _domain(realm_of(security, name), stacks[name], node)
    for value, node in places.values:
        yield from _trusted_addresses(value, node)
        if fix := _how_to_require_tls(value):
            message = "this connection to another machine does not require TLS"
            yield finding("clear-connection", node, message, fix)
    yield from _writable_files(blueprint)


def _web(site: "Site", node: Node) -> Iterator[Finding]:
    domain, options = site.realm.domain.name, site.options
    if not site.https:
        message = "public_url is not an https address, so cookies may be sent in clear"
        fix = "serve the site over HTTPS, and set web.public_url to its address"
        yield finding("no-https", node.fields().get("public_url", node), message, fix, domain)
    if not (options.trusted_proxies or options.trust_unix_socket):
        message = "behind a proxy, lockout and address rules would see only the proxy's address"
        fix = "if there is a proxy or load balancer, list it in web.trusted_proxies"
        yield finding("no-proxy", node, message, fix, domain)


def _domain(realm: Realm, stack: StackCheck, node: Node) -> Iterator[Finding]:
    name, fields = realm.domain.name, node.fields()
    has_lockout = any(isinstance(check, BruteForceCheck) for check in realm.checks)
    if not has_lockout and stack.admits(PasswordCredentials):
        message = f"passwords for {name} can be guessed without limit"
        yield finding("no-lockout", fields["checks"], message, "enable brute-force", name)
    if not realm.sessions.timeouts.recheck:
        message = "recheck is 0, so a session outlasts a change that is made outside loginmod"
        yield finding("no-recheck", fields["sessions"], message, "remove `recheck: 0`", name)
    if not realm.listeners.want(LoggedOut):
        message = f"no listener in this file records who logs in to {name}"
        yield finding("no-audit-log", node, message, "add the listener audit-log", name)


def _trusted_addresses(value: object, node: Node) -> Iterator[Finding]:
    if (key := key_of(node)) in _TRUSTED_ADDRESSES and isinstance(value, tuple):
        for network in value:
            if isinstance(network, Network) and str(network).endswith("/0"):
                message = f"{key} includes {network}, which is every address"
                fix = "list only the addresses of your own servers"
                yield finding("trusts-every-address", node, message, fix)


def _how_to_require_tls(value: object) -> str:
    """Return how to make a URL require TLS. Return "" if it is safe, or its driver is unknown."""
    if isinstance(value, RedisUrl):
        is_clear = not value.uses_tls and not all(_is_local(host) for host, _ in value.hosts)
        return "write rediss in place of redis" if is_clear else ""
    if not isinstance(value, DatabaseUrl):
        return ""
    url, query = value.url, value.url.query
    if _is_local(url.host or str(query.get("host", ""))) or "unix_socket" in query:
        return ""
    if url.get_driver_name() in ("psycopg", "psycopg2"):
        is_clear = query.get("sslmode") not in ("require", "verify-ca", "verify-full")
        return "add ?sslmode=verify-full" if is_clear else ""
    if url.get_driver_name() == "pymysql":
        # Imported here, since it needs SQLAlchemy.
        from loginmod.database.mysql import requires_tls

        return "" if requires_tls(query) else "add ?ssl-mode=VERIFY_IDENTITY"
    return ""


def _is_local(host: str) -> bool:
    # libpq takes no host, or a path, to mean a Unix socket.
    return host.lower() in ("", "localhost") or host.startswith("/") or within(host, LOOPBACK)


def _writable_files(blueprint: Blueprint) -> Iterator[Finding]:
    # Windows reports this permission for every file that is not read-only.
    for path, node in _files(blueprint) if os.name == "posix" else ():
        if open_to_all := _writable_by_all(path):
            message = f"every user of this machine can write to {open_to_all}"
            yield finding("writable-by-all", node, message, "run `chmod o-w` on it")


def _files(blueprint: Blueprint) -> Iterator[tuple[Path, Node]]:
    configuration = Path(blueprint.root.file).absolute()
    if blueprint.data is not None:
        yield configuration, blueprint.root
    for value, node in blueprint.places.values:
        if isinstance(path := value.file if isinstance(value, DatabaseUrl) else value, Path):
            yield path, node
        for item in node.items() if isinstance(node.raw.value, list) else [node]:
            if isinstance(written := item.raw.value, str):
                yield from ((each, item) for each in files_named_in(written, configuration.parent))


def _writable_by_all(path: Path) -> Path | None:
    """Return the path, or its folder, if that lets anybody change or replace it."""
    mode, folder = _mode(path), _mode(path.parent)
    # A device, such as /dev/stdout for the audit log, is meant to be writable.
    if mode & stat.S_IWOTH and (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        return path
    # The sticky bit, as on /tmp, protects only a file that exists already.
    is_protected = mode and folder & stat.S_ISVTX
    return path.parent if folder & stat.S_IWOTH and not is_protected else None


def _mode(path: Path) -> int:
    try:
        return path.stat().st_mode
    except OSError:
        return 0
