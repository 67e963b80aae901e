"""Running one login of a module under test, and observing its effects."""

import contextlib
import copy
import json
import logging
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import attrs

from loginmod.accounts.policy import PasswordPolicy
from loginmod.config.stacks import MODULES, make_entry
from loginmod.contracts.directory import Directories, Directory
from loginmod.contracts.module import LoginModule
from loginmod.contracts.revoker import Revoker
from loginmod.contracts.store import Store
from loginmod.database.url import DatabaseUrl, read_url
from loginmod.engine.calls import NOT_A_BOOL
from loginmod.engine.conversation import Conversation
from loginmod.engine.domain import Domain
from loginmod.engine.elsewhere import RETURN_ADDRESS, link_of
from loginmod.engine.entry import Entry
from loginmod.engine.flags import Flag, Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.run import Ask, Done, LoginRun, WaitReason
from loginmod.engine.state import LoginState, Phase, Status, Step
from loginmod.formats.convert import Converter
from loginmod.formats.node import Node
from loginmod.formats.yaml_parser import parse_yaml
from loginmod.manager.users import Users
from loginmod.model.callbacks import (
    Callback,
    CallbackHandler,
    DisplayCallback,
    RedirectLink,
    WaitNotice,
)
from loginmod.model.client import Client
from loginmod.model.identity import Identity
from loginmod.model.subject import Subject
from loginmod.model.trace import Call, Trace
from loginmod.pausing import saving
from loginmod.pausing.packing import PackingError, attributes_of
from loginmod.pausing.questions import restore_question
from loginmod.pausing.unsaved import Unsaved
from loginmod.policies.every_login import basic_policies
from loginmod.policies.provisioning import provisioning
from loginmod.stores.memory import MemoryStore
from loginmod.testing.doubles import MemoryDirectory, users_of
from loginmod.testing.local_users import LocalUsers, provisions, takes_users

USER = "john"
#: A fake service answers at once, so the kit polls quickly and gives up soon.
_WAIT_LIMITS = 10, 0.02
Module = type[LoginModule] | str
#: Runs a login in a harness, and yields the faults that it finds.
Scenario = Callable[["Harness"], Iterator[str]]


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


@attrs.frozen
class _Observer(Policy):
    _once_stack_passed: Callable[[], None]
    _harness: "Harness"

    def authorise(self, login: LoginState) -> None:
        self._once_stack_passed()

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        turn = login.conversation.turn
        if turn and step is self._harness.step and login.phase is Phase.LOGIN:
            self._harness.checked_secret |= step.false_fails or turn.code_was_read
        return outcome


