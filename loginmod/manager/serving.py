"""What a domain needs when its logins run on a web server's threads and processes."""

import contextlib
import logging
from collections.abc import Iterator

from loginmod.checks import waiting
from loginmod.directories.accounts import HashOptions
from loginmod.directories.hashes.queue import MAX_WAITING
from loginmod.manager.realm import Realm
from loginmod.model.client import Client
from loginmod.model.errors import DirectoryUnavailableError

log = logging.getLogger("loginmod.logins")


def waiting_limits(realm: Realm) -> list[int]:
    """Return each directory's limit on the logins that may hold a thread while they wait."""
    options = (each.options for each in realm.directories.values())
    return [each.max_waiting_hashes for each in options if isinstance(each, HashOptions)]


def with_bounded_waits(realm: Realm) -> contextlib.AbstractContextManager[None]:
    return waiting.at_most(min(waiting_limits(realm), default=MAX_WAITING))


@contextlib.contextmanager
def within_login_limit(realm: Realm, via: str, client: Client) -> Iterator[None]:
    """Run one login inside the block, or raise `DirectoryUnavailableError` if too many do."""
    with contextlib.ExitStack() as place:
        try:
            if realm.login_limit:
                place.enter_context(realm.login_limit.counting())
        except DirectoryUnavailableError as error:
            log.warning("refused a login from %s: %s", client.ip or "no address", error.reason)
            realm.report_refusal(via, client, error)
            raise
        yield


def warn_if_unshared(realm: Realm, *, is_certain: bool = True) -> None:
    """Call this in a server that has several worker processes, or may have."""
    if not (realm.store.shared or realm.has_warned_of_workers):
        realm.has_warned_of_workers = True
        log.log(
            logging.ERROR if is_certain else logging.WARNING,
            "the store is in this process's memory, and the server %s several workers: users are "
            "signed out at random, and each worker counts wrong passwords alone; give `store` a "
            "url, such as sqlite:///state.db",
            "has" if is_certain else "may have",
        )
