"""What an administrator can see and do."""

import contextlib
import heapq
import time
from collections.abc import Mapping, Sequence

from loginmod.accounts.finding import MAX_ID
from loginmod.admin.finding_people import Found, in_each, search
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
from loginmod.admin.obstacles import obstacles
from loginmod.admin.person import Person, PersonReader
from loginmod.admin.refusals import Refusal, RefusalLog
from loginmod.analysis.connections import Connection, try_all
from loginmod.analysis.findings import Finding
from loginmod.analysis.report import examine, site_if_any
from loginmod.config.blueprint import blueprint_of
from loginmod.config.security import Security
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.origins import source_of
from loginmod.engine.domain import domain_of
from loginmod.manager.events import AdministratorActed, AuthenticationFailure
from loginmod.manager.factors import Factors
from loginmod.manager.realm import Realm, realm_of
from loginmod.model.account import Account
from loginmod.model.account_snapshots import accounts_of
from loginmod.model.client import Client
from loginmod.model.errors import ConfigError, DirectoryUnavailableError
from loginmod.model.identity import Identity
from loginmod.model.text import fault
from loginmod.modules import BUILT_IN
from loginmod.sessions.revocations import covers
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

    @property
    def domains(self) -> Sequence[str]:
        """The names of the domains. That of `web` comes first."""
        site = site_if_any(self._security)
        first = site.realm.domain.name if site else None
        return sorted(self._security.domain_names, key=lambda name: name != first)

    def flows(self) -> tuple[Mapping[str, Flow], Flow]:
        """Return each domain's stack, and the web chain with the findings that are in no stack."""
        report, stacks = examine(self._security), {}
        rest, site = list(report.findings), site_if_any(self._security)
        for name in self.domains:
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
        home, found = realm.sessions, list[Session]()
        keys = [key for key in home.keys(None) if key > after]
        heapq.heapify(keys)
        while keys and len(found) < limit:
            session = home.get(heapq.heappop(keys))
            if session and session.expires_at > time.time():
                found.append(session)
        return found

    def end_session(self, domain: str, key: str) -> bool:
        """End the session with this key. Return False if there is none."""
        is_a_key = (
            key.isascii() and key.replace("-", "").replace("_", "").isalnum() and len(key) < 100
        )
        return is_a_key and realm_of(self._security, domain).end(key, "revoked")

    def end_sessions(self, domain: str, user: Identity) -> int:
        """End one account's sessions and tokens, and return the number of sessions.

        An identity without a directory stands for everybody who has that id.
        """
        realm = realm_of(self._security, domain)
        return realm.revoker.revoke_account(realm, Account.of(user))

    def search(
        self, text: str, *, directory: str | None = None, after: str = "", limit: int = 50
    ) -> list[Found]:
        """Search every directory, or one, for users who have each word in a name or address.

        Each directory gives up to `limit` users, and the one whose whole name this is. One that is
        down says so in its result. Text that is over the limits raises `ValueError`.
        """
        security, domain = self._security, domain_of(self._security, self.domains[0])
        names = security.directory_names if directory is None else [directory]
        directories = list(map(security.directory, names))
        return in_each(directories, lambda each: search(each, domain, text.strip(), after, limit))

    def person(
        self, username: str, *, directory: str | None = None, domain: str | None = None
    ) -> Person:
        """Return what is known about the user with this id or login name, in one domain or all.

        If several directories have the name, give `directory`, or get the first that verifies it.
        """
        if problem := fault(username.strip(), MAX_ID):
            raise ValueError(f"the name {problem}")
        if directory is not None:
            self._security.directory(directory)
        reader = PersonReader(self._realms(self.domains), username, directory)
        return reader.person(self._realms([domain] if domain else self.domains), self.refusals())

    def obstacles(self, person: Person) -> list[str]:
        """Return a sentence for each thing that keeps the person from signing in.

        No server is asked, so a changed copy of the person shows what that change would do.
        """
        realms = self._realms(list(person.sessions) or self.domains)
        return list(dict.fromkeys(obstacles(person, realms)))

    def is_own(self, session: Session, user: Identity) -> bool:
        """True if the session's login relied on this account, if only for its groups."""
        directories, account = (
            realm_of(self._security, self.domains[0]).directories,
            Account.of(user),
        )
        own = accounts_of(session.real_identity, stored(session).state.snapshots)
        if covers(account, own, directories):
            return True
        try:
            source = source_of(account, directories)
        except DirectoryUnavailableError:
            # Only an account of that very name can have been provisioned for the session's user.
            return session.real_identity.is_named(user.user_id)
        return source is not None and covers(source, own, directories)

    def can_link(self, directory: str) -> bool:
        """True if `Passwords.create_link` serves this directory's users, in the first domain."""
        if (site := site_if_any(self._security)) is None or not site.password_link_url:
            return False
        verifying = site.realm.domain.verifying_directories(PasswordCredentials)
        return any(each.name == directory and each.can_reset_passwords() for each in verifying)

    def _realms(self, names: Sequence[str]) -> list[Realm]:
        return [realm_of(self._security, name) for name in names]

    def accounts(self, domain: str, username: str) -> list[Identity]:
        """Return the accounts that have this id or login name, blocked ones too, without groups.

        If none is found and a directory is down, raise its error.
        """
        realm = realm_of(self._security, domain)
        matches = realm.resolve(username)
        found = list(matches.accounts)
        if matches.error and not found:
            raise matches.error
        # A factor shows that there is such a user in a directory that cannot look users up.
        for kind in () if matches.is_complete or matches.error else ("totp", "passkey"):
            with contextlib.suppress(ConfigError):
                for owner, *_ in Factors(realm, kind).of_name(username):
                    if owner.directory not in (None, *(each.directory for each in found)):
                        found.append(owner)
        return [account.as_identity() for account in found]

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
        domain = stored(by).home.domain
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
