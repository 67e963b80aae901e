"""All that is known about one person, gathered for an administrator."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import attrs

from loginmod.accounts.finding import Matches, one_for_each_person, resolve
from loginmod.admin import items
from loginmod.admin.finding_people import in_each, summary_of
from loginmod.admin.items import Item
from loginmod.admin.refusals import Refusal
from loginmod.contracts.origins import origin_behind
from loginmod.contracts.summaries import AccountSummary
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.errors import LoginError, StoreUnavailableError
from loginmod.model.identity import Identity
from loginmod.model.text import fold
from loginmod.modules.provision import Provision
from loginmod.sessions.session import Session


@attrs.frozen
class Person:
    """One person's accounts, and what loginmod keeps about them."""

    identity: Identity
    """The account that they sign in to. It is only a name if no directory has one."""
    accounts: Sequence[AccountSummary] = ()
    """That account, then any that adds to it: a provisioned one, or one that only gives groups."""
    namesakes: Sequence[Identity] = ()
    """Other people's accounts that have the same name."""
    sessions: Mapping[str, Sequence[Session]] = attrs.Factory(dict)
    """The live sessions, by domain. Every domain that was asked about has a key."""
    items: Sequence[Item] = ()
    """The locks, second factors, tokens and remembered browsers."""
    refusals: Sequence[Refusal] = ()
    """The refusals that are kept under any of the person's names, the latest first."""
    outages: Sequence[str] = ()
    """Why parts of this are missing: one reason for each server that gave no answer."""


class PersonReader:
    """Reads one person. Each directory is asked for the name once, however many domains use it."""

    def __init__(self, realms: Sequence[Realm], name: str, directory: str | None) -> None:
        """`realms` has every domain's, with the preferred one first."""
        self._realms, self._directories = realms, realms[0].directories
        self._name, self._wanted, self._outages = name.strip(), directory, list[str]()
        verifying = [each for realm in realms for each in realm.domain.verifying_directories()]
        asked = list(dict.fromkeys([*verifying, *self._directories.values()]))
        answers = in_each(asked, lambda each: resolve(realms[0].domain, name, [each]))
        self._matches = {each.name: found for each, found in zip(asked, answers, strict=True)}
        self._adding = self._directories_that_add_groups()
        self._outages += [found.error.reason for found in answers if found.error]

    def person(self, realms: Sequence[Realm], refusals: Sequence[Refusal]) -> Person:
        people = self._people()
        chosen = (each for each in people if self._wanted in (None, *(a.directory for a in each)))
        known_accounts = next(chosen, [])
        own = known_accounts or [Account(self._name, self._wanted)]
        summaries, names = list(self._summaries(known_accounts)), self._names(own)
        is_described = summaries and summaries[0].identity.directory == own[0].directory
        user = summaries[0].identity if is_described else own[0].as_identity()
        domains, folded = [realm.domain.name for realm in realms], set(map(fold, names))
        refusals = [r for r in refusals if fold(r.username or "") in folded and r.domain in domains]
        sessions = {realm.domain.name: _sessions(realm, own) for realm in realms}
        exists = known_accounts or any(sessions.values())
        found: list[Item] = []
        for realm in realms:
            found += items.locks(realm, names, {each.ip for each in refusals if each.ip})
            for read in (*items.READERS, *([items.own_factors] if exists else [])):
                with self._noting_outage():
                    found += read(realm, user)
        return Person(
            user,
            summaries,
            [each[0].as_identity() for each in people if each is not own],
            sessions,
            items.merged(found),
            refusals,
            list(dict.fromkeys(self._outages)),
        )

    def _people(self) -> list[list[Account]]:
        """Return the accounts of each person of the name. Each one's own account comes first."""
        found = [each for matches in self._matches.values() for each in matches.accounts]
        found += self._known_only_here(found)
        with self._noting_outage():
            found = one_for_each_person(found, self._directories)
        people = [[each] for each in found if each.directory not in self._adding]
        for accounts in people:
            with self._noting_outage():
                origin = origin_behind(accounts[0], self._directories)
                if origin and not origin.is_removed and not origin.local.is_certainly(accounts[0]):
                    accounts.append(origin.local)
            for name in self._adding - {each.directory for each in accounts}:
                accounts += self._found_in(name, accounts[0].user_id).accounts
        return people or [[each] for each in found]

    def _known_only_here(self, found: Sequence[Account]) -> list[Account]:
        """Return the users of directories that cannot say, as their sessions and factors show."""
        silent = {name for name, matches in self._matches.items() if not matches.is_complete}
        silent |= {name for name, each in self._directories.items() if not each.can_look_up_ids()}
        silent -= {each.directory for each in found}
        seen: list[Account] = []
        for realm in self._realms if silent else ():
            seen += realm.signed_in_as(self._name)
            seen += (Account.of(s.real_identity) for s in _sessions(realm, [Account(self._name)]))
            with self._noting_outage():
                seen += items.owners_of_factors(realm, self._name)
        return list({each.directory: each for each in seen if each.directory in silent}.values())

    def _directories_that_add_groups(self) -> set[str]:
        domains = [realm.domain for realm in self._realms]
        entries = [entry for domain in domains for entry in domain.entries if entry.directory]
        verifying = {entry.directory for entry in entries if entry.verifies}
        # A provisioned account is tied to its person by its origin, and not by its name.
        givers = (entry for domain in domains for entry in domain.role_givers)
        giving = (entry.directory for entry in givers if entry.module is not Provision)
        return {each.name for each in giving if each and each not in verifying}

    def _found_in(self, directory: str, name: str) -> Matches:
        typed = self._matches[directory]
        if typed.error or name == self._name:
            return typed
        return resolve(self._realms[0].domain, name, [self._directories[directory]])

    def _summaries(self, accounts: Sequence[Account]) -> Iterator[AccountSummary]:
        for account in accounts:
            directory = self._directories.get(account.directory or "")
            if not (directory and directory.can_look_up()) or self._matches[directory.name].error:
                continue
            is_found = account in self._matches[directory.name].accounts
            with self._noting_outage():
                if is_found or directory.can_look_up_ids():
                    summary = summary_of(directory, account, self._name)
                    only_adds = summary.only_adds or directory.name in self._adding
                    yield attrs.evolve(summary, only_adds=only_adds)

    def _names(self, accounts: Sequence[Account]) -> set[str]:
        """Return every name under which the person may have been locked or refused."""
        names = {self._name, *(each.user_id for each in accounts)}
        asked = (self._matches.get(each.directory or "") for each in accounts)
        return names.union(*(matches.names for matches in asked if matches))

    @contextlib.contextmanager
    def _noting_outage(self) -> Iterator[None]:
        try:
            yield
        except StoreUnavailableError:
            raise
        except LoginError as error:
            self._outages.append(error.reason)


def _sessions(realm: Realm, accounts: Sequence[Account]) -> list[Session]:
    return sorted(realm.live_sessions(accounts), key=lambda each: -each.last_seen_at)
