"""What one revocation does in one domain, as steps that can be retried one by one."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from loginmod.contracts.origins import origins_named, source_of
from loginmod.manager.events import AccountChanged
from loginmod.model import outages
from loginmod.model.account import Account
from loginmod.model.account_snapshots import accounts_of
from loginmod.model.errors import LoginError, SessionEndedError
from loginmod.policies.revocation import module_step
from loginmod.sessions.owed_revocations import SESSIONS_STEP, Extent, RevocationTask, Steps
from loginmod.sessions.revocations import covers
from loginmod.sessions.session import notes_of, stored

if TYPE_CHECKING:
    from loginmod.manager.realm import Realm


def steps_of(realm: "Realm", task: RevocationTask) -> Steps:
    """Return a task's steps. Sessions come first, so that a module's outage cannot delay them."""
    steps: Steps = {SESSIONS_STEP: functools.partial(_end_sessions_of, realm, task)}
    if task.extent is not Extent.SESSIONS:
        user = task.account.as_identity()
        for number, entry in enumerate(realm.domain.all_entries(), 1):
            hook, arguments = entry.module.on_user_revoked, (entry.options, realm.domain.name, user)
            steps[module_step(number, entry)] = hook_step(entry.name, hook, *arguments)
    if task.extent is Extent.EVERYTHING:
        steps |= forgetting_steps(realm, task.account)
    return steps


def forgetting_steps(realm: "Realm", account: Account) -> Steps:
    user = account.as_identity()
    steps: Steps = {"removal": functools.partial(realm.revocations.record_removal, user)}
    for number, entry in enumerate(realm.domain.all_entries(), 1):
        forget = hook_step(entry.name, entry.module.forget_user, entry.options, user)
        step = functools.partial(_unless_moved, realm, account, forget)
        steps[f"forget {module_step(number, entry)}"] = step
    return steps


def _unless_moved(realm: "Realm", account: Account, forget: Callable[[], None]) -> None:
    """A user who has moved keeps their second factors when their old account is removed."""
    # Unlike `moved_to`, this also asks a directory into which no module provisions any more.
    for origin in origins_named(account.user_id, realm.directories):
        if origin.has_moved and not origin.is_removed and origin.source.is_certainly(account):
            return
    forget()


def hook_step(module: str, hook: Callable[..., object], *arguments: object) -> Callable[[], None]:
    """Return a call of a module's hook whose errors name the module."""

    def call() -> None:
        try:
            hook(*arguments)
        except LoginError as error:
            error.reason = f"{module}: {error.reason}"
            raise
        except Exception as error:
            raise outages.report(f"{module}.{hook.__name__}()", error) from error

    return call


def end_everybodys_sessions(realm: "Realm") -> int:
    """End all sessions and remember-me tokens. API tokens stay."""
    realm.revocations.record(None)
    realm.tokens.revoke_all(None)
    ended = _end(realm, realm.sessions.keys(None))
    realm.announce_change(AccountChanged, None, action="end-sessions")
    return ended


def _end_sessions_of(realm: "Realm", task: RevocationTask) -> int:
    ended = _end_sessions_under(realm, task, task.account)
    # A provisioned user's tokens name their source, and so do those from before a move.
    source = source_of(task.account, realm.directories)
    return ended + (_end_sessions_under(realm, task, source) if source else 0)


def _end_sessions_under(realm: "Realm", task: RevocationTask, revoked: Account) -> int:
    directories = realm.directories
    sessions_only = task.extent is Extent.SESSIONS
    # Record the revocation first, to stop a login in progress that has no session to end yet.
    realm.revocations.record(revoked, sessions_only=sessions_only)
    if not sessions_only:
        realm.tokens.revoke_all(revoked.user_id, lambda its: revoked.is_possibly(its, directories))
    for session in realm.sessions_acting_as(revoked.user_id):
        accounts = accounts_of(session.identity, stored(session).state.substitute_snapshots)
        if covers(revoked, accounts, directories):
            with contextlib.suppress(SessionEndedError):
                realm.act_as(session, None)
    keys = []
    for session in filter(None, map(realm.sessions.get, realm.sessions.keys(revoked.user_id))):
        accounts = accounts_of(session.real_identity, stored(session).state.snapshots)
        if session.key != task.keep and covers(revoked, accounts, directories):
            keys.append(session.key)
    return _end(realm, keys, keep_tokens=sessions_only)


def _end(realm: "Realm", keys: Iterable[str], *, keep_tokens: bool = False) -> int:
    """Return how many sessions this ended. A module's `SystemExit` is raised only at the end."""
    ended, interrupt = 0, None
    for key in keys:
        session = realm.sessions.get(key) if keep_tokens else None
        token = notes_of(session).get("token") if session else None
        try:
            ended += realm.end(key, "revoked", keep_token=token)
        except SystemExit as error:
            interrupt = error
    if interrupt:
        raise interrupt
    return ended
