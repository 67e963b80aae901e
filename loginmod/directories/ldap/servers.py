"""Failover between a directory's replicas."""

import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from loginmod.contracts.running import explain
from loginmod.directories.ldap.client import Connection, ServerError, UnansweredBindError
from loginmod.directories.ldap.discovery import DiscoveryError, SrvName
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replica import Purpose, Replica
from loginmod.directories.ldap.service_account import ServiceAccount, ServiceRefusedError
from loginmod.directories.ldap.syntax import Url
from loginmod.model.errors import DirectoryUnavailableError, mark_as_guess
from loginmod.model.process import Lock
from loginmod.model.text import printable

T = TypeVar("T")


class Servers:
    """Replicas in order of preference. Those behind a DNS name are looked up when needed."""

    def __init__(
        self,
        directory: str,
        sources: Iterable[Url | SrvName],
        options: LdapOptions,
        account: ServiceAccount,
    ) -> None:
        self._directory, self._options, self._account = directory, options, account
        self._sources, self._lock = list(sources), Lock()
        self._has_names = any(isinstance(source, SrvName) for source in self._sources)
        self.replicas: list[Replica] = []
        self._use(source for source in self._sources if isinstance(source, Url))

    def run(self, purpose: Purpose, work: Callable[[Connection], T], began: float = 0) -> T:
        """Run `work` on the first replica that responds. A refused login counts as a response.

        For a "user" connection, `began` is the monotonic time at which the login began.
        """
        failures = self._discover() if self._has_names else []
        now = time.monotonic()
        for replica in self._in_order(now):
            if replica.aside_until:
                # Make other calls avoid this replica while this one tests whether it is back.
                replica.aside_until = now + self._options.retry_after
            try:
                return replica.run(purpose, work, began)
            except ServiceRefusedError as error:
                # Every replica would say the same, and each would count it as a failed bind.
                raise self.outage(f"{replica.url}: {error}") from None
            except UnansweredBindError as error:
                detail = f"{replica.url}: {error}; it may have tried the password, so no other did"
                raise mark_as_guess(self.outage(detail)) from None
            except ServerError as error:
                failures.append(f"{replica.url}: {error}")
                explain(failures[-1])
        raise self.outage("; ".join(failures))

    def urls(self) -> list[Url]:
        """Return the replicas' URLs, in the order in which `run` would try them."""
        failures = self._discover() if self._has_names else []
        if not self.replicas:
            raise self.outage("; ".join(failures))
        return [replica.url for replica in self._in_order(time.monotonic())]

    def _in_order(self, now: float) -> list[Replica]:
        # Replicas that failed recently are still tried, but last, so that recovery is immediate.
        if len(replicas := self.replicas) > 1:
            return sorted(replicas, key=lambda replica: replica.aside_until > now)
        return replicas

    @property
    def are_aside(self) -> bool:
        """True if every replica has failed recently."""
        return all(replica.aside_until > time.monotonic() for replica in self.replicas)

    def _discover(self) -> list[str]:
        """Bring the replicas up to date with DNS. Return the reasons for names that failed."""
        urls, failures = [], []
        for source in self._sources:
            try:
                urls += [source] if isinstance(source, Url) else source.urls()
            except DiscoveryError as error:
                failures.append(str(error))
        self._use(urls)
        return failures

    def _use(self, urls: Iterable[Url]) -> None:
        with self._lock:
            known = {replica.url: replica for replica in self.replicas}
            self.replicas = [
                known.pop(url) if url in known else Replica(url, self._options, self._account)
                for url in dict.fromkeys(urls)
            ]
        for gone in known.values():
            gone.close()

    def outage(self, detail: str) -> DirectoryUnavailableError:
        message = f"directory {self._directory!r} is unavailable: {detail}"
        return DirectoryUnavailableError(printable(message))

    def close(self) -> None:
        for replica in self.replicas:
            replica.close()
