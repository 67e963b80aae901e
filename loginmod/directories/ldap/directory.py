"""The directory for `type: ldap`."""

import contextlib
import functools
import re
import time
from collections.abc import Callable, Collection, Mapping, Sequence

import attrs

from loginmod.contracts.directory import (
    PROBE,
    ChangesAsUser,
    Directory,
    HasServers,
    NamedAccount,
)
from loginmod.contracts.revoker import before_the_change
from loginmod.contracts.running import explain_if_read
from loginmod.contracts.summaries import AccountSummary, Summarises
from loginmod.directories.ldap import states
from loginmod.directories.ldap.client import Connection, ServerError, UnansweredBindError
from loginmod.directories.ldap.discovery import DiscoveryError, parse_server
from loginmod.directories.ldap.group_rules import GroupRules
from loginmod.directories.ldap.groups import Groups
from loginmod.directories.ldap.idleness import Idleness
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.passwords import PasswordChange
from loginmod.directories.ldap.replies import BUSY, UNAVAILABLE, Entry, Reply
from loginmod.directories.ldap.search import Query, Searcher
from loginmod.directories.ldap.servers import Servers
from loginmod.directories.ldap.service_account import ServiceAccount
from loginmod.directories.ldap.summaries import Summaries
from loginmod.directories.ldap.syntax import Url, dn_key, fill_dn, parse_dn, short_name
from loginmod.directories.ldap.users import SHOWN_ATTRIBUTES, Users, plain_name
from loginmod.directories.ldap.writable import WritableServers
from loginmod.model.account import Account
from loginmod.model.errors import (
    BadCredentialsError,
    DirectoryUnavailableError,
    LoginError,
    PasswordExpiredError,
    mark_user,
)
from loginmod.model.identity import Identity
from loginmod.model.text import attribute_text


