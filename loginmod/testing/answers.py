"""The scenes in which a module's question gets a wrong answer, an empty one, or none."""

import itertools
from collections.abc import Callable, Iterator
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import attrs

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.model.callbacks import Callback, ChoiceCallback, ConfirmationCallback
from loginmod.testing.stage import Scene, Stage


def note_fields(stage: Stage) -> None:
    """Have the stage record each field that the module asks for."""
    handler = stage.handler

    def noting(callback: Callback) -> str | None:
        if stage.is_asking(callback):
            stage.fields.append(callback)
        stage.was_redirected |= stage.is_redirecting(callback)
        return handler(callback) if handler else None

    stage.handler = noting if handler else None


def answer_scenes(plain: Stage) -> Iterator[tuple[str, Scene]]:
    """Yield the scenes for what the module asked in a login that passed."""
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


def _spoiling(number: int, field: Callback, spoil: Callable[[Callback, str], str]) -> Scene:
    """Return a scene that spoils the answer to one field, and gives the others as usual."""

    def play(stage: Stage) -> Iterator[str]:
        handler, count, was_spoilt = stage.handler, itertools.count(), False

        def answer(callback: Callback) -> str | None:
            nonlocal was_spoilt
            right = handler(callback) if handler else None
            if not (stage.is_asking(callback) and next(count) == number and right):
                return right
            was_spoilt = (spoilt := spoil(callback, right)) != right
            return spoilt

        stage.handler = answer
        is_text = not isinstance(field, ConfirmationCallback | ChoiceCallback)
        is_proof = field.secret or (is_text and stage.module.is_second_factor)
        faults = list(_admission(stage, must_refuse=is_proof))
        yield from faults if was_spoilt else ()

    return play


def _forged_return(stage: Stage) -> Iterator[str]:
    """Change every value that the user could not have read in the redirect's own URL."""
    handler = stage.handler

    def answer(callback: Callback) -> str | None:
        right = handler(callback) if handler else None
        if not (right and stage.is_redirecting(callback)):
            return right
        seen = unquote(getattr(callback, "value", ""))
        query = parse_qsl(urlsplit(right).query.replace("?", "&", 1))
        return "?" + urlencode([(name, v if v in seen else _changed(v)) for name, v in query])

    stage.handler = answer
    yield from _admission(stage, must_refuse=True)


def _sending(spoil: Callable[[str], str | None]) -> Scene:
    """Return a scene in which nobody answers, and a code sent with the password is spoilt."""

    def play(stage: Stage) -> Iterator[str]:
        given, handler = stage.credentials, stage.handler
        if isinstance(given, PasswordCredentials) and given.code:
            stage.credentials = attrs.evolve(given, code=spoil(given.code))
        if handler and stage.named_before:
            # The modules before it may have questions of their own.
            stage.handler = lambda field: None if stage.is_asking(field) else handler(field)
        else:
            stage.handler = None
        # A module that proves identity may have read the code without needing one.
        yield from _admission(stage, must_refuse=not stage.module.traits.proves_identity)

    return play


def _admission(stage: Stage, *, must_refuse: bool) -> Iterator[str]:
    stage.login(*stage.before, stage.module)
    if not stage.subject.logins:
        return
    if not stage.step.login_passed:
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
