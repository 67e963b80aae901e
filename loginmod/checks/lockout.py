"""The `brute-force` check: which attempts count as guesses, and against whom."""

import contextlib
from collections.abc import Iterator, Sequence

import attrs

from loginmod.checks.counters import Attempt, Counter, address_key
from loginmod.contracts.check import Check, LoginRequest
from loginmod.contracts.credentials import (
    LOCAL,
    ApiTokenCredentials,
    PasskeyCredentials,
    RememberMeCredentials,
    TrustedCredentials,
)
from loginmod.contracts.directory import has_user
from loginmod.contracts.store import Store
from loginmod.engine.flags import Outcome
from loginmod.engine.state import LoginState, Step
from loginmod.model import errors as refusals
from loginmod.model.errors import LoginError
from loginmod.model.limit import IN_A_ROW, VALID_FAILURES, Limit
from loginmod.model.outages import Failure, failure_behind
from loginmod.model.text import skeleton

#: Tokens cannot be guessed, and counting a stale one would lock out everybody at its address.
_TOKENS = (RememberMeCredentials, ApiTokenCredentials, PasskeyCredentials)
#: The kinds of credentials that are not counted. With trusted credentials, only the answers to
#: questions can be guessed, and `WrongAnswers` counts those.
_NOT_GUESSES = {kind.kind for kind in (*LOCAL, *_TOKENS, TrustedCredentials)}
#: Refusals that tell nothing about whether a password or code was right.
_NEUTRAL = (
    refusals.AccessDeniedError,
    refusals.AlreadyLoggedInError,
    refusals.NoIdentityError,
)


class BruteForceCheck(Check):
    @attrs.frozen(kw_only=True)
    class Options(Limit):
        store: Store
        max_failures: int = attrs.field(default=5, validator=VALID_FAILURES)
        per_user: Limit | None = None
        per_address: Limit | None = None

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        #: The attempts that are between `before` and `finish`, by their ids.
        self._running: dict[str, Attempt] = {}

    def before(self, request: LoginRequest) -> None:
        counters = [] if request.via in _NOT_GUESSES else self.counters(request)
        attempt = Attempt(self.options.store, counters, request.id, request.username)
        attempt.enter()
        self._running[request.id] = attempt

    def finish(self, request: LoginRequest, errors: Sequence[LoginError]) -> None:
        right = None if errors else True
        if any(map(_is_outage, errors)):
            # The user may belong to the directory that is down, and have given the right password.
            errors = _without_unknown_users(errors)
        if not all(_is_neutral(error) or _checked_nothing(error) for error in errors):
            right = False
        ids = map(refusals.refused_user_id, errors)
        self._running.pop(request.id).leave(right, next(filter(None, ids), None))

    def counters(self, request: LoginRequest) -> list[Counter]:
        options, domain, address = self.options, request.domain, address_key(request.client.ip)
        user = f"\0{request.via}" if request.username is None else skeleton(request.username)
        counters = [
            Counter(
                "this name from this address",
                options,
                domain,
                user,
                address,
                clears_on_success=True,
                is_for_password=True,
            )
        ]
        if options.per_user and request.username is not None:
            counters.append(
                Counter("this name", options.per_user, domain, user, is_for_password=True)
            )
        if of_address := self.counter_of_address(domain, request.client.ip):
            counters.append(of_address)
        return counters

    def counter_of_address(self, domain: str, ip: str | None) -> Counter | None:
        limit = self.options.per_address
        return (
            Counter("this address", limit, domain, None, address_key(ip)) if limit and ip else None
        )


@contextlib.contextmanager
def counted_guess(checks: Sequence[Check], request: LoginRequest) -> Iterator[None]:
    """Count a signed-in user's password, which the block checks, as a login would.

    It is also counted across all addresses, since a stolen session can be used from any.
    """
    check = next((each for each in checks if isinstance(each, BruteForceCheck)), None)
    if check is None:
        yield
        return
    user = skeleton(request.username or "")
    what = "this user's current password"
    in_a_row = Counter(
        what,
        IN_A_ROW,
        request.domain,
        user,
        clears_on_success=True,
        keeps_failures=True,
        is_for_password=True,
    )
    counters = [*check.counters(request), in_a_row]
    attempt = Attempt(check.options.store, counters, request.id, request.username)
    attempt.enter()
    right: bool | None = False
    try:
        yield
        right = True
    except refusals.PasswordRefusedError:
        # A directory judges the new password only after it has accepted the current one.
        right = True
        raise
    except LoginError as error:
        right = None if _checked_nothing(error) or _is_neutral(error) else False
        raise
    finally:
        attempt.leave(right)


def errors_for_checks(
    login: LoginState,
    outcomes: Sequence[tuple[Step, Outcome]],
    refusal: LoginError,
    *,
    had_user: bool,
) -> list[LoginError]:
    """Return the errors to pass to `Check.finish` when the first phase did not pass."""
    errors = [outcome for _, outcome in outcomes if isinstance(outcome, LoginError)]
    if had_user or login.identity is not None:
        # If the login stopped at a question, the password was right, even if other directories
        # refused it.
        if isinstance(refusal, refusals.InputRequiredError):
            return [refusal]
        _mark_unknown_users(login)
        return [*_without_unknown_users(errors), refusal]
    if any(map(_is_outage, errors)):
        _mark_unknown_users(login)
    if outcomes and not _shows_whether_tried(outcomes, errors):
        errors.append(refusals.BadCredentialsError(reason="no module verified a user"))
    return [*errors, refusal]


def _without_unknown_users(errors: Sequence[LoginError]) -> list[LoginError]:
    return [error for error in errors if refusals.user_exists(error) is not False]


def _mark_unknown_users(login: LoginState) -> None:
    for guess in login.guesses.values():
        if isinstance(guess.result, refusals.BadCredentialsError):
            with contextlib.suppress(refusals.DirectoryUnavailableError):
                has_user(guess.directory, guess.username, guess.result)


def _shows_whether_tried(
    outcomes: Sequence[tuple[Step, Outcome]], errors: list[LoginError]
) -> bool:
    """True if the errors show a wrong password, or show nothing but outages and questions."""
    causes = [error for error in errors if not isinstance(error, refusals.NoIdentityError)]
    known = _without_unknown_users(causes)
    if any(isinstance(error, refusals.BadCredentialsError) for error in known or causes):
        return True
    # Some modules return False for a wrong password.
    if any(outcome is False and step.entry.traits.proves_identity for step, outcome in outcomes):
        return False
    return bool(known) and all(map(_checked_nothing, known))


def _is_neutral(error: LoginError) -> bool:
    return isinstance(error, _NEUTRAL) and not refusals.was_a_guess(error)


def _is_outage(error: LoginError) -> bool:
    is_question = isinstance(error, refusals.InputRequiredError | refusals.AccountLockedError)
    return not is_question and _checked_nothing(error)


def _checked_nothing(error: LoginError) -> bool:
    """True if nothing was checked, due to an outage, an open question or loginmod's own lockout."""
    if isinstance(error, refusals.AccountLockedError):
        return error.retry_after is not None
    if isinstance(error, refusals.InputRequiredError | refusals.DirectoryUnavailableError):
        # A module may turn every exception of its HTTP client into an outage, a 401 included.
        was_refused = failure_behind(error.__cause__ or error.__context__) is Failure.REFUSED
        return not (refusals.was_a_guess(error) or was_refused)
    is_verdict = isinstance(error, refusals.BadCredentialsError)
    return failure_behind(error.__cause__) is Failure.UNREACHED and not is_verdict
