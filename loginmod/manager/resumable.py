"""A login that can pause at a question and resume in any process."""

import contextlib
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from loginmod.contracts.credentials import Credentials, RememberMeCredentials
from loginmod.contracts.store import digest
from loginmod.engine.elsewhere import return_mark
from loginmod.engine.policy import Policy
from loginmod.engine.run import ALL_PHASES, Ask, WaitReason
from loginmod.engine.state import LoginState, Phase
from loginmod.engine.tree import Slot
from loginmod.manager.login import ManagedLogin
from loginmod.manager.realm import Realm
from loginmod.manager.reporting import Reporter, log
from loginmod.model import crashes
from loginmod.model.advice import advice_on, with_advice
from loginmod.model.client import Client
from loginmod.model.errors import (
    AccountLockedError,
    ConfigError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    PasswordRefusedError,
    SessionEndedError,
    WrongAnswerError,
)
from loginmod.model.phrases import phrase
from loginmod.model.question import Question
from loginmod.model.trace import Call
from loginmod.pausing import saving
from loginmod.pausing.packing import PackingError
from loginmod.pausing.pauses import PausedLogin, ended, new_ticket, seconds_for
from loginmod.pausing.questions import restore_question
from loginmod.sessions.session import Session

#: These reach the caller of `resume` unchanged, even if the login still waits.
_PASSED_ON = InputRequiredError, DirectoryUnavailableError, AccountLockedError, SessionEndedError
#: Seconds for which a switch to another factor waits for a poll that is running.
_SWITCH_SECONDS = 10
_CHANGED_BUT_REFUSED = phrase(
    "Your password was changed, but signing in then failed. Sign in with the new password."
)


class OpenQuestion(NamedTuple):
    """The details of a paused login that a web page needs to show its question."""

    question: Question
    #: The verified user or, if there is none yet, the name that was typed.
    username: str | None
    via: str
    #: See `elsewhere.return_mark`.
    return_mark: str
    #: The seconds for which the module that asks will trust a browser that passes it.
    trusts_browser_for: float


class _Resumption(Policy):
    """Keeps a resumed login's claim on its record, and checks that its account is unchanged."""

    def __init__(self, realm: Realm, claimed: PausedLogin) -> None:
        self._realm, self.claimed = realm, claimed
        self._is_used_up = False

    def authorise(self, login: LoginState) -> None:
        self._realm.pauses.renew(self.claimed, login.skipped)
        self._realm.rechecker.confirm_now(login.account_snapshots())

    def admit(self, login: LoginState) -> None:
        # This comes before the session, so that the sweeper never aborts a login that has one.
        self.use_up_ticket()

    def use_up_ticket(self) -> None:
        if not self._is_used_up:
            self._is_used_up = True
            self._realm.pauses.use_up(self.claimed)


class _NoPauseWithNewToken(Policy):
    """Forbids a pause after the commit has replaced a remember-me token.

    The browser gets the new token only with the session. During a pause it would send the old one,
    which counts as theft.
    """

    def confirm(self, login: LoginState) -> None:
        if isinstance(login.credentials, RememberMeCredentials):
            login.conversation.can_pause = False


