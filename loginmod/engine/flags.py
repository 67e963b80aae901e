"""The four control flags, and how they decide a phase."""

import enum
from collections.abc import Iterable

import attrs

from loginmod.model.errors import (
    AccountStateError,
    BadCredentialsError,
    DirectoryUnavailableError,
    LoginError,
    NoIdentityError,
)


class Flag(enum.StrEnum):
    REQUIRED = "required"
    REQUISITE = "requisite"
    SUFFICIENT = "sufficient"
    OPTIONAL = "optional"


@attrs.frozen(kw_only=True)
class Rule:
    failure_refuses: bool
    failure_stops: bool
    pass_stops: bool


RULES = {
    Flag.REQUIRED: Rule(failure_refuses=True, failure_stops=False, pass_stops=False),
    Flag.REQUISITE: Rule(failure_refuses=True, failure_stops=True, pass_stops=False),
    Flag.SUFFICIENT: Rule(failure_refuses=False, failure_stops=False, pass_stops=True),
    Flag.OPTIONAL: Rule(failure_refuses=False, failure_stops=False, pass_stops=False),
}

#: The result of a call: True if it passed and counts, False if it is ignored, or its error.
Outcome = bool | LoginError


def decide(calls: Iterable[tuple[Flag, Outcome]]) -> None:
    """Return if the phase succeeds, and otherwise raise its error.

    `calls` is lazy: each module is called only when the loop reaches it.
    """
    passed = False
    refusal: LoginError | None = None
    errors: list[LoginError] = []
    for flag, outcome in calls:
        rule = RULES[flag]
        if isinstance(outcome, LoginError):
            errors.append(outcome)
            if rule.failure_refuses and refusal is None:
                refusal = outcome
            if rule.failure_stops:
                break
        elif outcome:
            passed = True
            if rule.pass_stops and refusal is None:
                break
    if refusal is not None:
        raise _most_informative(refusal, errors)
    if passed:
        return
    if errors:
        raise _most_informative(errors[0], errors)
    raise LoginError("all modules ignored the login, or only helpers passed it")


def _most_informative(error: LoginError, errors: list[LoginError]) -> LoginError:
    """Choose the error to raise, so an outage or blocked account is not shown as a bad password."""
    if isinstance(error, NoIdentityError):
        # If an earlier module failed, its error explains why nobody was verified.
        error = errors[0]
    if isinstance(error, BadCredentialsError):
        for other in errors:
            if isinstance(other, DirectoryUnavailableError | AccountStateError):
                return other
    return error
