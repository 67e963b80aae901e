"""The scenarios in which a module's question gets a wrong answer, an empty one, or none."""

import itertools
from collections.abc import Callable, Iterator
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import attrs

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.model.callbacks import Callback, ChoiceCallback, ConfirmationCallback
from loginmod.testing.harness import Harness, Scenario


def note_fields(harness: Harness) -> None:
    """Have the harness record each field that the module asks for."""
    handler = harness.handler

    def noting(callback: Callback) -> str | None:
        if harness.is_asking(callback):
            harness.fields.append(callback)
        harness.was_redirected |= harness.is_redirecting(callback)
        return handler(callback) if handler else None

    harness.handler = noting if handler else None


def answer_scenarios(plain: Harness) -> Iterator[tuple[str, Scenario]]:
    """Yield the scenarios for what the module asked in a login that passed."""
    if plain.step.changes_credentials:
        # The user has chosen a new secret, and any would do.
        return
    for number, field in enumerate(plain.fields):
        yield f"a wrong answer to {field.prompt!r}", _spoiling(number, field, _wrong)
        yield f"an empty answer to {field.prompt!r}", _spoiling(number, field, lambda *_: "")
    if plain.was_redirected:
        yield "a return that the other site did not send", _forged_return
    if plain.checked_secret:
        yield "nobody to ask", _sending(lambda _: None)
    if plain.checked_secret and getattr(plain.credentials, "code", None):
        yield "a wrong code with the password", _sending(_changed)
        yield "an empty code with the password", _sending(lambda _: "")


def _spoiling(number: int, field: Callback, spoil: Callable[[Callback, str], str]) -> Scenario:
    """Return a scenario that gives a bad answer to one field, and right answers to the others."""

    def scenario(harness: Harness) -> Iterator[str]:
        handler, count, was_spoilt = harness.handler, itertools.count(), False

        def answer(callback: Callback) -> str | None:
            nonlocal was_spoilt
            right = handler(callback) if handler else None
            if not (harness.is_asking(callback) and next(count) == number and right):
                return right
            was_spoilt = (spoilt := spoil(callback, right)) != right
            return spoilt

        harness.handler = answer
        is_text = not isinstance(field, ConfirmationCallback | ChoiceCallback)
        is_proof = field.secret or (is_text and harness.module.is_second_factor)
        faults = list(_admission(harness, must_refuse=is_proof))
        yield from faults if was_spoilt else ()

    return scenario


def _forged_return(harness: Harness) -> Iterator[str]:
    """Change every value that the user could not have read in the redirect's own URL."""
    handler = harness.handler

    def answer(callback: Callback) -> str | None:
        right = handler(callback) if handler else None
        if not (right and harness.is_redirecting(callback)):
            return right
        seen = unquote(getattr(callback, "value", ""))
        query = parse_qsl(urlsplit(right).query.replace("?", "&", 1))
        return "?" + urlencode([(name, v if v in seen else _changed(v)) for name, v in query])

    harness.handler = answer
    yield from _admission(harness, must_refuse=True)


def _sending(spoil: Callable[[str], str | None]) -> Scenario:
    """Return a scenario in which nobody answers, and `spoil` changes any code that was sent."""

    def scenario(harness: Harness) -> Iterator[str]:
        given, handler = harness.credentials, harness.handler
        if isinstance(given, PasswordCredentials) and given.code:
            harness.credentials = attrs.evolve(given, code=spoil(given.code))
        if handler and harness.named_before:
            # The modules before it may have questions of their own.
            harness.handler = lambda field: None if harness.is_asking(field) else handler(field)
        else:
            harness.handler = None
        # A module that proves identity may have read the code without needing one.
        yield from _admission(harness, must_refuse=not harness.module.traits.proves_identity)

    return scenario


def _admission(harness: Harness, *, must_refuse: bool) -> Iterator[str]:
    harness.login(*harness.before, harness.module)
    if not harness.subject.logins:
        return
    if not harness.step.login_passed:
        yield "login() returned False, which let the user in; raise LoginError to refuse"
    elif must_refuse:
        yield "login() passed"


def _wrong(field: Callback, right: str) -> str:
    if isinstance(field, ChoiceCallback):
        return next((choice for choice in field.choices if choice != right), right)
    return "" if isinstance(field, ConfirmationCallback) else _changed(right)


def _changed(right: str) -> str:
    """Return a wrong answer of the same length, so that a check of its form alone accepts it."""
    other = "1" if right[-1] == "0" else "0"
    return right[:-1] + other
