"""Asking every directory at once who has a name, or a part of one."""

import concurrent.futures
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import attrs

from loginmod.accounts.finding import Matches, resolve
from loginmod.contracts.directory import Directory, outage_of
from loginmod.contracts.summaries import AccountSummary, Summarises, blocked
from loginmod.engine.domain import Domain
from loginmod.model import outages
from loginmod.model.account import Account
from loginmod.model.errors import DirectoryUnavailableError, LoginError
from loginmod.model.text import MAX_NAME, fault

T = TypeVar("T")
MAX_WORDS = 10
#: People paste `Doe, Jane` and `"Jane Doe" <jane@example.org>`.
_WORD = re.compile(r'[^\s,;<>"]+')


@attrs.frozen
class Found:
    """What one directory answered to a search."""

    directory: str
    """The directory's name."""
    accounts: Sequence[AccountSummary] = ()
    """The accounts that match, ordered by id."""
    after: str = ""
    """If there is another page, the `after` that gives it."""
    remark: str = ""
    """Why the list may be incomplete, such as an outage."""


def in_each(directories: Sequence[Directory], ask: Callable[[Directory], T]) -> list[T]:
    """Ask in parallel, so that the waits for slow directories do not add up."""
    if len(directories) < 2:
        return list(map(ask, directories))
    with concurrent.futures.ThreadPoolExecutor(16) as pool:
        return list(pool.map(ask, directories))


def search(directory: Directory, domain: Domain, text: str, after: str, limit: int) -> Found:
    name, words = directory.name, _WORD.findall(text)
    if problem := next(filter(None, (fault(each, MAX_NAME) for each in (text, after) if each)), ""):
        raise ValueError(f"the text to search for {problem}")
    if len(words) > MAX_WORDS:
        raise ValueError(f"a search has at most {MAX_WORDS} words")
    searches = directory if isinstance(directory, Summarises) else None
    if not directory.can_look_up():
        return Found(name, remark=f"{name} cannot look users up, so it was not searched.")
    if not (words or (searches and searches.can_list)):
        return Found(name, remark=f"The users of {name} are not listed. Search for one.")
    try:
        # Only this finds a name that is not stored as it is typed, such as DOMAIN\user.
        named = [] if after else _named(directory, resolve(domain, text, [directory]))
    except LoginError as error:
        return Found(name, remark=f"{name} was not searched: {error.reason}")
    try:
        found = searches.search(words, after, limit + 1) if searches else None
    except LoginError as error:
        return Found(name, named, remark=f"{name} was not searched: {error.reason}")
    if found is None:
        return Found(name, named, remark=f"{name} can only look up a whole name.")
    shown = found[:limit]
    ids = {each.identity.user_id for each in shown}
    accounts = [*(each for each in named if each.identity.user_id not in ids), *shown]
    if len(found) <= limit:
        return Found(name, accounts)
    if searches and searches.can_list:
        return Found(name, accounts, after=shown[-1].identity.user_id)
    return Found(
        name, accounts, remark=f"Over {limit} users of {name} match. Type more of the name."
    )


def _named(directory: Directory, matches: Matches) -> list[AccountSummary]:
    if matches.error:
        raise matches.error
    return [summary_of(directory, each, matches.name) for each in matches.accounts]


def summary_of(directory: Directory, account: Account, typed: str) -> AccountSummary:
    """Describe an account that `resolve` has found, or raise `DirectoryUnavailableError`."""
    try:
        # Some directories find a user only by their login name, and not by their id.
        for name in dict.fromkeys([account.user_id, typed]):
            if isinstance(directory, Summarises):
                summary = directory.summary(name)
            else:
                summary = AccountSummary(user) if (user := directory.lookup(name)) else None
            if summary and summary.identity.user_id == account.user_id:
                return summary
    except DirectoryUnavailableError:
        raise
    except LoginError as error:
        return blocked(account.as_identity(), error)
    except OSError as error:
        raise outage_of(directory, error) from error
    except Exception as error:
        crash = outages.report(f"directory {directory.name!r}", error)
        raise DirectoryUnavailableError(crash.reason) from error
    return AccountSummary(account.as_identity(), "refused", "a look-up by its id does not find it")
