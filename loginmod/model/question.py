"""One question to the user: a title, what to show, and the fields to fill in."""

import re
from collections.abc import Mapping
from urllib.parse import parse_qsl, urlsplit

import attrs

from loginmod.model.callbacks import (
    Callback,
    ChoiceCallback,
    CodeCallback,
    ConfirmationCallback,
    DisplayCallback,
)
from loginmod.model.errors import CodeRequiredError, InputRequiredError
from loginmod.model.text import fault, plain_code
from loginmod.model.values import FrozenMap

MAX_FIELDS = 50
MAX_ANSWER = 16_384
#: Seconds that the user has for a question, unless it asks for a passkey.
QUESTION_SECONDS = 300

#: Field names that the web filter uses in its own forms.
_RESERVED = ("next", "csrf_token")
_FIELD_NAME = re.compile(r"[^\W_][\w.-]{0,63}")
#: What a question and its `InputRequiredError` have beside the title and the callbacks.
DETAILS = ("alternatives", "poll_after", "redirect_url")
_YES = ("yes", "y", "true", "on", "1")


def _fields(fields: Mapping[str, Callback]) -> Mapping[str, Callback]:
    if len(fields) > MAX_FIELDS:
        raise ValueError(f"a question has at most {MAX_FIELDS} fields")
    for name, field in fields.items():
        if name in _RESERVED or not _FIELD_NAME.fullmatch(name):
            raise ValueError(
                f"a field cannot be named {name!r}: use a word that starts with a letter, "
                f"other than {' and '.join(_RESERVED)}"
            )
        if not isinstance(field, Callback):
            raise TypeError(f"the field {name!r} is a {type(field).__name__}, not a Callback")
    return FrozenMap(fields)


@attrs.frozen
class Question:
    title: str = attrs.field(converter=str)
    fields: Mapping[str, Callback] = attrs.field(converter=_fields)
    shown: Mapping[str, DisplayCallback] = FrozenMap()
    #: The second factors to which the user may switch, instead of answering.
    alternatives: tuple[str, ...] = attrs.field(default=(), eq=False)
    #: For `LoginModule.wait`, the seconds until the next poll.
    poll_after: float | None = None
    #: For `LoginModule.redirect`, where to send the browser. The answer is the query of its return.
    redirect_url: str | None = attrs.field(default=None, repr=False)

    @classmethod
    def of(cls, title: str, callbacks: Mapping[str, Callback]) -> "Question":
        """Make a question, separating the callbacks that only show something from the fields."""
        checked = _fields(callbacks)
        shown = {name: each for name, each in checked.items() if isinstance(each, DisplayCallback)}
        fields = {name: each for name, each in checked.items() if name not in shown}
        return cls(title, fields, FrozenMap(shown))

    @classmethod
    def asked_by(cls, error: InputRequiredError) -> "Question":
        question = cls.of(error.title, {**error.shown, **error.fields})
        return attrs.evolve(question, **{name: getattr(error, name) for name in DETAILS})

    @property
    def is_wait(self) -> bool:
        return self.poll_after is not None

    @property
    def is_answered_elsewhere(self) -> bool:
        return self.is_wait or self.redirect_url is not None

    @property
    def is_secret(self) -> bool:
        return any(field.secret for field in self.fields.values())

    def has_fields_of(self, other: "Question") -> bool:
        """True if both questions' fields have the same names and prompts, or go to one site."""
        # The rest of a redirect's URL may change each time that the module makes it.
        hosts = {urlsplit(each.redirect_url or "").netloc for each in (self, other)}
        return len(hosts) == 1 and self.prompts == other.prompts

    @property
    def prompts(self) -> list[tuple[str, str]]:
        return [(name, str(field.prompt)) for name, field in self.fields.items()]

    def read(self, given: Mapping[str, object]) -> dict[str, str]:
        """Return the answers in the form a module gets. Raise `ValueError` if one is invalid."""
        if self.redirect_url:
            return _query(given)
        answers = {}
        for name, field in self.fields.items():
            try:
                answers[name] = _answer(field, given.get(name))
            except ValueError as error:
                raise ValueError(f"the answer to {name!r} {error}") from None
        return answers

    def read_return(self, url: str | None) -> dict[str, str] | None:
        """Return the answer in the URL to which a browser has come back, if it has."""
        if not url:
            return None
        # A site may add its own parameters after a second question mark.
        query = urlsplit(url).query.replace("?", "&", 1)
        return self.read(dict(reversed(parse_qsl(query, keep_blank_values=True))))

    def as_error(self) -> InputRequiredError:
        if self == CODE_QUESTION:
            return CodeRequiredError()
        return self.described_by(InputRequiredError(f"the user must answer {self.title!r}"))

    def described_by(self, error: InputRequiredError) -> InputRequiredError:
        error.title, error.fields, error.shown = self.title, self.fields, self.shown
        for name in DETAILS:
            setattr(error, name, getattr(self, name))
        return error


@attrs.define(repr=False, eq=False)
class Reply:
    """The user's answers to one question."""

    question: Question
    answers: dict[str, str]
    #: True until the module has received this reply.
    new: bool = True


#: The question that a plain `CodeRequiredError` asks.
CODE_QUESTION = Question(CodeRequiredError.title, CodeRequiredError.fields)


def _query(given: Mapping[str, object]) -> dict[str, str]:
    texts = [*given, *given.values()]
    if not all(isinstance(text, str) and len(text) <= MAX_ANSWER for text in texts):
        raise ValueError(f"a parameter is not text, or is over {MAX_ANSWER:,} characters")
    if len(given) > MAX_FIELDS:
        raise ValueError(f"the query is over the limit of {MAX_FIELDS} parameters")
    return {name: str(value) for name, value in given.items()}


def _answer(field: Callback, given: object) -> str:
    if isinstance(field, ConfirmationCallback):
        # A browser sends nothing for a box that is not ticked.
        ticked = given is True or (isinstance(given, str) and given.strip().lower() in _YES)
        return "yes" if ticked else ""
    if not isinstance(given, str):
        raise ValueError("is missing" if given is None else "is not text")
    if isinstance(field, CodeCallback) and len(given) <= MAX_ANSWER:
        given = plain_code(given)
    may_be_empty = not isinstance(field, CodeCallback)
    if given or not may_be_empty:
        problem = fault(given, MAX_ANSWER)
        if problem:
            raise ValueError(problem)
    if isinstance(field, ChoiceCallback) and given not in field.choices:
        raise ValueError("is not one of the choices")
    return given
