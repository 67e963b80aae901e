"""What an administrator can see and do."""

import contextlib
import heapq
import time
from collections.abc import Mapping, Sequence

from loginmod.admin.flow import (
    Box,
    Flow,
    about,
    entry_box,
    flow_of,
    running_members,
    with_ways,
    written,
)
from loginmod.admin.refusals import Refusal, RefusalLog
from loginmod.analysis.connections import Connection, try_all
from loginmod.analysis.findings import Finding
from loginmod.analysis.report import examine, site_if_any
from loginmod.config.blueprint import blueprint_of
from loginmod.config.security import Security
from loginmod.engine.domain import domain_of
from loginmod.manager.events import AdministratorActed, AuthenticationFailure
from loginmod.manager.factors import Factors
from loginmod.manager.realm import realm_of
from loginmod.model.client import Client
from loginmod.model.errors import ConfigError
from loginmod.modules import BUILT_IN
from loginmod.sessions.session import Session, stored, without_secrets


class Administration:
    """Looks into a loaded configuration, and acts on its sessions and factors."""

    modules: Sequence[str] = tuple(BUILT_IN)
    """The names of the built-in modules, which a draft can add."""

    def __init__(self, security: Security) -> None:
        self._security, self._blueprint = security, blueprint_of(security)
        directories = {name: security.directory(name) for name in security.directory_names}
        domains = {name: domain_of(security, name) for name in security.domain_names}
        self._refusals = RefusalLog(security.store, directories, domains)

    def flows(self) -> tuple[Mapping[str, Flow], Flow]:
        """Return each domain's stack, and the web chain with the findings that are in no stack."""
        report, stacks = examine(self._security), {}
        rest, site = list(report.findings), site_if_any(self._security)
        for name in web_domain_first(self._security):
            realm, domain = realm_of(self._security, name), domain_of(self._security, name)
            own = about(self._blueprint.places.of(domain), report.findings)
            items = self._blueprint.modules_of(name)
            running = running_members(self._blueprint, items, domain.stack)
            pairs = zip(items.items(), running, strict=True)
            boxes = [entry_box(self._blueprint, *pair, own) for pair in pairs]
            stacks[name] = with_ways(flow_of(boxes, own), report.ways[name], realm, site)
            rest = [finding for finding in rest if finding not in own]
        return stacks, flow_of(self._chain(rest), rest)

    def _chain(self, findings: Sequence[Finding]) -> list[Box]:
        if (site := site_if_any(self._security)) is None:
            return []
        if (chain := self._blueprint.root.fields()["web"].fields().get("chain")) is None:
            return [Box("form")]
        running = {self._blueprint.places.of(plugin).path for plugin in site.plugins}
        return [
            Box(written(item, "plugin"), item.path in running, findings=about(item, findings))
            for item in chain.items()
        ]

    def health(self) -> list[Connection]:
        """Try every directory, replica, store and provider, as `check --connect` does."""
        return [each for _, each in try_all(self._security, site_if_any(self._security))]

    def record_refusals(self) -> None:
        """Keep every domain's refused logins from now on. Call this once in each process."""
        for name in self._security.domain_names:
            realm_of(self._security, name).listeners.add(
                self._refusals.record, AuthenticationFailure, 0
            )

    def refusals(self) -> list[Refusal]:
        """Return the refusals that are kept, the latest first."""
        return self._refusals.latest()

    def sessions(
        self, domain: str, user_id: str | None = None, *, after: str = "", limit: int = 50
    ) -> list[Session]:
        """Return a page of live sessions, ordered by key. `after` is the last key seen."""
        realm = realm_of(self._security, domain)
        if user_id is not None:
            own = realm.live_sessions(realm.resolve(user_id).with_namesakes)
            return sorted((each for each in own if each.key > after), key=lambda s: s.key)[:limit]
        storage, found = realm.sessions, list[Session]()
        keys = [key for key in storage.keys(None) if key > after]
        heapq.heapify(keys)
        while keys and len(found) < limit:
            session = storage.get(heapq.heappop(keys))
            if session and session.expires_at > time.time():
                found.append(session)
        return found

    def end_session(self, domain: str, key: str) -> bool:
        """End the session with this key. Return False if there is none."""
        is_a_key = (
            key.isascii() and key.replace("-", "").replace("_", "").isalnum() and len(key) < 100
        )
        return is_a_key and realm_of(self._security, domain).end(key, "revoked")

    def factors(
        self, domain: str, username: str, *, directory: str | None = None
    ) -> Mapping[str, int]:
        """Count the factors of each kind that the stack uses: `totp` and `passkey`.

        Without `directory`, count those of every user of this name.
        """
        realm, counts = realm_of(self._security, domain), {}
        for kind in ("totp", "passkey"):
            with contextlib.suppress(ConfigError):
                counts[kind] = len(Factors(realm, kind).of_name(username, directory))
        return counts

    def remove_factors(
        self,
        domain: str,
        username: str,
        kind: str,
        *,
        directory: str | None = None,
        id: str | None = None,
    ) -> int:
        """Remove one account's factors of this kind, or the one with this `id`. Return how many.

        If two users of this name have some, give `directory`. Otherwise this raises `ValueError`.
        """
        factors = Factors(realm_of(self._security, domain), kind)
        found = [each for each in factors.of_account(username, directory) if id in (None, each.id)]
        factors.remove(found)
        return len(found)

    def announce(self, by: Session, client: Client, action: str, target: str) -> None:
        """Fire `AdministratorActed`, in the domain of the administrator's session."""
        domain = stored(by).storage.domain
        event = AdministratorActed(
            domain=domain,
            via=by.via,
            client=client,
            identity=by.real_identity,
            session=without_secrets(by),
            login_id=by.key,
            actor=by.real_identity,
            action=action,
            target=target,
        )
        realm_of(self._security, domain).listeners.fire(event)


def web_domain_first(security: Security) -> list[str]:
    """Return the names of the domains, starting with that of the `web` section."""
    site = site_if_any(security)
    first = site.realm.domain.name if site else None
    return sorted(security.domain_names, key=lambda name: name != first)
