"""Saving a login that waits for an answer, and restoring it in any process.

A value that cannot be packed does not stop the login. `Unsaved` takes its place.
"""

import contextlib
import enum
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from loginmod.core import callbacks
from loginmod.core.account_snapshots import Lookup
from loginmod.core.attempt import Attempt
from loginmod.core.attributes import (
    Json,
    restore_attributes,
    restore_value,
    save_attributes,
    save_value,
)
from loginmod.core.credentials import Credentials
from loginmod.core.domain import Domain
from loginmod.core.errors import LoginError
from loginmod.core.identity import Identity
from loginmod.core.module import LoginModule
from loginmod.core.packing import (
    Packer,
    PackingError,
    Unpacker,
    attributes_of,
    build_record,
    package_of,
)
from loginmod.core.question import Question
from loginmod.core.scope import Guess, Scope
from loginmod.core.step import Draft, Step
from loginmod.core.subject import SETS, Subject, fill
from loginmod.core.unsaved import Unsaved, message_of


def save(attempt: Attempt, services: Mapping[str, object]) -> tuple[Json, list[str]]:
    """Return the login as JSON, and a message for each item that had to be dropped.

    `services` maps names to the objects that every process has, such as directories.
    """
    saver = _Saver(Packer(_known(attempt, services), _own_packages(attempt.domain)))
    return saver.attempt(attempt), saver.dropped


def restore(attempt: Attempt, saved: Json, services: Mapping[str, object]) -> None:
    """Load a saved login into a new attempt of the same stack.

    Raise `PackingError` if this process cannot rebuild it.
    """
    scope = attempt.scope
    if late := saved.get("late"):
        attempt.late = late[0], late[1]
    restorer = _Restorer(
        Unpacker(saved["table"], _known(attempt, services), _own_packages(attempt.domain))
    )
    # The modules' __init__ methods run again below, and may read all of this.
    scope.credentials = restorer.credentials(saved["credentials"])
    restorer.scope(scope, saved)
    for step, data in zip(attempt.steps, saved["steps"], strict=True):
        if data["modules"]:
            step.instances()
    # Restore the scope a second time, so that changes made by __init__ are not applied twice, and
    # so that values which refer to a module get its new instance.
    restorer = _Restorer(
        Unpacker(saved["table"], _known(attempt, services), _own_packages(attempt.domain))
    )
    restorer.scope(scope, saved)
    for step, data in zip(attempt.steps, saved["steps"], strict=True):
        restorer.step(step, data)


def save_question(question: Question) -> Json:
    packer = Packer({})
    everything = {**question.shown, **question.fields}
    fields = {name: _pack_callback(packer, field) for name, field in everything.items()}
    return {"title": question.title, "fields": fields, "table": packer.table}


def restore_question(saved: Json) -> Question:
    unpacker = Unpacker(saved["table"], {})
    fields = {name: _unpack_callback(unpacker, field) for name, field in saved["fields"].items()}
    return Question.of(saved["title"], fields)


def lost_values(attempt: Attempt, step: Step) -> list[str]:
    """Return a message for each value that a restored step, or the shared state, has lost."""
    values = list(attempt.scope.shared_state.values())
    for holder in (attempt.scope.credentials, *step.modules):
        values += attributes_of(holder).values()
    return [message_of(value) for value in values if type(value) is Unsaved]


