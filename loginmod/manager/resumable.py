"""A login that can pause at a question and resume in any process."""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import attrs

from loginmod.core import crashes, snapshot
from loginmod.core.attempt import Waiting
from loginmod.core.callbacks import CallbackHandler
from loginmod.core.client import Client
from loginmod.core.credentials import Credentials, RememberMeCredentials
from loginmod.core.domain import Entry
from loginmod.core.errors import (
    AccountLockedError,
    ConfigError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    PasswordRefusedError,
    SessionEndedError,
    WrongAnswerError,
)
from loginmod.core.identity import Identity
from loginmod.core.packing import PackingError
from loginmod.core.question import Question
from loginmod.core.store import digest
from loginmod.core.trace import Call
from loginmod.manager.login import Login, log
from loginmod.manager.pauses import QUESTION_SECONDS, Pause, ended, new_ticket
from loginmod.manager.realm import Realm
from loginmod.manager.sessions import Session


class OpenQuestion(NamedTuple):
    """The details of a paused login that a web page needs to show its question."""

    question: Question
    #: The verified user or, if there is none yet, the name that was typed.
    username: str | None
    via: str


class ResumableLogin(Login):
    """Raises `InputRequiredError` with a ticket where a plain login would abort."""

    def __init__(
        self,
        realm: Realm,
        credentials: Credentials,
        client: Client | None = None,
        handler: CallbackHandler | None = None,
        trace: list[Call] | None = None,
    ) -> None:
        super().__init__(realm, credentials, client, handler, trace)
        self.scope.conversation.can_pause = True
        #: The paused login that this object resumes, for as long as it is claimed in the store.
        self._claimed: Pause | None = None
        self._was_paused = False

    @classmethod
    def restored(
        cls, realm: Realm, pause: Pause, client: Client | None, trace: list[Call] | None
    ) -> "ResumableLogin":
        state = pause.state
        first_client = Client(**state["client"])
        # A login begun by an API client stays subject to the `api` check, whichever page it
        # answers on.
        client = (
            attrs.evolve(client, api=client.api or first_client.api) if client else first_client
        )
        login = cls(realm, Credentials(), client, trace=trace)
        login.session_id, login.scope.login_id = state["session_id"], pause.login_id
        login.began, login.remember, login.notes = state["began"], state["remember"], state["notes"]
        login.request = attrs.evolve(
            login.request, via=state["via"], username=state["username"], id=secrets.token_hex(8)
        )
        login._claimed, login._was_paused, login.announced = pause, True, True
        try:
            snapshot.restore(login.attempt, state["attempt"], services(realm))
        except Exception as error:
            # A module's __init__ may fail. The claim then expires and the sweeper aborts the login.
            refusal = crashes.report("resuming a login", error, login.scope.secrets())
            raise refusal from refusal.__cause__
        return login

    def _run(self, make_session: Callable[[Identity], Session]) -> Session:
        try:
            return super()._run(make_session)
        finally:
            if not self.attempt.paused:
                # A login that is still claimed has just been aborted. If its record cannot be
                # deleted, it is aborted once more later.
                with contextlib.suppress(LoginError):
                    self._use_up_ticket()

    def both_phases(self) -> Identity:
        try:
            identity = super().both_phases()
        except LoginError as error:
            self._pause_if_possible(error)
            raise
        # This comes before the session, so that a login which has one is never aborted.
        self._use_up_ticket()
        return identity

    def verify(self) -> Identity:
        identity = super().verify()
        if self._claimed:
            self.realm.pauses.renew(self._claimed, self.attempt.skipped)
        if self._was_paused:
            self.realm.rechecker.confirm_now(self.snapshots(identity))
        return identity

    def _before_success(self, identity: Identity) -> None:
        # The commit has replaced the token, and the user gets the new one only with the session.
        # During a pause their browser would send the old one, which counts as theft.
        if isinstance(self.scope.credentials, RememberMeCredentials):
            self.scope.conversation.can_pause = False
        super()._before_success(identity)

    def _pause_if_possible(self, error: LoginError) -> None:
        """Keep the login in the store if a further answer could still let it succeed."""
        claimed, waiting, pauses = self._claimed, self.attempt.waiting, self.realm.pauses
        if claimed and not self.stack_has_run:
            # A check refused this request before the answer was tried.
            pauses.release(claimed)
        elif waiting is None or waiting.error is not error:
            return
        elif isinstance(error, InputRequiredError):
            # Each question has its own ticket, so a resubmitted form cannot answer the next one.
            pause = self.paused(waiting, new_ticket(), time.time() + QUESTION_SECONDS)
            pauses.add(pause)
            self._use_up_ticket()
            self.realm.sweeper.start()
            error.ticket = pause.ticket
        elif claimed:
            pauses.release(self.paused(waiting, claimed.ticket, claimed.deadline))
        self.attempt.paused = True

    def _use_up_ticket(self) -> None:
        claimed, self._claimed = self._claimed, None
        if claimed:
            self.realm.pauses.use_up(claimed)

    def paused(self, waiting: Waiting, ticket: str, deadline: float) -> Pause:
        try:
            attempt, dropped = snapshot.save(self.attempt, services(self.realm))
        except PackingError as error:
            raise LoginError(f"the login cannot pause for a question: {error}") from None
        for message in dropped:
            log.warning("%s", message)
        identity = self.scope.shared_state.identity
        state = {
            "stack": _fingerprint(self.realm),
            "position": waiting.position,
            "question": snapshot.save_question(waiting.question),
            "attempt": attempt,
            "session_id": self.session_id,
            "via": self.request.via,
            "username": self.request.username,
            "user_id": identity and identity.user_id,
            "client": attrs.asdict(self.request.client),
            "began": self.began,
            "remember": self.remember,
            "notes": self.notes,
        }
        return Pause(
            ticket, self.scope.login_id, deadline, state, identity is None, self.attempt.skipped
        )