class ResumableLogin(ManagedLogin):
    """Pauses where a `ManagedLogin` would abort, and raises `InputRequiredError` with a ticket."""

    _can_pause = True
    _resumption: _Resumption | None = None
    #: Why the login is waiting in the store, once this object has put it there.
    waits_because: WaitReason | None = None

    @classmethod
    def restored(
        cls, realm: Realm, claimed: PausedLogin, client: Client | None, trace: list[Call] | None
    ) -> "ResumableLogin":
        saved = claimed.saved
        first_client = Client(**saved["client"])
        # A login begun by an API client stays subject to the `api` check, whichever page it
        # answers on.
        client = (
            attrs.evolve(client, api=client.api or first_client.api) if client else first_client
        )
        login = cls(realm, Credentials(), client, trace=trace)
        login.state.login_id, login.state.began = claimed.login_id, float(saved["began"])
        login.session_id = saved["session_id"]
        login.remember, login.notes = saved["remember"], saved["notes"]
        login.request = attrs.evolve(
            login.request, via=saved["via"], username=saved["username"], id=secrets.token_hex(8)
        )
        login._resumption = _Resumption(realm, claimed)
        try:
            saving.restore(login.run, saved["login"], services(realm))
        except Exception as error:
            # A module's __init__ may fail. The claim then expires and the sweeper aborts the login.
            refusal = crashes.report("resuming a login", error, login.state.secrets())
            raise refusal from refusal.__cause__
        return login

    def _pause_policies(self) -> list[Policy]:
        return [_NoPauseWithNewToken(), *([self._resumption] if self._resumption else [])]

    def _advance(
        self, reporter: Reporter, policies: Sequence[Policy], phases: Sequence[Phase] = ALL_PHASES
    ) -> None:
        try:
            super()._advance(reporter, policies, phases)
        finally:
            if self._resumption and self.state.phase is Phase.ABORTED:
                # If the record cannot be deleted, the login is aborted once more later.
                with contextlib.suppress(LoginError):
                    self._resumption.use_up_ticket()

    def _save(self, ask: Ask) -> None:
        """Keep the waiting login in the store. If that fails, abort it."""
        try:
            self._store(ask)
        except BaseException:
            self.run.abort()
            raise
        self.waits_because = ask.why
        self.state.forget_secrets()

    def _store(self, ask: Ask) -> None:
        pauses, resumption = self.realm.pauses, self._resumption
        if isinstance(ask.error, InputRequiredError) and ask.why is WaitReason.NEW_QUESTION:
            # Each question has its own ticket, so a resubmitted form cannot answer the next one.
            seconds = seconds_for(Question.asked_by(ask.error))
            paused = self.paused(new_ticket(), time.time() + seconds)
            pauses.add(paused)
            if resumption:
                resumption.use_up_ticket()
            self.realm.sweeper.start()
            ask.error.ticket = paused.ticket
        elif resumption:
            paused = resumption.claimed
            if ask.why is not WaitReason.ANSWER_NOT_TRIED:
                # The same ticket and deadline, with what the module has done since.
                paused = self.paused(paused.ticket, paused.deadline)
            pauses.release(paused)
            if isinstance(ask.error, InputRequiredError) and ask.why is WaitReason.STILL_WAITING:
                ask.error.ticket = paused.ticket

    def paused(self, ticket: str, deadline: float) -> PausedLogin:
        state = self.state
        try:
            login, dropped = saving.save(self.run, services(self.realm))
        except PackingError as error:
            raise LoginError(f"the login cannot pause for a question: {error}") from None
        for message in dropped:
            log.warning("%s", message)
        saved = {
            "stack": _fingerprint(self.realm),
            "login": login,
            "session_id": self.session_id,
            "via": self.request.via,
            "username": self.request.username,
            "user_id": state.identity and state.identity.user_id,
            "client": attrs.asdict(self.request.client),
            "began": state.began,
            "remember": self.remember,
            "notes": self.notes,
        }
        is_evictable = state.identity is None
        return PausedLogin(ticket, state.login_id, deadline, saved, is_evictable, state.skipped)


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
    paused = realm.pauses.find(ticket)
    if paused is None or paused.saved["stack"] != _fingerprint(realm):
        return None
    saved = paused.saved
    question = restore_question(saved["login"]["question"])
    if paused.is_claimed and not question.is_wait:
        return None
    position, name = saved["login"]["position"], saved["user_id"] or saved["username"]
    mark, entry = return_mark(paused.login_id, position), realm.domain.entries[position]
    return OpenQuestion(question, name, saved["via"], mark, entry.trusts_browser_for)


@_refusing_crashes()
def resume(
    realm: Realm,
    ticket: str,
    given: Mapping[str, object],
    client: Client | None = None,
    trace: list[Call] | None = None,
    choose: str | None = None,
) -> Session:
    if (found := open_question(realm, ticket)) is None:
        raise ended()
    if choose is not None and choose not in found.question.alternatives:
        raise _ask_again(found.question, ticket, "the choice is not one of the alternatives")
    try:
        answers = found.question.read(given) if choose is None else {}
    except ValueError as error:
        again = _ask_again(found.question, ticket, str(error))
        raise with_advice(
            again, phrase("An answer is missing, or does not fit its field.")
        ) from None
    claimed = _claim(realm, ticket, found.question, 0 if choose is None else _SWITCH_SECONDS)
    login = ResumableLogin.restored(realm, claimed, client, trace)
    if choose is None:
        login.run.answer(answers)
    else:
        login.run.choose(choose)
    try:
        return login.start_session(remember=login.remember, notes=login.notes)
    except LoginError as error:
        if login.state.changed_password and not login.waits_because:
            with_advice(error, _CHANGED_BUT_REFUSED)
        if login.waits_because is WaitReason.ANSWER_FAILED and not isinstance(error, _PASSED_ON):
            # Raise a new error, because listeners have the original and must not see the ticket.
            again = _ask_again(found.question, ticket, error.reason)
            if isinstance(error, PasswordRefusedError):
                again.public_message = error.public_message
            raise with_advice(again, advice_on(error)) from error
        raise


def _claim(realm: Realm, ticket: str, question: Question, seconds: float) -> PausedLogin:
    """Reserve the login. While another request polls it, say that it is still waiting."""
    give_up_at = time.monotonic() + seconds
    while True:
        try:
            return realm.pauses.claim(ticket)
        except SessionEndedError:
            if not (question.is_wait and realm.pauses.find(ticket)):
                raise
        if time.monotonic() >= give_up_at:
            error = question.as_error()
            error.ticket = ticket
            raise error
        time.sleep(0.05)


def services(realm: Realm) -> dict[str, Any]:
    directories = {f"directory {name}": found for name, found in realm.directories.items()}
    return {"store": realm.store, **directories}


def _ask_again(question: Question, ticket: str, reason: str) -> InputRequiredError:
    error = question.described_by(WrongAnswerError(reason=reason))
    error.ticket = ticket
    return error


def _fingerprint(realm: Realm) -> str:
    """Return a hash of the stack. Steps are saved by position, so an edited stack cannot resume."""
    slots = (slot for member in realm.domain.root.members for slot in member.walk())
    return digest(*(line for slot in slots for line in _described(slot)))


def _described(slot: Slot) -> Iterator[str]:
    for each in [slot.content] if slot.members else slot.entry.chain:
        condition = f" when {each.condition}" if each.condition else ""
        size = f" of {len(slot.members)}, one_of={slot.is_one_of}" if slot.members else ""
        yield f"{each.name} {each.flag}{condition}{size}"
