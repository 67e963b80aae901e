"""Running one login of a module under test, and observing its effects."""

import contextlib
import copy
import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import attrs

from loginmod.accounts.policy import PasswordPolicy
from loginmod.config.stacks import MODULES, make_entry
from loginmod.core import snapshot
from loginmod.core.attempt import Attempt, Waiting
from loginmod.core.callbacks import CallbackHandler
from loginmod.core.client import Client
from loginmod.core.conversation import Conversation
from loginmod.core.directory import Directories, Directory
from loginmod.core.domain import Domain, Entry
from loginmod.core.errors import InputRequiredError, LoginError
from loginmod.core.flags import Flag
from loginmod.core.identity import Identity
from loginmod.core.module import LoginModule
from loginmod.core.packing import PackingError
from loginmod.core.revoker import Revoker
from loginmod.core.scope import Scope
from loginmod.core.step import NOT_A_BOOL
from loginmod.core.store import Store
from loginmod.core.subject import Subject
from loginmod.core.trace import Call
from loginmod.database.url import DatabaseUrl, read_url
from loginmod.formats.convert import Converter
from loginmod.formats.node import Node
from loginmod.formats.yaml_parser import parse_yaml
from loginmod.stores.memory import MemoryStore
from loginmod.testing.doubles import MemoryDirectory, users_of

USER = "john"
Module = type[LoginModule] | str


class _Verifier(LoginModule):
    def login(self) -> bool:
        self.shared_state.publish(self.options)
        return True


class Interruption(LoginModule):
    """A module that asks a question, to pause the login next to the module under test."""

    proves_identity = False

    def login(self) -> bool:
        self.challenge("A neighbour's question")
        return True