@contextlib.contextmanager
def _refusing_crashes() -> Iterator[None]:
    """Turn a crash into a refusal, since decrypted state may not be what this release writes."""
    try:
        yield
    except (LoginError, ConfigError):
        raise
    except Exception as error:
        # The message may quote any part of the state, so all of it counts as a secret.
        raise crashes.report("using a paused login", error, [str(error)]) from None


@_refusing_crashes()
def open_question(realm: Realm, ticket: str) -> OpenQuestion | None:
    """Return the question that the ticket's login is waiting on, or None if it is not waiting."""
    pause = realm.pauses.find(ticket)
    if pause is None or pause.state["stack"] != _fingerprint(realm):
        return None
    state = pause.state
    question = snapshot.restore_question(state["question"])
    return OpenQuestion(question, state["user_id"] or state["username"], state["via"])


@_refusing_crashes()
def resume(
    realm: Realm,
    ticket: str,
    given: Mapping[str, object],
    client: Client | None = None,
    trace: list[Call] | None = None,
) -> Session:
    if (found := open_question(realm, ticket)) is None:
        raise ended()
    try:
        answers = found.question.read(given)
    except ValueError as error:
        raise _ask_again(found.question, ticket, str(error)) from None
    pause = realm.pauses.claim(ticket)
    login = ResumableLogin.restored(realm, pause, client, trace)
    login.attempt.answer(pause.state["position"], found.question, answers)
    try:
        return login.start_session(remember=login.remember, notes=login.notes)
    except (InputRequiredError, DirectoryUnavailableError, AccountLockedError, SessionEndedError):
        raise
    except LoginError as error:
        if login.attempt.paused and login.stack_has_run:
            # Raise a new error, because listeners have the original and must not see the ticket.
            again = _ask_again(found.question, ticket, error.reason)
            if isinstance(error, PasswordRefusedError):
                again.public_message = error.public_message
            raise again from error
        raise


def services(realm: Realm) -> dict[str, Any]:
    directories = {f"directory {name}": found for name, found in realm.directories.items()}
    return {"store": realm.store, **directories}


def _ask_again(question: Question, ticket: str, reason: str) -> InputRequiredError:
    error = question.described_by(WrongAnswerError(reason=reason))
    error.ticket = ticket
    return error


def _fingerprint(realm: Realm) -> str:
    """Return a hash of the stack. Steps are saved by position, so an edited stack cannot resume."""
    return digest(*map(_described, realm.domain.all_entries()))


def _described(entry: Entry) -> str:
    condition = f" when {entry.condition}" if entry.condition else ""
    return f"{entry.name} {entry.flag}{condition}"
