"""Limiting how often one user can start a second factor without passing it.

A start may send a mail or a push. Whoever has the password could otherwise send them until the user
approves one, or run up the site's bill.
"""

import contextlib

from loginmod.checks import counters
from loginmod.checks.counters import Attempt, Counter
from loginmod.contracts.check import LoginRequest
from loginmod.contracts.credentials import LOCAL, peek
from loginmod.contracts.second_factor import SecondFactor
from loginmod.contracts.store import Store
from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Step
from loginmod.model.account import Account
from loginmod.model.errors import (
    AccessDeniedError,
    AccountLockedError,
    DirectoryUnavailableError,
    LoginError,
    NoIdentityError,
    was_a_guess,
)
from loginmod.model.limit import IN_A_ROW
from loginmod.model.outages import Failure, failure_behind
from loginmod.model.question import Question
from loginmod.model.text import fold, skeleton

#: The key, in `LoginState.policy_data`, of the positions whose start has been counted.
_COUNTED = "counted_starts"
#: Each of these kinds of login has its own count. So a forgotten script does not lock its user's
#: browser out, and a client's call without the code does not block its next call, with the code.
_ASKING, _NOT_ASKING, _WITH_CODE = "", ", with nobody to ask", ", with a code"


class FactorStarts(Policy):
    """A declared factor is counted before it runs, so that parallel logins cannot pass the limit.

    Any other module shows that it is a factor only by what it asks, and is counted then.
    """

    def __init__(self, store: Store, request: LoginRequest) -> None:
        self._store, self._request = store, request
        #: The running module's attempt, until its start has been recorded.
        self._attempt: Attempt | None = None
        self._has_entered = False

    def before_login(self, login: LoginState, step: Step) -> None:
        if step.position in login.policy_data.get(_COUNTED, ()) or not _may_send(login, step):
            return
        counter = _counter(login, step, _login_kind(login))
        attempt = Attempt(self._store, [counter], self._request.id, login.verified_user().user_id)
        has_base_class = issubclass(step.entry.acting.module, SecondFactor)
        if has_base_class or (step.entry.is_second_factor and login.domain.edition.limits_starts):
            attempt.enter()
            self._has_entered = True
        else:
            counters.refuse_if_locked(self._store, counter)
        self._attempt = attempt

    def before_wait(self, login: LoginState, question: Question | None) -> None:
        if self._attempt and question and not self._has_entered and _is_proof(login, question):
            # It is too late to refuse this start.
            with contextlib.suppress(AccountLockedError):
                self._attempt.enter()
                self._has_entered = True
        if self._has_entered:
            login.policy_data[_COUNTED] = [*login.policy_data.get(_COUNTED, ()), login.position]
            self._end(right=False)

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        was_start = self._has_entered or step.position in login.policy_data.get(_COUNTED, ())
        self._end(True if outcome is True else False if _may_have_sent(step, outcome) else None)
        if outcome is not True or login.phase is not Phase.LOGIN:
            return outcome
        if step.position in login.policy_data.get(_COUNTED, ()):
            counters.clear(self._store, _counter(login, step, _login_kind(login)))
        if was_start and _login_kind(login) == _WITH_CODE:
            # The client may have made an earlier call, to find out that it needs a code.
            for kind in (_ASKING, _NOT_ASKING):
                counters.clear(self._store, _counter(login, step, kind))
        return outcome

    def stop(self, login: LoginState, error: BaseException) -> None:
        # A start is still open only if the module was interrupted.
        self._end(right=False)

    def _end(self, right: bool | None) -> None:
        attempt, has_entered = self._attempt, self._has_entered
        self._attempt, self._has_entered = None, False
        if attempt and has_entered:
            attempt.leave(right)


def _login_kind(login: LoginState) -> str:
    if peek(login.credentials, "code"):
        return _WITH_CODE
    return _ASKING if login.conversation.someone_answers else _NOT_ASKING


def _counter(login: LoginState, step: Step, kind: str) -> Counter:
    user = login.verified_user()
    # Spellings of one name share a count. Two accounts whose names only look alike do not.
    name = user.user_id if user.case_sensitive else fold(user.user_id)
    what = f"the starts of module {step.position + 1} by {Account(name, user.directory)}{kind}"
    domain = login.domain.name
    return Counter(
        what, IN_A_ROW, domain, skeleton(name), clears_on_success=True, keeps_failures=True
    )


def _may_send(login: LoginState, step: Step) -> bool:
    """True if the module may send a mail or a push. No built-in one does, but a subclass may."""
    if login.identity is None or isinstance(login.credentials, LOCAL):
        return False
    is_built_in = step.entry.acting.module.__module__.startswith("loginmod.")
    return not is_built_in and (step.entry.is_second_factor or login.is_interactive)


def _is_proof(login: LoginState, question: Question) -> bool:
    is_secret = question.is_secret and login.domain.edition.limits_starts
    return is_secret or question.is_answered_elsewhere


def _may_have_sent(step: Step, outcome: Outcome) -> bool:
    """For a call that has asked nothing: False if it plainly never reached the user."""
    if not isinstance(outcome, LoginError) or isinstance(outcome, NoIdentityError):
        return False
    if isinstance(outcome, DirectoryUnavailableError):
        return failure_behind(outcome.__cause__ or outcome.__context__) is Failure.UNANSWERED
    # The base class refuses a user who is not enrolled, and marks a refusal from `verify`.
    has_base_class = issubclass(step.entry.acting.module, SecondFactor)
    return not (has_base_class and isinstance(outcome, AccessDeniedError)) or was_a_guess(outcome)
