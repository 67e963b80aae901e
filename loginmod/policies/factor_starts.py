"""Limiting how often one user can start a second factor without passing it.

A start may send a mail or a push. Whoever has the password could otherwise send them until the user
approves one, or run up the site's bill.
"""

import contextlib

from loginmod.checks import counters
from loginmod.checks.counters import Counter, Tally
from loginmod.contracts.check import LoginRequest
from loginmod.contracts.credentials import LOCAL
from loginmod.contracts.second_factor import SecondFactor, may_send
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
from loginmod.model.text import skeleton

#: The key, in `LoginState.policy_data`, of the positions whose start has been counted.
_COUNTED = "counted_starts"


class FactorStarts(Policy):
    """A declared factor takes its place in the count before it runs, so a burst cannot get past.

    Any other helper shows that it is a factor only by what it asks, and is counted then.
    """

    def __init__(self, store: Store, request: LoginRequest) -> None:
        self._store, self._request = store, request
        #: The count of the module that is running, until its start has been recorded.
        self._tally: Tally | None = None
        self._has_entered = False

    def before_login(self, login: LoginState, step: Step) -> None:
        if step.position in login.policy_data.get(_COUNTED, ()) or not _may_be_factor(login, step):
            return
        counter = self._counter(login, step)
        tally = Tally(self._store, [counter], self._request.id, login.verified_user().user_id)
        is_own_class = issubclass(step.entry.acting.module, SecondFactor)
        if is_own_class or (step.entry.is_second_factor and login.domain.edition.limits_starts):
            tally.enter()
            self._has_entered = True
        else:
            counters.refuse_if_locked(self._store, counter)
        self._tally = tally

    def before_wait(self, login: LoginState, question: Question | None) -> None:
        if self._tally and question and not self._has_entered and _is_proof(login, question):
            # It is too late to refuse this start.
            with contextlib.suppress(AccountLockedError):
                self._tally.enter()
                self._has_entered = True
        if self._has_entered:
            login.policy_data[_COUNTED] = [*login.policy_data.get(_COUNTED, ()), login.position]
            self._end(right=False)

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        self._end(True if outcome is True else False if _may_have_sent(step, outcome) else None)
        is_counted = step.position in login.policy_data.get(_COUNTED, ())
        if is_counted and outcome is True and login.phase is Phase.LOGIN:
            counters.clear(self._store, self._counter(login, step))
        return outcome

    def stop(self, login: LoginState, error: BaseException) -> None:
        # A start is still open only if the module was interrupted.
        self._end(right=False)

    def _end(self, right: bool | None) -> None:
        tally, has_entered = self._tally, self._has_entered
        self._tally, self._has_entered = None, False
        if tally and has_entered:
            tally.leave(right)

    def _counter(self, login: LoginState, step: Step) -> Counter:
        user = login.verified_user()
        what = f"the starts of module {step.position + 1} by {Account.of(user)}"
        if not login.conversation.someone_answers:
            # A forgotten script that keeps trying must not lock its user's browser out.
            what += ", with nobody to ask"
        domain, name = login.domain.name, skeleton(user.user_id)
        return Counter(what, IN_A_ROW, domain, name, forgives=True, persists=True)


def _may_be_factor(login: LoginState, step: Step) -> bool:
    entry = step.entry
    if login.identity is None or isinstance(login.credentials, LOCAL):
        return False
    if entry.is_second_factor:
        return may_send(entry.acting.module)
    return login.is_interactive and not (entry.traits.proves_identity or entry.traits.provides)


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
    is_own_class = issubclass(step.entry.acting.module, SecondFactor)
    return not (is_own_class and isinstance(outcome, AccessDeniedError)) or was_a_guess(outcome)
