"""Running a domain's checks, such as lockout, before and after its stack."""

import contextlib
import functools
from collections.abc import Callable, Sequence

from loginmod.checks.lockout import BruteForceCheck, errors_for_checks
from loginmod.contracts.check import Check, LoginRequest
from loginmod.contracts.store import Store
from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Step
from loginmod.model import crashes, outages
from loginmod.model.errors import LoginError
from loginmod.policies.factor_starts import FactorStarts
from loginmod.policies.wrong_answers import WrongAnswers
from loginmod.stores.read_ahead import ReadAhead

_NOTHING = contextlib.nullcontext()


class Checks(Policy):
    """Runs the domain's checks, and refuses a stack that passed without verifying a user."""

    def __init__(
        self, checks: Sequence[Check], request: LoginRequest, ahead: ReadAhead | None = None
    ) -> None:
        self._checks, self._request, self._ahead = checks, request, ahead
        #: The checks whose `before` has passed, and whose `finish` is still to come.
        self._begun: list[Check] = []
        #: Each `login()` that this request called, with its outcome.
        self._outcomes: list[tuple[Step, Outcome]] = []
        #: True once a user has been verified, even if a group that failed has withdrawn them.
        self._had_user = False

    def check(self, login: LoginState) -> None:
        self._had_user = login.identity is not None
        with self._ahead or _NOTHING:
            for check in self._checks:
                run_check(check.before, self._request)
                self._begun.append(check)

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        if login.phase is Phase.LOGIN:
            self._outcomes.append((step, outcome))
            self._had_user |= login.identity is not None and outcome is True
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
            self._finish(errors_for_checks(login, self._outcomes, refusal, had_user=self._had_user))

    def _check_user(self) -> None:
        for check in self._checks:
            run_check(check.after, self._request, self._checked_user)

    def _finish(self, errors: list[LoginError]) -> None:
        begun, self._begun = self._begun, []
        crashes.call_all(
            functools.partial(run_check, check.finish, self._request, errors)
            for check in reversed(begun)
        )


def check_policies(
    checks: Sequence[Check], store: Store, request: LoginRequest, ahead: ReadAhead | None = None
) -> list[Policy]:
    """Return the policies that apply a domain's checks, and its limits, to one login.

    `ahead` is a read that shares a round trip with lockout's first write.
    """
    lockouts = [check for check in checks if isinstance(check, BruteForceCheck)]
    # Wrong answers are counted once, by the rules of the last `brute-force` check.
    wrong_answers = (WrongAnswers(check.options, request) for check in lockouts[-1:])
    return [Checks(checks, request, ahead), *wrong_answers, FactorStarts(store, request)]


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
        raise outages.report(method.__qualname__, error) from error
