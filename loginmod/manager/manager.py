"""The interface through which an application manages a domain's logins and sessions."""

import contextlib
import inspect
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from loginmod.contracts.credentials import (
    LOCAL,
    AnonymousCredentials,
    Credentials,
    SystemCredentials,
)
from loginmod.manager import host_users, old_pauses, upkeep
from loginmod.manager.events import Event
from loginmod.manager.login import ManagedLogin, anonymous_session
from loginmod.manager.realm import Realms, realm_of
from loginmod.manager.reporting import log
from loginmod.manager.resumable import ResumableLogin, resume
from loginmod.manager.serving import within_login_limit
from loginmod.manager.substitution import permitted_substitute
from loginmod.manager.threads import awaitable
from loginmod.model.account_snapshots import accounts_of
from loginmod.model.callbacks import CallbackHandler
from loginmod.model.client import Client
from loginmod.model.errors import AccessDeniedError, LoginError, SessionEndedError
from loginmod.model.identity import Identity
from loginmod.model.text import printable
from loginmod.model.trace import Call
from loginmod.policies.step_up import STEP_UP, StepUpRequest
from loginmod.sessions.current import use_session
from loginmod.sessions.session import Session, stored, without_secrets

E = TypeVar("E", bound=Event)


class AuthenticationManager:
    """Logs users in to one domain and manages their sessions.

    A manager can be shared between threads. All managers of a domain share its listeners.
    """

    def __init__(self, security: Realms, domain: str) -> None:
        self._realm = realm_of(security, domain)

    def authenticate(
        self,
        credentials: Credentials,
        client: Client | None = None,
        *,
        callback_handler: CallbackHandler | None = None,
        trace: list[Call] | None = None,
    ) -> Identity:
        """Verify the credentials and return the user's identity, without starting a session.

        No module's `commit()` is called. A refusal raises `LoginError`. The other arguments are as
        for `login`.
        """
        return ManagedLogin(
            self._realm, credentials, client, callback_handler, trace
        ).authenticate()

    def login(
        self,
        credentials: Credentials,
        client: Client | None = None,
        *,
        remember: bool = False,
        callback_handler: CallbackHandler | None = None,
        trace: list[Call] | None = None,
        resumable: bool = False,
        session: bool = True,
    ) -> Session:
        """Log a user in, and return the new session.

        A refused login raises `LoginError` and is undone. With `remember`, the session has a
        `remember_token`. If `trace` is given, each call to a module is appended to it.

        `callback_handler` answers the modules' questions at once. If `resumable` is true, an
        unanswered question pauses the login, and the `InputRequiredError` has a ticket to pass to
        `resume`.

        With `session=False` the modules are logged out again at once, and the session that is
        returned is not stored. Such a login can neither pause nor be remembered. Like a login with
        HTTP Basic, it counts towards `web.max_logins`.
        """
        if not session and (remember or resumable):
            raise ValueError("a login with session=False can neither pause nor be remembered")
        if isinstance(credentials, AnonymousCredentials):
            return anonymous_session(self._realm, trace)
        kind = ResumableLogin if resumable else ManagedLogin
        login = kind(self._realm, credentials, client, callback_handler, trace)
        if not session:
            with within_login_limit(self._realm, credentials.kind, login.request.client):
                return without_secrets(login.for_one_request())
        return login.start_session(remember=remember)

    def step_up(
        self,
        session: Session,
        credentials: Credentials,
        client: Client | None = None,
        *,
        second_factor: bool = False,
        remember: bool = False,
        callback_handler: CallbackHandler | None = None,
        trace: list[Call] | None = None,
        resumable: bool = False,
    ) -> Session:
        """Log the session's user in again, and return a new session with the same attributes.

        The old session ends only if this succeeds. With `second_factor`, the login is refused
        unless a second factor passes. The other arguments are as for `login`.
        """
        if isinstance(credentials, LOCAL):
            raise TypeError(f"{type(credentials).__name__} cannot step a session up")
        step_up = StepUpRequest(
            replaces=self._own(session).key, second_factor=second_factor, strict=True
        )
        kind = ResumableLogin if resumable else ManagedLogin
        login = kind(self._realm, credentials, client, callback_handler, trace)
        return login.start_session(remember=remember, notes={STEP_UP: step_up})

    def resume(
        self,
        ticket: str,
        answers: Mapping[str, str],
        client: Client | None = None,
        *,
        trace: list[Call] | None = None,
        choose: str | None = None,
    ) -> Session:
        """Continue a paused login, on any node, and return the new session.

        If `client` is omitted, the login keeps the client that it had. With `choose`, one of the
        question's `alternatives`, the answers are ignored and that second factor asks instead.

        Raises `InputRequiredError` for a further question, a wrong answer or a wait, and
        `SessionEndedError` if the ticket has already been used or has expired.
        """
        if not isinstance(answers, Mapping):
            raise TypeError("the answers are a mapping from each field's name to text")
        if not isinstance(ticket, str):
            raise SessionEndedError("there is no ticket: the login did not pause")
        old_pauses.convert(self._realm, ticket)
        return resume(self._realm, ticket, answers, client, trace, choose)

    def cancel(self, ticket: str | None) -> None:
        """Abort a paused login that nobody will resume. Doing so twice is harmless."""
        if ticket is not None:
            self._realm.abort_paused(self._realm.pauses.key(ticket), early=True)

    def session(self, session_id: str | None) -> Session | None:
        """Return the live session with this id, or None. A lookup counts as session activity.

        Every `recheck` seconds this also asks the directory whether the account has changed.
        """
        if not isinstance(session_id, str):
            return None
        anonymous = self._realm.anonymous
        if anonymous and anonymous.key == self._realm.sessions.key(session_id):
            return anonymous
        session = self._realm.find(session_id)
        return session and upkeep.rechecked(self._realm, session)

    def logout(self, session: Session) -> None:
        """End the session and its remember-me token. Doing so twice is harmless."""
        if not self._own(session).anonymous:
            self._realm.end(session.key, "logout", stored(session).storage)

    def hold(self, session: Session, on_end: Callable[[], object]) -> None:
        """Keep a session alive for a long connection, and call `on_end()` once when it has ended.

        The session no longer goes idle. It ends by `logout`, a revocation, a change to the account
        or the absolute timeout. `on_end` runs on the caller's event loop or, if there is none, in a
        background thread.
        """
        if not callable(on_end) or inspect.iscoroutinefunction(on_end):
            raise TypeError("on_end is a plain function that takes no arguments")
        upkeep.hold(self._realm, self._own(session), on_end)

    def bind(self, session: Session, binding: str | None, *, new: bool = False) -> str:
        """Tie the application's own record of a user to the account that has just logged in.

        This returns a binding: a text to save with the record, and to pass to `is_current` later.
        Pass the record's saved binding, or None if it has none. Set `new` if the record is only now
        being created. Raises `AccessDeniedError` if the record belongs, or may belong, to another
        account.
        """
        realm, own = self._realm, self._own(session)
        try:
            return host_users.bind(realm, own, binding, is_new=new)
        except LoginError as error:
            log.warning("refused %r: %s", own.identity.user_id, printable(error.reason))
            realm.report_refusal(own.via, own.client, error, own.real_identity)
            raise

    def is_current(self, binding: str | None) -> bool:
        """True unless the account was revoked or changed since `bind` returned this binding.

        Every `recheck` seconds this asks the directory, as `session` does.
        """
        return host_users.is_current(self._realm, binding)

    def substitute_user(self, session: Session, username: str) -> Session:
        """Make the session act as another user, and return it.

        Raises `AccessDeniedError` unless one of the domain's substitution rules allows it.
        """
        realm, mark = self._realm, self._realm.revocations.mark()
        try:
            other, snapshots = permitted_substitute(realm, self._own(session), username)
        except LoginError as error:
            realm.report_refusal("substitution", session.client, error, session.real_identity)
            raise
        realm.act_as(session, other, snapshots)
        if realm.revocations.any_since(mark, accounts_of(other, snapshots)):
            realm.act_as(session, None)
            raise AccessDeniedError(reason=f"{other.user_id!r} was revoked just now")
        return session

    def end_substitution(self, session: Session) -> Session:
        """Switch the session back to the user who logged in, and return it."""
        if self._own(session).substituted:
            self._realm.act_as(session, None)
        return session

    def _own(self, session: Session) -> Session:
        if stored(session).storage.domain != self._realm.domain.name:
            raise ValueError(
                f"this session belongs to the domain {stored(session).storage.domain!r}"
            )
        return session

    @contextlib.contextmanager
    def system(self, username: str | None = None) -> Iterator[Session]:
        """Run a `with` block as the given user or, without a name, as the system itself.

        The new session is the current session inside the block, and is logged out afterwards.
        """
        session = self.login(SystemCredentials(username))
        try:
            with use_session(session):
                yield session
        finally:
            self.logout(session)

    def sessions(self, user_id: str | None = None) -> list[Session]:
        """Return all live sessions, or only those of users with this name. The oldest is first.

        The `id` of each returned session is None.
        """
        realm, storage, now = self._realm, self._realm.sessions, time.time()
        if user_id is None:
            live = [
                each
                for each in map(storage.get, storage.keys(None))
                if each and each.expires_at > now
            ]
        else:
            live = realm.live_sessions(realm.resolve(user_id).with_namesakes)
        return sorted(live, key=lambda session: session.created_at)

    def revoke(self, session: Session) -> bool:
        """End a session that `sessions` returned. Return False if it had already ended."""
        return self._realm.end(self._own(session).key, "revoked")

    def revoke_user(self, user_id: str) -> int:
        """End the sessions and tokens of all users who have this id or login name.

        Return the number of sessions ended.
        """
        if not isinstance(user_id, str):
            raise TypeError("a user id is text")
        return self._realm.revoker.revoke(self._realm, user_id)[0]

    def end_expired(self) -> int:
        """End expired sessions, and abort expired paused logins.

        Return the number of sessions ended. A background thread also does this periodically.
        """
        return self._realm.end_expired()

    def unlock(self, username: str | None = None, ip: str | None = None) -> int:
        """Lift the locks on a name, an address or the pair. Return how many were lifted."""
        if username is None and not ip:
            raise ValueError("give a user name, an address, or both")
        realm = self._realm
        return realm.revoker.unlock(
            realm, None if username is None else realm.resolve(username), ip
        )

    def add_listener(
        self,
        listener: Callable[[E], object],
        event: type[E] | type[Event] = Event,
        *,
        order: int = 0,
    ) -> None:
        """Call `listener` with each event of this class. A lower `order` runs earlier."""
        self._realm.listeners.add(listener, event, order)

    def remove_listener(self, listener: Callable[[Any], object]) -> None:
        """Stop calling a listener that was added with `add_listener`."""
        self._realm.listeners.remove(listener)

    aauthenticate = awaitable(authenticate)
    """The async version of `authenticate`."""
    alogin = awaitable(login, undo=logout)
    """The async version of `login`. If the caller is cancelled, the new session is ended."""
    astep_up = awaitable(step_up, undo=logout)
    """The async version of `step_up`. If the caller is cancelled, the old session goes on.

    Once the old session has begun to end, a cancellation is ignored and the new one is returned.
    """
    aresume = awaitable(resume, undo=logout)
    """The async version of `resume`. Cancelling it works as for `alogin` or `astep_up`."""
    acancel = awaitable(cancel)
    """The async version of `cancel`."""
    asession = awaitable(session)
    """The async version of `session`."""
    alogout = awaitable(logout)
    """The async version of `logout`."""
    asubstitute_user = awaitable(substitute_user)
    """The async version of `substitute_user`."""
    aend_substitution = awaitable(end_substitution)
    """The async version of `end_substitution`."""
