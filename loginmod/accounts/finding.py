"""Finding an account: by a name that an operator has typed, or again after an earlier login."""

import logging
from collections.abc import Collection, Iterable, Mapping

import attrs

from loginmod.contracts.credentials import Credentials
from loginmod.contracts.directory import Directory, FindsAccounts, NamedAccount, outage_of
from loginmod.contracts.origins import origin_behind, verified_as
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.model import outages
from loginmod.model.account import Account
from loginmod.model.errors import (
    AccessDeniedError,
    AccountStateError,
    BadCredentialsError,
    LoginError,
)
from loginmod.model.identity import Identity
from loginmod.model.text import MAX_NAME, fault, printable

log = logging.getLogger("loginmod")

#: A module may give a user an id that is longer than any name that a directory is asked for.
MAX_ID = 10_000


@attrs.define
class Matches:
    """What the directories know about one typed name."""

    name: str
    #: The accounts that can log in with the name, or could if they were not blocked.
    accounts: list[Account] = attrs.Factory(list)
    #: Every name by which those accounts are known to log in, and the typed one.
    names: set[str] = attrs.Factory(set)
    #: Why a directory gave no answer, if one gave none.
    error: LoginError | None = None
    #: False if some account of this name may be missing from `accounts`.
    is_complete: bool = True

    @property
    def with_namesakes(self) -> list[Account]:
        """One account that matches every user with this name as their id, then the others."""
        if not 0 < len(self.name) <= MAX_ID:
            return []
        named = Account(self.name)
        return [named, *(each for each in self.accounts if each.user_id != named.user_id)]

    def add(self, account: Account, aliases: Iterable[str] = ()) -> None:
        self.names.update([account.user_id, *aliases])
        if not any(map(account.is_certainly, self.accounts)):
            self.accounts.append(account)

    def affected(self, *, had_effect: bool) -> list[Account]:
        """Return the accounts to name in the events of a change. A mistyped name has none."""
        return self.accounts or (self.with_namesakes if had_effect or not self.is_complete else [])


def ambiguous(name: str, accounts: Iterable[Account]) -> ValueError:
    which = " and ".join(map(str, accounts))
    return ValueError(f"{name!r} matches {which}; choose a directory (--directory in a command)")


def resolve(domain: Domain, name: str, among: Iterable[Directory] | None = None) -> Matches:
    """Find the accounts with this id or login name.

    It asks the directories in `among`, or by default the domain's.
    """
    matches = Matches(name.strip(), names={name.strip()})
    if fault(matches.name, MAX_NAME):
        return matches
    if among is None:
        among = domain.verifying_directories()
        matches.is_complete = not any(map(knows_other_users, domain.entries))
    asked = {directory.name: directory for directory in among}
    for directory in asked.values():
        _ask(directory, matches)
    try:
        matches.accounts = one_for_each_person(matches.accounts, asked)
    except LoginError as error:
        matches.error, matches.is_complete = matches.error or error, False
    return matches


def one_for_each_person(accounts: list[Account], among: Mapping[str, Directory]) -> list[Account]:
    """Replace the two accounts of a provisioned user with the one that they log in to."""
    if len(among) < 2:
        return accounts
    kept = []
    for account in accounts:
        origin = origin_behind(account, among)
        has_home = origin and not origin.is_removed and origin.home.directory in among
        kept.append(origin.home if origin and has_home else account)
    return list(dict.fromkeys(kept))


def resolve_one(domain: Domain, name: str, among: Collection[Directory]) -> Account:
    """Return the one account. Raise `LookupError` if there is none, and `ValueError` for two."""
    fallbacks = domain.fallback_directories()
    # With password stacking, a later directory's user of this name is the same person.
    for are_fallbacks in (False, True):
        matches = resolve(domain, name, [d for d in among if (d in fallbacks) == are_fallbacks])
        if matches.error:
            raise matches.error
        if len(matches.accounts) > 1:
            raise ambiguous(name, matches.accounts)
        if matches.accounts:
            return matches.accounts[0]
    asked = ", ".join(each.name for each in among) or "none"
    raise LookupError(f"no directory has the user {name.strip()!r} (asked: {asked})")


def has_namesake(account: Account, directories: Mapping[str, Directory]) -> bool:
    """True if another directory has a user of this id, or cannot say whether it has."""
    matches = Matches(account.user_id)
    for name, directory in directories.items():
        if name != account.directory:
            _ask(directory, matches)
    return bool(matches.accounts) or not matches.is_complete


def knows_other_users(entry: Entry) -> bool:
    """True for a module such as `radius`, which verifies people who are in no directory."""
    for_people = any(kind.interactive or kind is Credentials for kind in entry.traits.accepts)
    return entry.verifies and for_people and entry.directory is None


def _ask(directory: Directory, matches: Matches) -> None:
    try:
        found = _accounts_in(directory, matches.name) if directory.can_look_up() else None
    except (AccountStateError, AccessDeniedError):
        # The account exists, but its directory will not say more about a blocked user, such as
        # whether this name is their id.
        matches.add(Account(matches.name, directory.name))
        found = None
    except LoginError as error:
        log.warning("%r could not say who a name is: %s", directory.name, printable(error.reason))
        matches.error, found = error, None
    if found is None:
        matches.is_complete = False
    for account, aliases in found or ():
        matches.add(account, aliases)


def _accounts_in(directory: Directory, name: str) -> list[NamedAccount] | None:
    """Return None if the directory turns out to have no way to look users up."""
    try:
        if isinstance(directory, FindsAccounts):
            return directory.accounts_named(name)
        user, aliases = directory.find_with_aliases(name)
        return [(Account(user.user_id, directory.name, user.stable_id), aliases)] if user else []
    except BadCredentialsError:
        return []
    except LoginError:
        raise
    except NotImplementedError:
        return None
    except OSError as error:
        raise outage_of(directory, error) from error
    except Exception as error:
        raise outages.report(f"directory {directory.name!r}", error) from error


def find_again(owner: Identity, directories: Mapping[str, Directory], what: str) -> Identity:
    """Return the owner of a token or passkey as their directory has them now.

    Raise `BadCredentialsError` unless it is certainly the same account.
    """
    account = verified_as(Account.of(owner), directories)
    user_id, name = account.user_id, account.directory or ""
    if (directory := directories.get(name)) is None:
        raise BadCredentialsError(reason=f"the {what}'s directory {name!r} is gone")
    if (user := directory.lookup_again(user_id)) is None:
        raise BadCredentialsError(reason=f"{name!r} no longer has the user {user_id!r}")
    if not account.is_certainly(Account.of(user)):
        raise BadCredentialsError(
            reason=f"the {what} belongs to an earlier account named {user_id!r}"
        )
    return user
