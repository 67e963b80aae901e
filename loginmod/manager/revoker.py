"""Ending users' sessions and tokens. Every change to an account that does so uses `changing`."""

import contextlib
import functools
import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TYPE_CHECKING, cast

from loginmod.accounts.finding import Matches
from loginmod.checks import counters
from loginmod.contracts.revoker import AnnouncesChanges, Revoker, replaced_passwords
from loginmod.engine.domain import Domain
from loginmod.manager.events import AccountChanged
from loginmod.manager.revocation_steps import forgetting_steps, hook_step
from loginmod.model.account import Account
from loginmod.model.client import Client
from loginmod.model.crashes import call_all
from loginmod.model.errors import (
    DirectoryUnavailableError,
    LoginError,
    StoreUnavailableError,
    mark_change,
    was_change_made,
)
from loginmod.model.identity import Identity
from loginmod.model.text import printable
from loginmod.sessions.owed_revocations import (
    SESSIONS_STEP,
    TAKE_OVER_SECONDS,
    Extent,
    RevocationTask,
)

if TYPE_CHECKING:
    from loginmod.manager.realm import Realm

log = logging.getLogger("loginmod")


class DomainsRevoker(Revoker, AnnouncesChanges):
    """The revoker that the loader gives out. The loader fills `realms` once it has built them."""

    def __init__(self) -> None:
        self.realms: list[Realm] = []

    def __call__(self, user: str | Identity) -> None:
        def revoke(realm: "Realm") -> None:
            if isinstance(user, str):
                self.revoke(realm, user)
            else:
                self.revoke_account(realm, Account.of(user))

        # If one domain fails, the others must still end their sessions.
        call_all(functools.partial(revoke, realm) for realm in self.realms)

    def revoke(self, realm: "Realm", name: str) -> tuple[int, Matches]:
        """Revoke every user of this name, in one domain.

        Return the number of sessions that ended, and the accounts that were found.
        """
        matches, ended = Matches(name.strip()), list[int]()

        def end_access(account: Account) -> None:
            ended.append(_revoke_now(realm, account))

        def by_id() -> None:
            call_all(functools.partial(end_access, each) for each in matches.with_namesakes)

        def by_login_name() -> None:
            nonlocal matches
            matches = realm.resolve(name)
            call_all(functools.partial(end_access, each) for each in matches.with_namesakes[1:])

        def announce() -> None:
            for account in matches.affected(had_effect=any(ended)):
                _announce(realm, "end-sessions", account)

        # The id comes first, since a directory may take long to say who else is meant.
        self._call_all(f"the sessions of {name!r} have ended", [by_id, by_login_name, announce])
        return sum(ended), matches

    def revoke_account(self, realm: "Realm", account: Account) -> int:
        """Like `revoke`, but leave namesakes alone. Return how many sessions ended."""
        ended = list[int]()

        def end_access() -> None:
            ended.append(_revoke_now(realm, account))

        announce = functools.partial(_announce, realm, "end-sessions", account)
        self._call_all(f"the sessions of {account} have ended", [end_access, announce])
        return sum(ended)

    def _call_all(self, done: str, calls: Iterable[Callable[[], object]]) -> None:
        try:
            call_all(calls)
        except StoreUnavailableError:
            # The task itself may not have been stored, so do not promise a retry.
            raise
        except LoginError as error:
            raise self._unfinished(done, error) from error

    def after(self, user: Identity) -> contextlib.AbstractContextManager[None]:  # type: ignore[override]
        if not isinstance(user, Identity):
            raise TypeError("after() takes an Identity, such as self.verified_identity()")
        return self.changing_own_password(RevocationTask(Account.of(user)))

    @contextlib.contextmanager
    def changing_own_password(
        self, task: RevocationTask, *then: Callable[[], object]
    ) -> Iterator[None]:
        """Like `changing`, but if a module fails after the write, log that instead of raising.

        If the user were told of an outage, they would keep trying a password that no longer works.
        """
        is_written = False
        try:
            with self.changing(task, "has a new password", *then):
                yield
                is_written = True
        except DirectoryUnavailableError as error:
            if not is_written or isinstance(error, StoreUnavailableError):
                raise
            log.error("%s", printable(str(error)))

    @contextlib.contextmanager
    def changing(
        self, task: RevocationTask, outcome: str, *then: Callable[[], object]
    ) -> Iterator[None]:
        """Wrap the write of a change. Afterwards, revoke in every domain, and call `then`.

        If the store is down, the block does not run. If the revocation fails, it is retried later,
        and the error's message includes `outcome`, such as "is disabled".
        """
        try:
            for realm in self.realms:
                realm.owed_revocations.add(task)
        except StoreUnavailableError as error:
            # Any task that was stored stays, and removing it would only wait for the store again.
            raise mark_change(
                StoreUnavailableError(f"nothing was changed: {error}"), made=False
            ) from None
        with replaced_passwords() as replaced:
            try:
                yield
            except BaseException as error:
                if isinstance(error, LoginError) and replaced:
                    self._finish(task, outcome, then)
                else:
                    self._give_up(task, error)
                raise
        self._finish(task, outcome, then)

    def _give_up(self, task: RevocationTask, error: BaseException) -> None:
        """Delete the tasks if the change has certainly not been made. Otherwise they fall due."""
        for realm in self.realms:
            if isinstance(error, LoginError) and was_change_made(error) is False:
                # A task that stays causes one more revocation, which is no reason to hide `error`.
                with contextlib.suppress(StoreUnavailableError):
                    realm.owed_revocations.remove(task)
            else:
                realm.sweeper.start()

    def _finish(
        self, task: RevocationTask, outcome: str, then: Iterable[Callable[[], object]]
    ) -> None:
        revocations = [functools.partial(each.owed_revocations.run, task) for each in self.realms]
        try:
            call_all([*revocations, *then])
        except LoginError as error:
            raise self._unfinished(f"{task.account} {outcome}", error) from error

    def _unfinished(self, done: str, error: LoginError) -> DirectoryUnavailableError:
        for realm in self.realms:
            realm.sweeper.start()
        if self.realms[0].store.shared:
            retry = f"any running node tries again every {TAKE_OVER_SECONDS} s"
        else:
            retry = "the store is in this process's memory, so repeat the change if it ends"
        is_store = isinstance(error, StoreUnavailableError)
        kind = StoreUnavailableError if is_store else DirectoryUnavailableError
        message = f"{done}, but the rest is owed ({error.reason}); {retry}"
        return mark_change(kind(message), made=True)

    def forget(self, user: Identity) -> None:
        steps = (forgetting_steps(realm, Account.of(user)).values() for realm in self.realms)
        call_all(step for each in steps for step in each)

    def end_browser_trust(self, user: Identity) -> None:
        """Call this when the user's second factors have changed."""
        # If the store is down, the next login still sees that the factors differ.
        with contextlib.suppress(StoreUnavailableError):
            for realm in self.realms:
                realm.trusted_browsers.forget_user(user)

    def domains(self) -> list[Domain]:
        return [realm.domain for realm in self.realms]

    def finish_removal(self, account: Account) -> bool:
        was_owed = False
        # A store that is down cannot tell, and that alone is no reason to refuse a new user.
        with contextlib.suppress(StoreUnavailableError):
            for realm in self.realms:
                owed = realm.owed_revocations
                tasks = owed.unfinished([account], realm.revocations.mark().number)
                keys = [task.key for task in tasks if task.extent is Extent.EVERYTHING]
                was_owed |= bool(keys)
                try:
                    owed.run_overdue(keys)
                except LoginError as error:
                    problem = f"the removal of {account} is still unfinished ({error.reason})"
                    raise DirectoryUnavailableError(f"nothing was changed: {problem}") from error
        return was_owed

    def unlock(self, realm: "Realm", matches: Matches | None, ip: str | None) -> int:
        """Lift one domain's locks on a user, an address or the pair. Return how many there were."""
        ip, store, domain = Client(ip).ip, realm.store, realm.domain.name
        if matches is None:
            locks = counters.unlock(store, domain, None, ip)
            realm.announce_change(AccountChanged, None, action="unlock", detail=ip or "")
            return locks
        names = counters.with_locked_names(store, domain, matches.names)
        locks = sum(counters.unlock(store, domain, name, ip) for name in names)
        calls: list[Callable[[], object]] = [
            hook_step(entry.name, entry.module.unlock_user, entry.options, account.user_id)
            for account in matches.with_namesakes
            for entry in realm.domain.all_entries()
        ]
        for account in matches.affected(had_effect=locks > 0):
            calls.append(functools.partial(_announce, realm, "unlock", account, ip or ""))
        call_all(calls)
        return locks

    def lift_password_locks(self, names: Collection[str]) -> None:
        """Let a user try a password that was reset.

        Limits on second factors stay. Otherwise whoever can read the user's mail could reset the
        password again and again, for unlimited guesses at their code.
        """
        for realm in self.realms:
            store, domain = realm.store, realm.domain.name
            known = counters.with_locked_names(store, domain, names)
            counters.clear_wrong_passwords(store, domain, known)

    def announce(self, action: str, account: Account, detail: str = "") -> None:
        for realm in self.realms:
            _announce(realm, action, account, detail)


def _revoke_now(realm: "Realm", account: Account) -> int:
    """End the account's sessions and tokens in one domain. Return how many sessions ended."""
    return cast(int, realm.owed_revocations.run(RevocationTask(account))[SESSIONS_STEP])


def _announce(realm: "Realm", action: str, account: Account, detail: str = "") -> None:
    realm.announce_change(AccountChanged, account.as_identity(), action=action, detail=detail)