class Stage:
    """One test login, with its own store and its own copy of the directory."""

    def __init__(
        self,
        directory: MemoryDirectory,
        state: Callable[[], object],
        lasting: bool,
        handler: CallbackHandler | None,
        resources: contextlib.ExitStack,
    ) -> None:
        self.directory, self.store = copy.copy(directory), MemoryStore()
        self.state, self.lasting, self.refused = state, lasting, False
        self.subject, self.trace = Subject(), list[Call]()
        self._handler = handler
        #: A message for each value that did not survive a pause.
        self.losses: list[str] = []
        self._shown: list[str] = []
        self._secrets: list[str] = []
        self._log = resources.enter_context(_captured_log())
        self._services = {"store": self.store, "directory": self.directory}
        provided: dict[object, object] = {
            Store: self.store,
            Directory: self.directory,
            Directories: {directory.name: self.directory},
            Revoker: Revoker(),
            PasswordPolicy: PasswordPolicy(),
            contextlib.ExitStack: resources,
        }
        readers: dict[object, Callable[[Node], object]] = {
            Directory: lambda _: self.directory,
            DatabaseUrl: lambda node: read_url(node, Path.cwd()),
        }
        self._converter = Converter(Path.cwd(), readers, provided)

    def entry(self, module: Module, flag: Flag = Flag.REQUIRED, /, **options: object) -> Entry:
        if isinstance(module, str):
            found = MODULES.find(_node(module))
        else:
            found = module.__name__, module
        return attrs.evolve(make_entry(*found, _node(options), self._converter), flag=flag)

    def verifier(self) -> Entry:
        return Entry("verifier", _Verifier, self.directory.lookup(self.user) or Identity(self.user))

    def cast(
        self, module: Module, options: Mapping[str, Any], before: Sequence[Module], credentials: Any
    ) -> None:
        self.module = self.entry(module, **options)
        self.credentials = (
            credentials(self.module.options) if callable(credentials) else credentials
        )
        traits, self.before = self.module.traits, [self.entry(each) for each in before]
        self.user = getattr(self.credentials, "username", None) or USER
        if not before and "shared-password" in traits.needs:
            self.before.append(self.entry("init-shared-state"))
        if not before and ("identity" in traits.needs or not traits.proves_identity):
            self.before.append(self.verifier())
        self.start, self.records_at_start = self.effects(), len(self.records())

    def effects(self) -> dict[str, object]:
        records = {(kind, key): self.store.read(kind, key) for kind, key in self.records()}
        users, own = dict(users_of(self.directory)), copy.deepcopy(self.state())
        return {"the store": records, "the directory": users, "its own state": own}

    def records(self) -> list[tuple[str, str]]:
        return [(kind, key) for kind in self.store.kinds() for key in self.store.keys(kind)]

    def changes(self) -> Iterator[str]:
        for what, now in self.effects().items():
            if now != self.start[what]:
                yield f"it left {what} changed"

    def login(self, *entries: Entry, passed_over: bool = False) -> Attempt:
        """Run a login in which the callback handler answers every question without a pause."""
        attempt = self._begin(entries, Conversation(self._handler))
        if passed_over:
            self.step.finished, self.step.login_outcome = True, False
        self._run(attempt)
        return attempt

    def login_with_pauses(self, *entries: Entry) -> Attempt:
        """Run a login that is saved at every question and resumed with new module instances."""
        attempt = self._begin(entries, Conversation(can_pause=True))
        while waiting := self._run(attempt):
            attempt = self._carried_over(attempt, waiting)
        return attempt

    def _begin(self, entries: tuple[Entry, ...], conversation: Conversation) -> Attempt:
        self.domain = Domain("test", entries)
        client = Client("127.0.0.1")
        scope = Scope("test", "1", self.subject, self.credentials, conversation, client)
        self._secrets += scope.secrets()
        attempt = Attempt(self.domain, scope, self.trace)
        self._position = [entry is self.module for entry in entries].index(True)
        self.step = attempt.steps[self._position]
        return attempt

    def _run(self, attempt: Attempt) -> Waiting | None:
        """Run the login to its end, or to a question for which it pauses."""
        try:
            with attempt:
                try:
                    attempt.login()
                    self._shown += map(repr, self.step.modules)
                    attempt.commit()
                    attempt.run_late("before_success")
                except InputRequiredError:
                    if attempt.waiting:
                        self._saved = self._save(attempt)
                        attempt.paused = True
                        return attempt.waiting
                    raise
        except LoginError as error:
            self._shown += [repr(error), error.reason]
        self._shown += [*map(repr, self.step.modules), repr(self.subject)]
        self._shown += map(repr, self.subject.principals | self.subject.public_credentials)
        return None

    def _save(self, attempt: Attempt) -> str:
        try:
            saved, dropped = snapshot.save(attempt, self._services)
        except PackingError as error:
            self.losses.append(f"the login cannot pause: {error}")
            raise LoginError from None
        self.losses += dropped
        return json.dumps(saved)

    def _carried_over(self, old: Attempt, waiting: Waiting) -> Attempt:
        self.subject = Subject()
        attempt = self._begin(old.domain.entries, Conversation(can_pause=True))
        snapshot.restore(attempt, json.loads(self._saved), self._services)
        self.losses += snapshot.lost_values(attempt, self.step)
        fields, handler = waiting.question.fields, self._handler or (lambda _: None)
        answers = {name: handler(field) or "" for name, field in fields.items()}
        attempt.answer(waiting.position, waiting.question, answers)
        return attempt

    def wrong_results(self) -> Iterator[str]:
        for call in self.trace:
            if call.position == self._position and call.reason.endswith(NOT_A_BOOL):
                yield f"{call.phase}() must return True or False: {call.reason.rpartition(': ')[2]}"

    def failures(self, *phases: str) -> Iterator[str]:
        for call in self.trace:
            is_own = call.position == self._position and call.phase in phases
            if is_own and call.result == "failed" and not call.reason.endswith(NOT_A_BOOL):
                yield f"{call.phase}() raised: {self.hidden(call.reason)}"

    def leaks(self) -> Iterator[str]:
        places = {
            "a repr or an error": self._shown,
            "the trace": [text for call in self.trace for text in (call.reason, *call.details)],
            "the log": [record.getMessage() for record in self._log.buffer],
            "the store": [self.store.read(*record) or "" for record in self.records()],
        }
        for place, texts in places.items():
            if any(self.hidden(text) != text for text in texts):
                yield f"a secret appears in {place}"

    def hidden(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def _node(value: object) -> Node:
    return parse_yaml(json.dumps(value, default=str, ensure_ascii=False), "check_module's options")


@contextlib.contextmanager
def _captured_log() -> Iterator[BufferingHandler]:
    root, handler = logging.getLogger(), BufferingHandler(100_000)
    level = root.level
    root.addHandler(handler)
    root.setLevel(logging.DEBUG)
    try:
        yield handler
    finally:
        root.removeHandler(handler)
        root.setLevel(level)