class Harness:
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
        self.handler = handler
        #: Unique, so that state which an earlier scenario left under its id cannot hide a fault.
        self.login_id = uuid.uuid4().hex
        #: True once the module's `login()` has asked for a secret, or read the sent code.
        self.checked_secret = False
        #: The fields that its `login()` has asked for. See `answers.note_fields`.
        self.fields: list[Callback] = []
        #: A message for each value that did not survive a pause.
        self.losses: list[str] = []
        self._polls = 0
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
        self.local = LocalUsers(resources)
        #: The users whom the login has added. It stays empty without an option of the type `Users`.
        self.created_users: list[str] = []
        #: True once the module has sent the browser to another site.
        self.was_redirected = False

    def entry(self, module: Module, flag: Flag = Flag.REQUIRED, /, **options: object) -> Entry:
        if isinstance(module, str):
            found = MODULES.find(_node(module))
        else:
            found = module.__name__, module
        given: dict[object, object] = {}
        if takes_users(found[1]):
            given[Users] = self.local.users
        if provisions(found[1]):
            given[Directory] = self.local.directory
        converter = attrs.evolve(
            self._converter,
            readers={**self._converter.readers, **{k: _giving(v) for k, v in given.items()}},
            provided={**self._converter.provided, **given},
        )
        return attrs.evolve(make_entry(*found, _node(options), converter), flag=flag)

    def verifier(self) -> Entry:
        return Entry("verifier", _Verifier, self.directory.lookup(self.user) or Identity(self.user))

    def set_up(
        self, module: Module, options: Mapping[str, Any], before: Sequence[Module], credentials: Any
    ) -> None:
        self.module = self.entry(module, **options)
        self.credentials = (
            credentials(self.module.options) if callable(credentials) else credentials
        )
        traits, self.before = self.module.traits, [self.entry(each) for each in before]
        self.named_before = list(self.before)
        self.user = getattr(self.credentials, "username", None) or USER
        if not before and "shared-password" in traits.needs:
            self.before.append(self.entry("init-shared-state"))
        if not before and ("identity" in traits.needs or not traits.proves_identity):
            self.before.append(self.verifier())
        self.note_start()

    def note_start(self) -> None:
        self.start, self.records_at_start = self.effects(), len(self.records())
        self._users_at_start = set(self.local.rows())

    def copy_users(self) -> None:
        """Give `Users` the directory's users, for a module that expects to find its user there."""
        for user_id, user in users_of(self.directory).values():
            self.local.users.add(user_id, None, user.groups)
        self.note_start()

    def effects(self) -> dict[str, object]:
        records = {(kind, key): self.store.read(kind, key) for kind, key in self.records()}
        users, own = dict(users_of(self.directory)), copy.deepcopy(self.state())
        effects = {"the store": records, "the directory": users, "its own state": own}
        return effects | {"the users": self.local.rows()}

    def records(self) -> list[tuple[str, str]]:
        return [(kind, key) for kind in self.store.kinds() for key in self.store.keys(kind)]

    def changes(self) -> Iterator[str]:
        for what, now in self.effects().items():
            if now != self.start[what]:
                yield f"it left {what} changed"

    def login(self, *entries: Entry, passed_over: bool = False) -> LoginRun:
        """Run a login in which the callback handler answers every question without a pause."""
        run = self._begin(entries, Conversation(self.handler))
        if passed_over:
            self.step.status = Status.IGNORED
        self._advance(run)
        self.created_users = sorted(self.local.rows().keys() - self._users_at_start)
        return run

    def paused_at(self, last: Entry) -> LoginRun:
        """Begin a login of its own subject, and return it once `last` has paused it."""
        own_subject, self.subject = self.subject, Subject()
        run = self._begin((*self.before, self.module, last), Conversation(can_pause=True))
        while (saved := self._advance(run)) and run.state.position < len(self.before) + 1:
            run = self._resumed(saved)
        self.subject = own_subject
        return run

    def finish(self, paused: LoginRun) -> bool:
        """Answer the question of a login from `paused_at`. Return True if it then succeeds."""
        if paused.state.phase is Phase.WAITING:
            paused.answer({})
            paused.state.conversation.handler = self.handler
            paused.advance(_policies(paused.state))
        return paused.state.phase is Phase.DONE

    def login_with_pauses(self, *entries: Entry) -> LoginRun:
        """Run a login that is saved at every question and resumed with new module instances."""
        run = self._begin(entries, Conversation(can_pause=True))
        while saved := self._advance(run):
            paused, run = run, self._resumed(saved)
            self.losses += self._restarted(paused, run)
        return run

    def _begin(self, entries: tuple[Entry, ...], conversation: Conversation) -> LoginRun:
        self.domain = Domain("test", entries)
        conversation.wait_limits = _WAIT_LIMITS
        client = Client("127.0.0.1")
        state = LoginState(
            self.domain, self.login_id, self.subject, self.credentials, client, conversation
        )
        state.policy_data[RETURN_ADDRESS] = "https://site.test/login/code"
        self._secrets += state.secrets()
        self._position = [entry is self.module for entry in entries].index(True)
        self._state, self.step = state, state.steps[self._position]
        return LoginRun(state, Trace(self.trace))

    def _advance(self, run: LoginRun) -> str | None:
        """Run the login to its end. If it pauses for a question instead, return it as JSON."""

        def note_reprs() -> None:
            self._shown += map(repr, run.calls.instances.get(self._position, ()))

        result = run.advance(_policies(run.state, _Observer(note_reprs, self)))
        if isinstance(result, Ask):
            self._polls = self._polls + 1 if result.why is WaitReason.STILL_WAITING else 0
            is_polled = 0 < self._polls * _WAIT_LIMITS[1] < _WAIT_LIMITS[0]
            if (is_polled or result.why is WaitReason.NEW_QUESTION) and (saved := self._save(run)):
                return saved
            run.abort()
        if not isinstance(result, Done):
            self._shown += [repr(result.error), result.error.reason]
        note_reprs()
        self._shown.append(repr(self.subject))
        self._shown += map(repr, self.subject.principals | self.subject.public_credentials)
        return None

    def _save(self, run: LoginRun) -> str | None:
        try:
            saved, dropped = saving.save(run, self._services)
        except PackingError as error:
            self.losses.append(f"the login cannot pause: {error}")
            return None
        self.losses += dropped
        return json.dumps(saved)

    def _resumed(self, text: str) -> LoginRun:
        self.subject, saved = Subject(), json.loads(text)
        run = self._begin(self.domain.entries, Conversation(can_pause=True))
        saving.restore(run, saved, self._services)
        self.losses += saving.unsaved_values(run, self._position)
        question, handler = restore_question(saved["question"]), self.handler or (lambda _: None)
        if question.is_wait and self._polls == 0:
            handler(WaitNotice(question.title))
        elif question.is_wait:
            time.sleep(_WAIT_LIMITS[1])
        if question.redirect_url:
            run.answer(question.read_return(handler(link_of(question))) or {})
        else:
            run.answer({name: handler(field) or "" for name, field in question.fields.items()})
        return run

    def _restarted(self, paused: LoginRun, resumed: LoginRun) -> Iterator[str]:
        """Report each iterator that `__init__` has made anew, and that so starts again."""
        before, after = (run.calls.instances.get(self._position, ()) for run in (paused, resumed))
        for old, new in zip(before, after, strict=True):
            for name, value in attributes_of(new).items():
                iterator = _iterator_in(value)
                earlier = _iterator_in(attributes_of(old).get(name))
                if iterator is not None and iterator is not earlier:
                    yield (
                        f"{type(new).__name__}.{name} is an iterator, which starts again after "
                        "every pause for a question; keep a number or a list instead"
                    )

    def is_asking(self, callback: Callback) -> bool:
        """True if this is a field of a question from the `login()` of the module under test."""
        state = self._state
        is_own = state.phase is Phase.LOGIN and state.position == self._position
        return is_own and not isinstance(callback, DisplayCallback)

    def is_redirecting(self, callback: Callback) -> bool:
        """True if the handler's answer to this is the URL with which a browser comes back."""
        return isinstance(callback, RedirectLink) and self._state.position == self._position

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


def _giving(value: object) -> Callable[[Node], object]:
    return lambda _: value


def _policies(login: LoginState, *more: Policy) -> list[Policy]:
    return [*basic_policies(login), *more, *provisioning(login)]


def _iterator_in(value: object) -> object:
    """Return the iterator that a value is, or is a method of. Files and cursors do not count."""
    if type(value) is type(iter(()).__next__):
        value = getattr(value, "__self__", None)
    kind = type(value)
    is_other = kind is Unsaved or hasattr(kind, "fileno") or hasattr(kind, "execute")
    return value if issubclass(kind, Iterator) and not is_other else None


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