class _Saver:
    def __init__(self, packer: Packer) -> None:
        self._packer, self._pack = packer, packer.pack
        self._value = functools.partial(save_value, packer)
        self.dropped: list[str] = []

    def attempt(self, attempt: Attempt) -> Json:
        scope, conversation = attempt.scope, attempt.scope.conversation
        unfinished = [step.position for step in attempt.steps if not step.finished]
        if attempt.late:
            unfinished.append(attempt.late[1])
        return {
            "late": attempt.late,
            "credentials": self._credentials(scope.credentials),
            "steps": [self._step(step) for step in attempt.steps],
            "identity": self._pack(scope.shared_state.identity),
            "subject": self._subject(scope.subject),
            "shared": [
                [self._pack(key), self._value(value, f"shared_state[{key!r}]")]
                for key, value in scope.shared_state.items()
            ],
            "guesses": self._guesses(scope),
            "answers": [
                [each.name, each.identity.to_json(), each.groups_only] for each in scope.lookups
            ],
            "chores": self._items(scope.deferred, "the work put off until success"),
            "asked": [
                [_pack_callback(self._packer, callback), answer]
                for callback, answer in conversation.asked.items()
                if answer is not None
            ],
            "replies": [
                [position, save_question(reply.question), reply.answers]
                for position in unfinished
                for reply in conversation.replies.get(position, ())
                if not reply.new
            ],
            "secrets": conversation.secrets,
            "asked_for_secret": sorted(conversation.asked_for_secret),
            "questions_asked": conversation.questions_asked,
            "table": self._packer.table,
        }

    def _items(self, items: Iterable[object], name: str) -> list[Any]:
        """Pack the items of a set or list, dropping any that do not pack."""
        values = [self._value(item, f"an item of {name}") for item in items]
        self.dropped += [value["lost"] for value in values if "lost" in value]
        return [value["value"] for value in values if "value" in value]

    def _credentials(self, credentials: Credentials | None) -> Json:
        kind = type(credentials)
        attributes = {
            name: self._value(value, f"{kind.__name__}.{name}")
            for name, value in attributes_of(credentials).items()
        }
        return {"class": self._packer.pack_class(kind), "attributes": attributes}

    def _subject(self, subject: Subject) -> Json:
        sets = {name: self._items(getattr(subject, name), f"subject.{name}") for name in SETS}
        return {"identity": self._pack(subject.identity), **sets}

    def _guesses(self, scope: Scope) -> list[Any]:
        saved = []
        for directory, username, password, result in scope.guesses.values():
            # A directory that a module made for itself is not known to other processes.
            with contextlib.suppress(PackingError):
                saved.append([self._pack(directory), username, password, self._result(result)])
        return saved

    def _result(self, result: object) -> Json:
        """Pack what a call returned or raised."""
        if not isinstance(result, LoginError):
            return {"value": self._pack(result)}
        return {
            "error": _pack_classes(self._packer, type(result), LoginError),
            "message": str(result),
            "reason": result.reason,
        }

    def _step(self, step: Step) -> Json:
        draft = None
        if step.draft and not step.finished:
            draft = [self._pack(step.draft.identity), self._subject(step.draft.subject)]
        return {
            "finished": step.finished,
            "applies": step.applies,
            "came_too_early": step.came_too_early,
            "succeeded": step.succeeded,
            "outcome": self._result(step.login_outcome),
            "change": self._pack(step.change),
            "draft": draft,
            "modules": [save_attributes(self._packer, module) for module in step.modules],
        }


class _Restorer:
    def __init__(self, unpacker: Unpacker) -> None:
        self._unpacker, self._unpack = unpacker, unpacker.unpack
        self._value = functools.partial(restore_value, unpacker)

    def credentials(self, saved: Json) -> Credentials:
        kind = self._unpacker.unpack_class(
            saved["class"], lambda found: issubclass(found, Credentials)
        )
        attributes = {name: self._value(value) for name, value in saved["attributes"].items()}
        credentials: Credentials = build_record(kind, attributes)
        return credentials

    def scope(self, scope: Scope, saved: Json) -> None:
        state, conversation = scope.shared_state, scope.conversation
        state.clear()
        state.update({self._unpack(key): self._value(value) for key, value in saved["shared"]})
        state.identity = self._unpack(saved["identity"])
        fill(scope.subject, self._subject(saved["subject"]))
        for packed, username, password, result in saved["guesses"]:
            directory = self._unpack(packed)
            scope.guesses[id(directory)] = Guess(
                directory, username, password, self._result(result)
            )
        scope.lookups = [
            Lookup(name, Identity.from_json(identity), groups_only)
            for name, identity, groups_only in saved["answers"]
        ]
        scope.deferred = [self._unpack(write) for write in saved["chores"]]
        for callback, answer in saved["asked"]:
            conversation.asked[_unpack_callback(self._unpacker, callback)] = answer
        # Release 0.2.0 did not save this key. For its logins, `add_reply` fills the set.
        conversation.asked_for_secret = set(saved.get("asked_for_secret", ()))
        conversation.replies = {}
        for position, question, answers in saved["replies"]:
            conversation.add_reply(position, restore_question(question), answers).new = False
        conversation.secrets = list(saved["secrets"])
        conversation.questions_asked = saved["questions_asked"]

    def step(self, step: Step, saved: Json) -> None:
        step.finished, step.login_outcome = saved["finished"], self._result(saved["outcome"])
        # An earlier release had no conditions.
        step.applies |= saved.get("applies", True)
        step.came_too_early = saved.get("came_too_early", False)
        step.succeeded = saved.get("succeeded", step.login_outcome is True)
        step.change = self._unpack(saved["change"])
        if saved["draft"]:
            identity, subject = saved["draft"]
            step.draft = Draft(self._unpack(identity), self._subject(subject))
        for module, attributes in zip(step.modules, saved["modules"], strict=True):
            restore_attributes(self._unpacker, module, attributes)

    def _subject(self, saved: Json) -> Subject:
        sets = [set(map(self._unpack, saved[name])) for name in SETS]
        return Subject(self._unpack(saved["identity"]), *sets)

    def _result(self, saved: Json) -> Any:
        if "value" in saved:
            return self._unpack(saved["value"])
        kind = _unpack_classes(self._unpacker, saved["error"], LoginError)
        # Bypass the constructor, because a user's subclass may take different arguments.
        error = kind.__new__(kind)
        LoginError.__init__(error, saved["message"], reason=saved["reason"])
        return error


