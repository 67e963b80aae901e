"""Saving a login that waits for an answer, and restoring it in any process.

A value that cannot be packed does not stop the login. `Unsaved` takes its place.
"""

import contextlib
import enum
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from loginmod.contracts.credentials import Credentials
from loginmod.contracts.module import LoginModule
from loginmod.contracts.running import Guess
from loginmod.engine.changes import Changes, Checkpoint, Grant
from loginmod.engine.domain import Domain
from loginmod.engine.run import LoginRun
from loginmod.engine.state import LoginState, Pause, Phase, Status, Step, Vote
from loginmod.model.account_snapshots import Lookup
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.subject import SETS, Subject, fill
from loginmod.pausing.attributes import (
    Json,
    restore_attributes,
    restore_value,
    save_attributes,
    save_value,
)
from loginmod.pausing.packing import (
    Packer,
    PackingError,
    Unpacker,
    attributes_of,
    build_record,
    package_of,
)
from loginmod.pausing.questions import (
    pack_callback,
    restore_question,
    save_question,
    unpack_callback,
)
from loginmod.pausing.unsaved import Unsaved, message_of


def save(run: LoginRun, services: Mapping[str, object]) -> tuple[Json, list[str]]:
    """Return a waiting login as JSON, and a message for each item that had to be dropped.

    `services` maps names to the objects that every process has, such as directories.
    """
    saver = _Saver(Packer(_known(run, services), _own_packages(run.state.domain)))
    return saver.login(run), saver.dropped


def restore(run: LoginRun, saved: Json, services: Mapping[str, object]) -> None:
    """Load a saved login into a new run of the same stack.

    Raise `PackingError` if this process cannot rebuild it.
    """
    state, packages = run.state, _own_packages(run.state.domain)
    steps = list(zip(state.steps, saved["steps"], strict=True))
    restorer = _Restorer(Unpacker(saved["table"], _known(run, services), packages))
    # The modules' __init__ methods run again below, and may read all of this.
    state.credentials = restorer.credentials(saved["credentials"])
    restorer.shared_parts(state, saved)
    for step, data in steps:
        if data["modules"]:
            run.calls.module_of(step)
    # Restore those parts a second time, so that changes made by __init__ are not applied twice, and
    # so that values which refer to a module get its new instance.
    restorer = _Restorer(Unpacker(saved["table"], _known(run, services), packages))
    restorer.shared_parts(state, saved)
    for step, data in steps:
        restorer.step(step, run.calls.instances.get(step.position, []), data)
        run.calls.sync_login_passed(step)
    state.groups = {key: restorer.group(data) for key, data in saved.get("groups", {}).items()}
    _restore_pause(state, saved)


def _restore_pause(state: LoginState, saved: Json) -> None:
    phase, position = Phase[saved["phase"].upper()], saved["position"]
    state.pause = Pause(phase, position, restore_question(saved["question"]))
    state.phase, state.policy_data = Phase.WAITING, dict(saved["policy_data"])
    if state.finished_before_pause(Phase.COMMIT):
        state.subject.logins[state.domain.name] = state.login_id
    conversation, step = state.conversation, state.steps[position]
    for question, answers in saved["replies"]:
        conversation.add_reply(step, restore_question(question), answers).new = False
    conversation.secrets = list(saved["secrets"])


def unsaved_values(run: LoginRun, position: int) -> list[str]:
    """Return a message for each `Unsaved` value in a restored module or in the shared state."""
    values = list(run.state.shared_state.values())
    for holder in (run.state.credentials, *run.calls.instances.get(position, ())):
        values += attributes_of(holder).values()
    return [message_of(value) for value in values if type(value) is Unsaved]