class LdapDirectory(Directory, ChangesAsUser, HasServers, Summarises):
    """A directory in which the LDAP server checks the password. Only passwords are written."""

    Options = LdapOptions
    options: LdapOptions

    def __init__(self, name: str, options: LdapOptions) -> None:
        super().__init__(name, options)
        self._account = ServiceAccount(options)
        self._searcher = self._new_searcher()
        self._servers = self._searcher.servers
        self._idleness = Idleness(options, self._searcher)
        self._writable = WritableServers(options, self._searcher, self._servers_at)
        self._users, self._group_rules = Users(options), GroupRules(options)
        self._summaries = Summaries(name, options, self._users, self._new_searcher())
        #: Each attribute of an identity, and its key in an entry's values.
        self._attribute_keys = [
            (name, short_name(source).lower()) for name, source in options.attributes.items()
        ]

    def _new_searcher(self) -> Searcher:
        others = {Url.parse(url): self._servers_at(url) for url in self.options.referral_urls}
        return Searcher(self._servers_at(*self.options.urls), others)

    def _servers_at(self, *urls: str) -> Servers:
        sources = [parse_server(url, self.options.timeout) for url in urls]
        return Servers(self.name, sources, self.options, self._account)

    def check_password(self, username: str, password: str) -> Identity:
        began = time.monotonic()
        if self._binds_first(username):
            log_in = self._bind_first if self.options.read_entry else self._bind_only
            return self._servers.run("user", lambda own: log_in(own, username, password), began)
        if (entry := self._users.find(self._searcher, username)) is None:
            refusal = BadCredentialsError(reason=f"{self.name!r} has no user {username!r}")
            raise mark_user(refusal, exists=False)
        groups = self._groups(self._searcher, entry, username)
        # Searching for the groups while the bind is on its way saves a round trip. The result is
        # used only if the bind succeeds.
        meanwhile = groups.prefetch if self.options.prefetch_groups and groups.user_id else None
        servers, dn = self._searcher.servers_of(entry.origin), entry.dn
        try:
            reply = servers.run("user", lambda own: self._bind(own, dn, password, meanwhile), began)
        except BadCredentialsError:
            # By default, OpenLDAP reports a locked account as a wrong password.
            states.check_unlocked(entry, self._searcher, self.options.password_policy_dn)
            raise
        return self._logged_in(groups, username, reply)

    def _binds_first(self, username: str) -> bool:
        """False if the user's entry is searched for first, to bind with its DN."""
        options = self.options
        # Only a search can tell a mail address from a UPN.
        may_be_mail = options.is_windows and options.binds_by_logon_name and "@" in username
        return bool(options.user_dn) and not (may_be_mail and options.bind_dn)

    def _groups(self, searcher: Searcher, entry: Entry, typed: str) -> Groups:
        return Groups(self._group_rules, searcher, entry, self._users.user_id(entry, typed))

    def _searcher_for(self, own: Connection) -> Searcher:
        """Search as the service account if there is one, or else on the user's own connection."""
        return self._searcher if self.options.bind_dn else attrs.evolve(self._searcher, own=own)

    def _bind_only(self, own: Connection, username: str, password: str) -> Identity:
        user_id = self._typed_id(username)
        return self._identity_without_entry(
            own, user_id, self._bind(own, self._dn_of(user_id), password)
        )

    def _typed_id(self, username: str) -> str:
        """Return the id of a user whose entry may not be read."""
        if self.options.binds_by_logon_name and re.search(r"[\\@/]", username):
            raise BadCredentialsError(reason="without read_entry, a name must be plain ASCII")
        name = plain_name(username)
        return name if self.options.java_exact else name.lower()

    def _dn_of(self, username: str) -> str:
        options = self.options
        if options.windows and options.binds_by_logon_name:
            return options.windows.logon_name(username, options.user_dn)
        return fill_dn(options.user_dn, username)

    def _identity_without_entry(self, own: Connection, user_id: str, reply: Reply) -> Identity:
        entry = Entry(self._dn_of(user_id))
        groups = Groups(self._group_rules, self._searcher_for(own), entry, user_id).memberships()
        return Identity(user_id, groups, (), _warnings(reply), self.name)

    def _logged_in(self, groups: Groups, typed: str, reply: Reply) -> Identity:
        states.check_usable(groups.user)
        # A server that counts grace logins has already decided about the password's age.
        if self.options.password_ageing and "grace_logins" not in reply.policy:
            states.check_password_age(groups.user)
        return self._identity(groups, typed, _warnings(reply))

    def _bind_first(self, own: Connection, username: str, password: str) -> Identity:
        bound = self._dn_of(username)
        reply = self._bind(own, bound, password)
        searcher = self._searcher_for(own)
        if (entry := self._users.find(searcher, username)) is None:
            if self.options.bind_is_enough:
                return self._identity_without_entry(own, self._typed_id(username), reply)
            raise BadCredentialsError(
                reason=f"{bound!r} could bind, but its entry is hidden or fails user_filter"
            )
        if dn_key(entry.dn) != dn_key(bound):
            # The search may have found a different account, so check the password for it too.
            self._bind(own, entry.dn, password)
        return self._logged_in(self._groups(searcher, entry, username), username, reply)

    def _bind(
        self,
        connection: Connection,
        dn: str,
        password: str,
        meanwhile: Callable[[], None] | None = None,
    ) -> Reply:
        policy = self.options.password_policy
        try:
            reply = connection.bind(dn, password, policy=policy, meanwhile=meanwhile)
        except ServerError as error:
            raise UnansweredBindError(str(error)) from None
        server = connection.name
        explain_if_read(lambda: f"{server} bind as {dn!r}: {reply}")
        if refusal := states.bind_refusal(reply, dn):
            if isinstance(refusal, PasswordExpiredError) and reply.code != 0:
                refusal.can_change &= self._writable.serves_expired(dn)
            raise refusal
        if reply.code in (BUSY, UNAVAILABLE):
            raise ServerError(f"bind failed: {reply}")
        if reply.code != 0:
            # The server may have tried the password already, so do not retry on another replica.
            raise self._servers.outage(f"{connection.url}: bind failed: {reply}")
        return reply

    def change_password(self, username: str, old: str, new: str) -> None:
        def find(searcher: Searcher) -> Entry:
            if (entry := self._users.find(searcher, username)) is None:
                raise BadCredentialsError(reason=f"{self.name!r} has no user {username!r}")
            states.check_usable(entry)
            return entry

        def find_own(own: Connection) -> Entry:
            return find(self._searcher_for(own))

        with before_the_change():
            entry = find(self._searcher) if self.can_look_up() else Entry(self._dn_of(username))
        PasswordChange(self.options, self._writable, entry, find_own, old, new).run()

    def why_no_change(self, username: str, user: Identity) -> str | None:
        if user.attribute("grace_logins") == "0":
            return "a change needs a bind, and this login took the last grace login"
        if self.options.binds_by_logon_name and not self.options.read_entry:
            return "Active Directory needs the user's DN for a change, and read_entry is false"
        return self._writable.why_none_for(user.user_id)

    def can_look_up(self) -> bool:
        # With `user_dn` and no service account, an entry may be readable only by its own user.
        return self.options.read_entry and bool(self.options.bind_dn or not self.options.user_dn)

    def find_user(self, username: str) -> Identity | None:
        entry = self._entry(username)
        return self._looked_up(entry, username) if entry else None

    def find_again(self, user_id: str) -> Identity | None:
        entry = self._users.find_again(self._searcher, user_id)
        return self._looked_up(entry, user_id) if entry else None

    def find_with_aliases(self, username: str) -> tuple[Identity | None, Collection[str]]:
        if (entry := self._entry(username)) is None:
            return None, ()
        return self._looked_up(entry, username), self._users.aliases(entry)

    def accounts_named(self, name: str) -> list[NamedAccount]:
        users, found = self._users, list[NamedAccount]()
        for entry in users.find_all(self._searcher, name):
            account = Account(users.user_id(entry, name) or name, self.name, users.stable_id(entry))
            found.append((account, users.aliases(entry)))
        return found

    def summary(self, name: str) -> AccountSummary | None:
        if (entry := self._entry(name)) is None:
            return None
        searcher = self._summaries.searcher
        groups = self._groups(searcher, entry, name)
        more = searcher.read(entry, *SHOWN_ATTRIBUTES) or entry
        whole = attrs.evolve(entry, values={**entry.values, **more.values})
        summary = self._summaries.of(whole, groups.user_id or name)
        identity = attrs.evolve(summary.identity, memberships=groups.memberships())
        return attrs.evolve(summary, identity=identity)

    def search(self, words: Sequence[str], after: str, limit: int) -> list[AccountSummary]:
        return self._summaries.search(words, limit)

    def _entry(self, username: str) -> Entry | None:
        entry = self._users.find(self._searcher, username)
        if entry is None and self._users.needs_search_by_id:
            entry = self._users.find_by_id(self._searcher, username)
        return entry

    def _looked_up(self, entry: Entry, typed: str) -> Identity:
        """Return the identity of a user who has not bound. Raise if the account is blocked."""
        states.check_usable(entry)
        states.check_unlocked(entry, self._searcher, self.options.password_policy_dn)
        self._idleness.check(entry)
        return self._identity(self._groups(self._searcher, entry, typed), typed, {})

    def _identity(self, groups: Groups, typed: str, warnings: dict[str, list[str]]) -> Identity:
        entry, user_id = groups.user, groups.user_id
        self._users.check_id(groups.searcher, entry, typed, user_id)
        memberships = groups.memberships()
        explain_if_read(lambda: f"groups: {', '.join(sorted(map(str, memberships))) or 'none'}")
        attributes = {}
        for name, key in self._attribute_keys:
            if values := entry.values.get(key):
                attributes[name] = list(map(attribute_text, values))
        attributes |= warnings
        return Identity(
            user_id, memberships, (), attributes, self.name, stable_id=self._users.stable_id(entry)
        )

    def probes(self) -> Mapping[str, Callable[[], object]]:
        urls = (*self.options.urls, *self.options.referral_urls)
        probes: dict[str, Callable[[], object]] = {
            url: functools.partial(self._probe, url) for url in urls
        }
        if self.can_look_up() and any(map(parse_dn, self.options.group_map)):
            probes["group_map"] = self._probe_group_map
        if self.can_look_up() and self.options.password_policy_dn:
            probes["password_policy_dn"] = self._probe_policy
        return probes

    def ping(self) -> None:
        self._servers.run("service", Connection.ping)

    @property
    def replicas(self) -> Collection[str]:
        return self.options.urls

    def _probe(self, url: str) -> None:
        """Try one server, or each host behind a DNS name. The error is about these alone."""
        source = parse_server(url, self.options.timeout)
        try:
            hosts = [source] if isinstance(source, Url) else source.urls()
        except DiscoveryError as error:
            raise DirectoryUnavailableError(str(error)) from None
        faults = {host: fault for host in hosts if (fault := self._probe_host(host, url))}
        if faults and isinstance(source, Url):
            raise DirectoryUnavailableError(faults[source])
        if faults:
            each = "; ".join(f"{host}: {fault}" for host, fault in faults.items())
            left = f"{len(hosts) - len(faults)} of {len(hosts)} hosts reached"
            raise DirectoryUnavailableError(f"{each}; {left}")

    def _probe_host(self, host: Url, url: str) -> str | None:
        options = self.options
        with contextlib.closing(Servers(self.name, [host], options, self._account)) as server:
            try:
                server.run("service", lambda connection: None)
                # With `user_dn` and no service account, the server may let only users search.
                if url in options.urls and self.can_look_up():
                    searcher = attrs.evolve(self._searcher, servers=server)
                    self._users.find(searcher, PROBE)
                    searcher.find(options.group_base, f"(cn={PROBE})", Query("one", ("cn",)))
            except LoginError as error:
                return error.reason.removeprefix(str(server.outage(""))).removeprefix(f"{host}: ")
        return None

    def _probe_group_map(self) -> None:
        """Check that the groups exist. A mistyped DN would silently give nobody the role."""
        dns = filter(parse_dn, self.options.group_map)
        missing = [repr(dn) for dn in dns if self._searcher.read(Entry(dn)) is None]
        if missing:
            raise LoginError(f"these groups do not exist, or are hidden: {', '.join(missing)}")

    def _probe_policy(self) -> None:
        """Without the policy, a look-up would not notice that an idle account is locked."""
        dn = self.options.password_policy_dn
        if self._searcher.read(Entry(dn), may_be_hidden=True) is None:
            raise LoginError(f"the policy {dn!r} does not exist, or is hidden")

    def close(self) -> None:
        for searcher in (self._searcher, self._summaries.searcher):
            for servers in (searcher.servers, *searcher.others.values()):
                servers.close()


def _warnings(reply: Reply) -> dict[str, list[str]]:
    return {name: [str(value)] for name, value in reply.policy.items()} if reply.policy else {}
