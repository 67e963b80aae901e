"""Running a domain's checks, such as lockout, before and after its stack."""

import functools
from collections.abc import Callable, Sequence

from loginmod.checks.lockout import errors_for_checks
from loginmod.contracts.check import Check, LoginRequest
from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Step
from loginmod.model import crashes
from loginmod.model.errors import LoginError


class Checks(Policy):
    """Runs the domain's checks, and refuses a stack that passed without verifying a user."""

    def __init__(self, checks: Sequence[Check], request: LoginRequest) -> None:
        self._checks, self._request = checks, request
        #: The checks whose `before` has passed, and whose `finish` is still to come.
        self._begun: list[Check] = []
        #: Each `login()` that this request called, with its outcome.
        self._outcomes: list[tuple[Step, Outcome]] = []

    def check(self, login: LoginState) -> None:
        for check in self._checks:
            run_check(check.before, self._request)
            self._begun.append(check)

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        if login.phase is Phase.LOGIN:
            self._outcomes.append((step, outcome))
        return outcome

    def authorise(self, login: LoginState) -> None:
        self._checked_user = login.verified_user()
        self._finish([])
        self._check_user()

    def after_commit(self, login: LoginState) -> None:
        # A `commit()` may have added roles.
        if (user := login.verified_user()) is not self._checked_user and user != self._checked_user:
            self._checked_user = user
            self._check_user()

    def stop(self, login: LoginState, error: BaseException) -> None:
        if self._begun:
            refusal = error if isinstance(error, LoginError) else LoginError("interrupted")
            self._finish(errors_for_checks(self._outcomes, login.identity, refusal))

    def _check_user(self) -> None:
        for check in self._checks:
            run_check(check.after, self._request, self._checked_user)

    def _finish(self, errors: list[LoginError]) -> None:
        begun, self._begun = self._begun, []
        crashes.call_all(
            functools.partial(run_check, check.finish, self._request, errors)
            for check in reversed(begun)
        )


def run_check(method: Callable[..., object], *arguments: object) -> None:
    """Call a check's method, and refuse the login if it crashes or returns a value.

    A check that returns False probably meant to refuse, so it must not pass.
    """
    try:
        if method(*arguments) is not None:
            raise TypeError("a check returns nothing, and refuses by raising LoginError")
    except LoginError:
        raise
    except Exception as error:
        raise crashes.report(method.__qualname__, error) from error