class _Saver:
    def __init__(self, packer: Packer) -> None:
        self._packer, self._pack = packer, packer.pack
        self._value = functools.partial(save_value, packer)
        self.dropped: list[str] = []

    def login(self, run: LoginRun) -> Json:
        state, conversation, instances = run.state, run.state.conversation, run.calls.instances
        if (pause := state.pause) is None:
            raise ValueError("the login is not waiting")
        return {
            "phase": pause.phase.name.lower(),
            "position": pause.position,
            "question": save_question(pause.question),
            "replies": [
                [save_question(reply.question), reply.answers]
                for reply in state.steps[pause.position].replies
                if not reply.new
            ],
            "credentials": self._credentials(state.credentials),
            "steps": [self._step(step, instances.get(step.position, [])) for step in state.steps],
            "identity": self._pack(state.identity),
            "subject": self._subject(state.subject),
            "shared": self._shared(state.shared_state),
            "groups": {number: self._group(each) for number, each in state.groups.items()},
            "guesses": self._guesses(state),
            "lookups": self._lookups(state.lookups),
            "deferred": self._items(state.deferred, "the work put off until success"),
            "asked": [
                [pack_callback(self._packer, callback), answer]
                for callback, answer in conversation.asked.items()
                if answer is not None
            ],
            "secrets": conversation.secrets,
            "questions_asked": conversation.questions_asked,
            "policy_data": state.policy_data,
            "table": self._packer.table,
        }

    def _shared(self, values: Mapping[str, object]) -> list[Any]:
        return [
            [self._pack(key), self._value(value, f"shared_state[{key!r}]")]
            for key, value in values.items()
        ]

    def _group(self, progress: Vote | Checkpoint) -> Json:
        if not isinstance(progress, Checkpoint):
            return {"vote": self._result(progress)}
        return {
            "identity": self._pack(progress.identity),
            "subject": self._subject(progress.subject),
            "shared": self._shared(progress.shared),
            "copies": self._shared(progress.copies),
            "lookups": self._lookups(progress.lookups),
        }

    def _lookups(self, lookups: list[Lookup]) -> list[Any]:
        return [[each.name, self._pack(each.identity), each.groups_only] for each in lookups]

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

    def _guesses(self, state: LoginState) -> list[Any]:
        saved = []
        for guess in state.guesses.values():
            # A directory that a module made for itself is not known to other processes.
            with contextlib.suppress(PackingError):
                directory, result = self._pack(guess.directory), self._result(guess.result)
                saved.append([directory, guess.username, guess.password, result])
        return saved

    def _result(self, result: object) -> Json:
        """Pack what a call returned or raised."""
        if not isinstance(result, LoginError):
            return {"value": self._pack(result)}
        return {
            "error": _pack_error_class(self._packer, type(result)),
            "message": str(result),
            "reason": result.reason,
        }

    def _step(self, step: Step, modules: list[LoginModule]) -> Json:
        unfinished = None
        if step.changes_before_pause and step.status in (Status.STARTED, Status.OFFERED):
            identity, subject = step.changes_before_pause
            unfinished = [self._pack(identity), self._subject(subject)]
        return {
            "status": step.status.value,
            "error": None if step.error is None else self._result(step.error),
            "asked_for_secret": step.false_fails,
            "change": self._pack(step.identity_change),
            "unfinished": unfinished,
            "grants": [
                [self._pack(before), self._pack(after), self._subject(added)]
                for before, after, added in step.grants
            ],
            "modules": [save_attributes(self._packer, module) for module in modules],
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

    def shared_parts(self, state: LoginState, saved: Json) -> None:
        """Restore what every module can see."""
        shared, conversation = state.shared_state, state.conversation
        shared.clear()
        shared.update(self._shared(saved["shared"]))
        shared.identity = self._unpack(saved["identity"])
        fill(state.subject, self._subject(saved["subject"]))
        for packed, username, password, result in saved["guesses"]:
            directory = self._unpack(packed)
            state.guesses[id(directory)] = Guess(
                directory, username, password, self._result(result)
            )
        state.lookups = self._lookups(saved["lookups"])
        state.deferred = [self._unpack(write) for write in saved["deferred"]]
        for callback, answer in saved["asked"]:
            conversation.asked[unpack_callback(self._unpacker, callback)] = answer
        conversation.secrets = list(saved["secrets"])
        conversation.questions_asked = saved["questions_asked"]

    def step(self, step: Step, modules: list[LoginModule], saved: Json) -> None:
        step.status, step.false_fails = Status(saved["status"]), saved["asked_for_secret"]
        step.identity_change = self._unpack(saved["change"])
        if saved["error"]:
            step.error = self._result(saved["error"])
        if saved["unfinished"]:
            identity, subject = saved["unfinished"]
            step.changes_before_pause = Changes(self._unpack(identity), self._subject(subject))
        step.grants = tuple(
            Grant(self._unpack(before), self._unpack(after), self._subject(added))
            for before, after, added in saved.get("grants", ())
        )
        for module, attributes in zip(modules, saved["modules"], strict=True):
            restore_attributes(self._unpacker, module, attributes)

    def group(self, saved: Json) -> Any:
        if "vote" in saved:
            return self._result(saved["vote"])
        return Checkpoint(
            self._unpack(saved["identity"]),
            self._subject(saved["subject"]),
            self._shared(saved["shared"]),
            self._shared(saved["copies"]),
            self._lookups(saved["lookups"]),
        )

    def _shared(self, saved: list[Any]) -> dict[str, Any]:
        return {self._unpack(key): self._value(value) for key, value in saved}

    def _lookups(self, saved: list[Any]) -> list[Lookup]:
        # Format 1 has each identity as `to_json` writes it.
        return [
            Lookup(name, Identity.from_json(it) if type(it) is dict else self._unpack(it), only)
            for name, it, only in saved
        ]

    def _subject(self, saved: Json) -> Subject:
        sets = [set(map(self._unpack, saved[name])) for name in SETS]
        return Subject(self._unpack(saved["identity"]), *sets)

    def _result(self, saved: Json) -> Any:
        if "value" in saved:
            return self._unpack(saved["value"])
        kind = _unpack_error_class(self._unpacker, saved["error"])
        # Bypass the constructor, because a user's subclass may take different arguments.
        error = kind.__new__(kind)
        LoginError.__init__(error, saved["message"], reason=saved["reason"])
        return error


def _own_packages(domain: Domain) -> set[str]:
    """Return the user's top-level packages that define this stack's modules."""
    classes = [cls for entry in domain.all_entries() for cls in entry.module.__mro__]
    packages = {package_of(cls) for cls in classes if issubclass(cls, LoginModule)}
    return packages - {package_of(LoginModule)}


def _known(run: LoginRun, services: Mapping[str, object]) -> dict[str, object]:
    """Return the objects that are packed by name, because every process has its own copy."""
    state = run.state
    known = {**services, "subject": state.subject, "shared state": state.shared_state}
    known.update(_configured(state.domain))
    for position, modules in run.calls.instances.items():
        for depth, module in enumerate(modules):
            known[f"module {position}.{depth}"] = module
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


def _pack_error_class(packer: Packer, cls: type) -> list[list[str]]:
    """Pack a class and its parents, so that unpacking can fall back to the nearest parent."""
    packed = []
    for parent in cls.__mro__:
        with contextlib.suppress(PackingError):
            if issubclass(parent, LoginError):
                packed.append(packer.pack_class(parent))
    return packed


def _unpack_error_class(unpacker: Unpacker, packed: list[list[str]]) -> Any:
    for parent in packed:
        with contextlib.suppress(PackingError):
            return unpacker.unpack_class(parent, lambda found: issubclass(found, LoginError))
    return LoginError
