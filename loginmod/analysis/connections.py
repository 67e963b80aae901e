"""`check --connect`: trying every server that the configuration names."""

import concurrent.futures
import functools
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import attrs

from loginmod.config.security import Security
from loginmod.contracts.directory import PROBE, Directory, HasServers
from loginmod.contracts.store import Record, Store
from loginmod.engine.domain import domain_of
from loginmod.model import crashes
from loginmod.model.errors import LoginError

if TYPE_CHECKING:
    from loginmod.web.filter.site import Site

#: A server that hangs, hangs up or does not speak TLS has shown no certificate.
_NO_HANDSHAKE = "timeout|timed out|answer.*within|reset|EOF|closed the connection|WRONG_VERSION"
# Patterns that tell from an error message which step of connecting failed. Our own messages name
# the step; the other alternatives match the messages of the SQL and Redis drivers.
_STEPS = {
    "file": "there is no such file|unable to open database file|Errno 2\\b",
    "name look-up": "name look-up|resolve host|translate host|service not known|name resolution",
    "certificate": f"certificate|^(?!.*(?:{_NO_HANDSHAKE})).*(?:TLS|SSL)",
    "service bind": "service bind|authenticat|access denied|username-password|invalid_client|"
    "unauthorized_client|unsupported_grant_type",
    "base DN": "base DN",
    "TCP": f"TCP|refused|can't connect|unreachable|{_NO_HANDSHAKE}",
}
FIXES = {
    "file": "check the path, which starts from the configuration's folder, and its permissions",
    "name look-up": "check the host name",
    "TCP": "check the host, port and scheme (636 is for ldaps://), and that the server runs",
    "certificate": "check ca_file, and that the URL has a name that is in the certificate",
    "service bind": "check the name and password that loginmod logs in with, and that it uses TLS",
    "base DN": "check the base or `domain`, and that the service account may read it",
    "query": "the server was reached, so see what it answered",
}

#: The configured object that is tested, its name in the report, and a function that connects.
#: The function returns False if there is no server to try.
Probe = tuple[object, str, Callable[[], object]]


@attrs.frozen
class Connection:
    target: str
    #: The step at which the connection failed, or None if it succeeded.
    failed_step: str | None = None
    reason: str = ""


def try_all(security: Security, site: "Site | None") -> list[tuple[object, Connection]]:
    with concurrent.futures.ThreadPoolExecutor(16) as pool:
        tried = list(filter(None, pool.map(_try, _probes(security, site))))
    return [(owner, _among_replicas(owner, each, tried)) for owner, each in tried]


def _among_replicas(
    owner: object, connection: Connection, tried: list[tuple[object, Connection]]
) -> Connection:
    """Say how many of a directory's replicas are left, since one that is down is no outage."""
    if not (connection.failed_step and isinstance(owner, Directory)):
        return connection
    names = owner.replicas if isinstance(owner, HasServers) else ()
    targets = {_target(owner, name) for name in names}
    if len(targets) < 2 or connection.target not in targets:
        return connection
    reached = sum(each.target in targets and not each.failed_step for _, each in tried)
    reason = f"{connection.reason}; {reached} of {len(targets)} replicas reached"
    return attrs.evolve(connection, reason=reason)


def _target(directory: Directory, server: str) -> str:
    return f"directory {directory.name} {server}".strip()


def _probes(security: Security, site: "Site | None") -> Iterator[Probe]:
    for directory in map(security.directory, security.directory_names):
        for server, attempt in _directory_probes(directory).items():
            yield directory, _target(directory, server), attempt
    if security.store.shared:
        yield security.store, "store", functools.partial(_write, security.store)
    for name in security.domain_names:
        domain = domain_of(security, name)
        for entry in domain.all_entries():
            attempt = functools.partial(entry.module.check_connection, entry.options)
            yield domain, f"{entry.name} of {domain.name}", attempt
    if site is not None:
        yield from _plugin_probes(site)


def _directory_probes(directory: Directory) -> Mapping[str, Callable[[], object]]:
    if isinstance(directory, HasServers):
        return directory.probes()
    return {"": lambda: directory.lookup(PROBE)} if directory.can_look_up() else {}


def _plugin_probes(site: "Site") -> Iterator[Probe]:
    from loginmod.web.filter.built_in import BuiltInPlugin

    for plugin in site.plugins:
        if isinstance(plugin, BuiltInPlugin):
            for name, attempt in plugin.probes(site).items():
                yield plugin, f"plugin {name}", attempt


def _write(store: Store) -> None:
    # Test with a write, because a read would also succeed on a read-only replica.
    store.put("health", PROBE, Record({}, time.time() + 60))
    store.take("health", PROBE)


def _try(probe: Probe) -> tuple[object, Connection] | None:
    owner, target, attempt = probe
    try:
        if attempt() is False:
            return None
    except Exception as error:
        failure = error if isinstance(error, LoginError) else crashes.report(target, error)
        reason = failure.reason
        # Remove URLs and quoted names and options, which could match a step's pattern by accident.
        words = re.sub(r"""\S+://\S+|`[^`]*`|(?<!\w)'[^']*'|"[^" ]*\"""", "", reason)
        steps = (step for step, pattern in _STEPS.items() if re.search(pattern, words, re.I))
        return owner, Connection(target, next(steps, "query"), reason)
    return owner, Connection(target)