def _own_packages(domain: Domain) -> set[str]:
    """Return the user's top-level packages that define this stack's modules."""
    classes = [cls for entry in domain.all_entries() for cls in entry.module.__mro__]
    packages = {package_of(cls) for cls in classes if issubclass(cls, LoginModule)}
    return packages - {package_of(LoginModule)}


def _known(attempt: Attempt, services: Mapping[str, object]) -> dict[str, object]:
    """Return the objects that are packed by name, because every process has its own copy."""
    scope = attempt.scope
    known = {**services, "subject": scope.subject, "shared state": scope.shared_state}
    known.update(_configured(attempt.domain))
    for step in attempt.steps:
        for depth, module in enumerate(step.modules):
            known[f"module {step.position}.{depth}"] = module
    return known


def _configured(domain: Domain) -> dict[str, object]:
    known: dict[str, object] = {}
    for number, entry in enumerate(domain.all_entries()):
        known[f"options {number}"] = entry.options
        for index, kind in enumerate(entry.traits.accepts):
            known[f"credentials {number}.{index}"] = kind
        if attrs.has(type(entry.options)):
            for name, value in attributes_of(entry.options).items():
                if _is_resource(value):
                    known[f"option {number}.{name}"] = value
    return known


def _is_resource(value: object) -> bool:
    """True for such things as a client or a cache, and false for plain values."""
    if value is None or isinstance(value, enum.Enum):
        return False
    compared_by_identity = getattr(type(value), "__eq__", None) is object.__eq__
    return compared_by_identity or isinstance(value, list | dict | set)


def _pack_classes(packer: Packer, cls: type, base: type) -> list[list[str]]:
    """Pack a class and its parents, so that unpacking can fall back to the nearest parent."""
    packed = []
    for parent in cls.__mro__:
        with contextlib.suppress(PackingError):
            if issubclass(parent, base):
                packed.append(packer.pack_class(parent))
    return packed


def _unpack_classes(unpacker: Unpacker, packed: list[list[str]], base: type) -> Any:
    for parent in packed:
        with contextlib.suppress(PackingError):
            return unpacker.unpack_class(parent, lambda found: issubclass(found, base))
    return base


def _pack_callback(packer: Packer, callback: callbacks.Callback) -> Json:
    """Pack a callback, with its built-in base class as a fallback if its own is not found."""
    classes = type(callback).__mro__
    built_in: Any = next(cls for cls in classes if cls.__module__ == callbacks.__name__)
    values = {field.name: getattr(callback, field.name) for field in attrs.fields(built_in)}
    # A prompt may be a lazy translation.
    values["prompt"] = str(callback.prompt)
    packed = {"built-in": packer.pack(built_in(**values))}
    with contextlib.suppress(PackingError):
        packed["own"] = packer.pack(callback)
    return packed


def _unpack_callback(unpacker: Unpacker, packed: Json) -> Any:
    with contextlib.suppress(PackingError, KeyError):
        return unpacker.unpack(packed["own"])
    return unpacker.unpack(packed["built-in"])
