"""The base class of second factors."""

import abc
from collections.abc import Awaitable, Mapping
from typing import Any, ClassVar

import attrs

from loginmod.contracts.credentials import BUILT_IN, Credentials, PasswordCredentials
from loginmod.contracts.module import LoginModule, Traits, finished
from loginmod.contracts.running import explain
from loginmod.model.advice import with_advice
from loginmod.model.callbacks import Callback, CodeCallback
from loginmod.model.errors import (
    AccessDeniedError,
    BadCredentialsError,
    NoIdentityError,
    mark_as_guess,
)
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase
from loginmod.model.question import Question

#: The kinds of credentials for which a factor is skipped, unless its option `exempt` lists others.
EXEMPT: frozenset[Any] = frozenset(["remember-me", "api-token", "system", "anonymous"])
#: Browsers keep a cookie for 400 days at most.
MAX_TRUST = 400 * 86400
_ASK_FOR_FACTOR = phrase(
    "Your account needs a second factor, and has none. Ask your administrator to set one up."
)
_CANNOT_ENROL_HERE = phrase(
    "Your account needs a second factor, which cannot be set up with this way of signing in."
)


class SecondFactor(LoginModule):
    """A module that checks a user whom an earlier module has verified.

    Define `is_enrolled` and `verify`. A user who is not enrolled is refused. The options `exempt`,
    `allow_unenrolled` and `trust_browser` mean what they do for `totp`.
    """

    proves_identity = False
    needs = ("identity",)
    provides = ("second-factor",)

    label: ClassVar[str] = ""
    """What the user sees under "Use another method". By default it is made from the class name."""
    _is_verifying = False

    @classmethod
    @abc.abstractmethod
    def is_enrolled(cls, options: Any, user: Identity) -> bool:
        """Return whether the user has this factor."""

    @abc.abstractmethod
    def verify(self, user: Identity) -> bool | Awaitable[bool]:
        """Ask an enrolled user for proof. Return True if it is right, and False if it is wrong.

        This is not called in a login that is certain to fail. After a pause for a question, it is
        called again.
        """

    @classmethod
    def declare(cls, options: Any) -> Traits:
        """Declare a second factor, even if a subclass has set `needs` or `provides` of its own."""
        traits, exempt = super().declare(options), _option(options, "exempt", EXEMPT)
        kinds = {kind.strip().lower() for kind in ([exempt] if isinstance(exempt, str) else exempt)}
        known = BUILT_IN.keys() - {PasswordCredentials.kind}
        if not kinds <= known:
            raise ValueError(f"'exempt' may list only {', '.join(sorted(known))}")
        if not (traits.accepts and all(issubclass(each, Credentials) for each in traits.accepts)):
            raise ValueError("'accepts' lists the logins in which a factor asks; leave it out")
        return attrs.evolve(
            traits,
            needs=traits.needs | {"identity"},
            provides=traits.provides | {"second-factor"},
            exempts=[cls for kind, cls in BUILT_IN.items() if kind in kinds],
        )

    def login(self) -> bool:
        """Call `verify` for a user who is enrolled, and refuse one who is not."""
        user = self.verified_identity()
        if self._loginmod_state.is_bound_to_fail():
            raise NoIdentityError("the login is refused already, so the user is not asked")
        if self._has_passed(user):
            explain("the user has passed this factor in this login, and is not asked again")
            return True
        if not has_factor(type(self), self.options, user):
            return self._without_factor(user)
        is_right = self._verdict(user)
        if not isinstance(is_right, bool):
            raise TypeError(f"verify() returned a {type(is_right).__name__}, not True or False")
        if not is_right:
            raise BadCredentialsError(reason=f"wrong answer from {user.user_id!r}")
        return True

    def challenge(self, title: str, /, **fields: Callback) -> dict[str, str]:
        """Ask the user a question, as `LoginModule.challenge` does.

        If its only field is a `CodeCallback`, a code that came with the password is the answer.
        """
        question = Question.of(title, fields)
        return self._loginmod_state.conversation.challenge(question, takes_sent_code=True)

    def ask(self, callback: Callback) -> str | None:
        """Ask the user for one value. Inside `verify`, this uses `challenge`, so is never None."""
        if not self._is_verifying:
            return super().ask(callback)
        name = "code" if isinstance(callback, CodeCallback) else "answer"
        return self.challenge(str(callback.prompt), **{name: callback}).get(name, "")

    def _verdict(self, user: Identity) -> object:
        self._is_verifying = True
        try:
            return finished(self.verify(user))
        except AccessDeniedError as error:
            # Lockout does not normally count this error, but from `verify` it may mean a wrong
            # answer.
            raise mark_as_guess(error) from error.__cause__
        finally:
            del self._is_verifying

    def _has_passed(self, user: Identity) -> bool:
        """True if this factor has passed in another entry, as when two conditions both hold."""
        login = self._loginmod_state
        return login.has_passed(login.steps[login.position].entry)

    def _enrol(self, user: Identity) -> bool:
        """Set the factor up for the user. Return False if this module cannot do that."""
        return False

    def _without_factor(self, user: Identity) -> bool:
        enrols = is_on(self.options, "enroll")
        if enrols and self._loginmod_state.may_enrol() and self._enrol(user):
            self.changes_credentials = True
            return True
        if is_on(self.options, "allow_unenrolled"):
            explain(f"{user.user_id!r} has not enrolled, which is allowed")
            return False
        raise not_enrolled(user, offers_enrolment=enrols)


def has_factor(cls: type[LoginModule], options: Any, user: Identity) -> bool | None:
    """Return the answer of a module's `is_enrolled`. None means that the module does not know."""
    answer = cls.is_enrolled(options, user)
    if answer is None and issubclass(cls, SecondFactor):
        # Treating a forgotten `return` as False would let every user past `allow_unenrolled`.
        raise TypeError("is_enrolled() returned None, not True or False")
    return None if answer is None else bool(answer)


def trust_seconds(options: Any) -> float:
    """Return a factor's option `trust_browser`, or 0. Raise `ValueError` if it is not valid."""
    try:
        if 0 <= (seconds := float(str(_option(options, "trust_browser", 0) or 0))) <= MAX_TRUST:
            return seconds
    except ValueError:
        pass
    raise ValueError(f"'trust_browser' is a number of seconds, up to {MAX_TRUST:,} (400 days)")


def not_enrolled(user: Identity, *, offers_enrolment: bool) -> AccessDeniedError:
    more = ", and cannot enrol with this way of signing in" if offers_enrolment else ""
    error = AccessDeniedError(reason=f"{user.user_id!r} has not enrolled a second factor{more}")
    return with_advice(error, _CANNOT_ENROL_HERE if offers_enrolment else _ASK_FOR_FACTOR)


def is_on(options: Any, name: str) -> bool:
    """True if a module's options have this switch, and it is on."""
    return str(_option(options, name, False)).strip().lower() in ("true", "yes", "on", "1")


def _option(options: Any, name: str, default: Any) -> Any:
    # A module without an `Options` class has a mapping of text.
    if isinstance(options, Mapping):
        return options.get(name, default)
    return getattr(options, name, default)
