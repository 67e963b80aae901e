"""The one record of a login: its phase, its current entry, and how each entry has done."""

import enum
import time
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any, Final, NamedTuple

import attrs

from loginmod.contracts.credentials import (
    Credentials,
    TrustedCredentials,
    is_interactive,
    peek,
    secret_fields,
)
from loginmod.contracts.running import DeferredWrite, Guess
from loginmod.engine.changes import Changes, Checkpoint, Grant
from loginmod.engine.conversation import Conversation
from loginmod.engine.domain import Domain, credentials_type
from loginmod.engine.elsewhere import Elsewhere
from loginmod.engine.entry import Entry
from loginmod.engine.flags import RULES, Outcome
from loginmod.engine.tree import Slot
from loginmod.model.account_snapshots import AccountSnapshot, Lookup, snapshots_of
from loginmod.model.client import Client
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.question import Question, Reply
from loginmod.model.shared_state import PASSWORD_KEY, SharedState
from loginmod.model.subject import Subject
from loginmod.model.trace import Line


class Phase(enum.IntEnum):
    """Where a login is. It goes through the first nine in order, and ends in DONE or ABORTED."""

    CHECK = enum.auto()  #: The policies may refuse the request before any module sees it.
    LOGIN = enum.auto()  #: Each module's `login()`. The flags decide.
    AUTHORISE = enum.auto()  #: The policies may refuse the verified user.
    BEFORE_COMMIT = enum.auto()  #: That hook of each module that passed.
    COMMIT = enum.auto()  #: Each module's `commit()`. The flags decide again.
    CONFIRM = enum.auto()  #: The policies' last chance to refuse before permanent changes.
    BEFORE_SUCCESS = enum.auto()  #: That hook of each module that passed.
    ADMIT = enum.auto()  #: The policies act on the success, such as by starting a session.
    AFTER_SUCCESS = enum.auto()  #: Deferred writes, and that hook of each module that passed.

    DONE = enum.auto()  #: The user is logged in.
    WAITING = enum.auto()  #: `LoginState.pause` needs an answer. The login may go on.
    ABORTED = enum.auto()  #: The login has ended with nobody logged in, and its work is undone.


class Status(enum.Enum):
    """How far one entry has got. Paused logins store these values."""

    PENDING = "pending"  #: Its turn has not come.
    SKIPPED = "skipped"  #: Its condition did not hold, so it gets no calls at all.
    INAPPLICABLE = "inapplicable"  #: It does not take these credentials, so it got no `login()`.
    EXEMPT = "exempt"  #: It is a second factor that a policy has let this login skip.
    STARTED = "started"  #: Its `login()` is running, or waits for an answer.
    PASSED = "passed"
    IGNORED = "ignored"
    FAILED = "failed"
    COMMIT_FAILED = "commit failed"  #: It passed, and then its `commit()` raised.
    UNKNOWN = "unknown"  #: It took part, but its result is not known. See `from_login_id`.
    OFFERED = "offered"  #: It is a second factor in a `one_of`, to which the user may switch.
    # Its group failed, or went on without it, so it gets no more calls.
    WITHDRAWN = "withdrawn"  #: It had passed or, as a helper, been ignored.
    UNUSED = "unused"  #: It had not.


# Python 3.11 is slow to look up an enum's member, and every login asks for this one many times.
_PASSED = Status.PASSED

#: Prefixes of keys in `policy_data`, each followed by a module's position. They record whether the
#: module has read the password, and what its `commit()` granted.
_READ_PASSWORD, _COMMITTED = "read_password", "committed"

#: The vote of a helper that passed, or of a group in which only helpers did.
HELPER_PASSED: Final = None
#: What an entry tells the list that it is in: an outcome, or `HELPER_PASSED`.
Vote = Outcome | None


@attrs.define(repr=False, eq=False)
class Step:
    """One module of the stack, during one login."""

    slot: Slot
    entry: Entry
    position: int
    status: Status = Status.PENDING
    #: What `login()` raised, if it failed.
    error: LoginError | None = None
    #: The answers given so far to the method that is asking: `login()` or a hook.
    replies: tuple[Reply, ...] = ()
    #: True if False from its `login()` now counts as a wrong answer, as it does once the module
    #: has asked for a secret other than the login's password.
    false_fails: bool = False
    #: What `login()` changed before it paused. It gets this back when it runs again.
    changes_before_pause: Changes | None = None
    #: The identity before and after a `login()` that changed it, in case `commit()` fails.
    identity_change: tuple[Identity | None, Identity] | None = None
    #: In a group, what its calls have added, in case the group's commit fails.
    grants: tuple[Grant, ...] = ()
    #: See `LoginModule.changes_credentials`.
    changes_credentials: bool = False

    @property
    def passed(self) -> bool:
        return self.status is _PASSED

    @property
    def login_passed(self) -> bool:
        """Unlike `passed`, this stays true if `commit()` then fails."""
        return self.passed or self.status is Status.COMMIT_FAILED

    @property
    def vote(self) -> Vote:
        if self.error is not None:
            return self.error
        return self.status is _PASSED and (self.entry.traits.proves_identity or HELPER_PASSED)

    @property
    def takes_part(self) -> bool:
        """True if it gets `commit()`, `abort()` and `logout()`, even without a `login()`."""
        if self.slot.always_takes_part:
            return True
        if self.status is Status.PENDING:
            return self.slot.condition is None
        return self.status not in (Status.SKIPPED, Status.UNUSED, Status.WITHDRAWN)


class Pause(NamedTuple):
    """The place at which a login stopped, and the question that it asked there."""

    phase: Phase
    position: int
    question: Question


@attrs.define(repr=False, eq=False)
class LoginState:
    """Everything that is known about one login. A `LoginRun` advances it, and a pause saves it."""

    domain: Domain
    login_id: str
    #: What the login fills in. It gets the identity at the commit.
    subject: Subject
    credentials: Credentials | None = None
    client: Client = attrs.Factory(Client)
    conversation: Conversation = attrs.Factory(Conversation)
    #: What the modules share. It holds the verified identity.
    shared_state: SharedState = attrs.Factory(SharedState)
    began: float = attrs.Factory(lambda: time.time())
    #: The principals that the subject came with, from its logins to other domains.
    earlier_principals: frozenset[Hashable] = frozenset()

    # How far the login has got.
    phase: Phase = Phase.CHECK
    #: The module that is being called, in a phase that calls modules.
    position: int = 0
    steps: list[Step] = attrs.field()
    #: For each group that has started, by its number: its vote if it has finished, and otherwise
    #: the checkpoint to restore if it fails.
    groups: dict[str, Vote | Checkpoint] = attrs.Factory(dict)
    #: Where the login waits or, once it is resumed, where it waited.
    pause: Pause | None = None
    #: The reply with which it was resumed.
    answer: Reply | None = None
    #: What the policies must remember across a pause, as JSON values.
    policy_data: dict[str, Any] = attrs.Factory(dict)

    # What directories have done. See `running.py`.
    #: Keyed by the `id` of the directory, since a directory need not be hashable.
    guesses: dict[int, Guess] = attrs.Factory(dict)
    lookups: list[Lookup] = attrs.Factory(list)
    deferred: list[DeferredWrite] = attrs.Factory(list)
    #: The lines that `explain` has added to the call that is running.
    explanations: list[Line] = attrs.Factory(list)

    # What the manager and the modules tell each other. The engine reads none of it.
    #: See the properties of `LoginModule` with these names.
    session_lifetime: float | None = None
    replaced_login_id: str | None = None
    #: The kinds of second factor that this login has added to its user's account.
    new_factors: tuple[str, ...] = ()
    #: True once this login has changed the user's password, and so revoked their sessions.
    changed_password: bool = False

    @steps.default
    def _pending_steps(self) -> list[Step]:
        return [Step(slot, slot.entry, slot.position) for slot in self.domain.root.modules]

    @classmethod
    def from_login_id(
        cls, domain: Domain, login_id: str, subject: Subject, skipped: Collection[int] = ()
    ) -> "LoginState":
        """Return just enough state to abort or log out a login that some other object ran."""
        state = cls(domain, login_id, subject)
        for step in state.steps:
            step.status = Status.SKIPPED if step.position in skipped else Status.UNKNOWN
        return state

    @property
    def skipped(self) -> list[int]:
        """The positions of the modules that take no part, because of a condition or a group."""
        return [step.position for step in self.steps if not step.takes_part]

    @property
    def elsewhere(self) -> Elsewhere:
        return Elsewhere(self)

    @property
    def identity(self) -> Identity | None:
        return self.shared_state.identity

    def verified_user(self) -> Identity:
        if (user := self.identity) is None:
            raise LoginError("the stack passed, but no module said who the user is")
        return user

    def verifying_step(self) -> Step | None:
        return next((step for step in self.steps if step.passed and step.identity_change), None)

    def verifier_of(self, user: Identity) -> str:
        """Return the name of the system that verified a user of no directory or provider.

        It tells apart two users of one name whom different modules verify. For other users it is
        "".
        """
        is_subject = user.case_sensitive and isinstance(self.credentials, TrustedCredentials)
        step = None if user.directory or is_subject else self.verifying_step()
        return self.domain.source_name(step.entry) if step else ""

    def note_password_read(self) -> None:
        if self.conversation.turn and self.identity is None:
            self.policy_data[f"{_READ_PASSWORD} {self.position}"] = True

    def was_password_checked(self) -> bool:
        """False if the module that verified the user did so without looking at the password."""
        step = self.verifying_step()
        has_read = step and f"{_READ_PASSWORD} {step.position}" in self.policy_data
        return bool(has_read or self.accepted_guess())

    def accepted_guess(self) -> Guess | None:
        """Return the check of the password by the verified user's own directory, if it made one."""
        own = self.verified_user().directory
        accepted = (each for each in self.guesses.values() if isinstance(each.result, Identity))
        return next((each for each in accepted if each.directory.name == own), None)

    def note_commit(self, step: Step, before: Identity, after: Identity) -> None:
        added = (
            sorted(map(str, after.memberships - before.memberships)),
            sorted(after.roles - before.roles),
        )
        self.policy_data[f"{_COMMITTED} {step.position}"] = added

    def granted_in_commit(self, step: Step) -> Sequence[list[str]]:
        """Return the memberships and the roles that the step's `commit()` added, as text."""
        granted: Sequence[list[str]] = self.policy_data.get(
            f"{_COMMITTED} {step.position}", ([], [])
        )
        return granted

    def account_snapshots(self) -> list[AccountSnapshot]:
        return snapshots_of(self.verified_user(), self.lookups, self.began)

    def is_meant_for(self, step: Step) -> bool:
        """True if the step's module takes this login's kind of credentials."""
        return step.slot.runs_for(credentials_type(self.credentials))

    @property
    def is_interactive(self) -> bool:
        return is_interactive(self.credentials, self.domain.edition)

    def may_enrol(self) -> bool:
        """True if this login may set up a second factor for its user."""
        return self.is_interactive and self.verified_user().role_limit is None

    def steps_in(self, slot: Slot) -> list[Step]:
        return self.steps[slot.position : slot.position + len(slot.modules)]

    def has_passed(self, entry: Entry) -> bool:
        """True if the same module, with equal options, has passed in this login."""
        same = entry.acting.module, entry.acting.options
        passed = (step.entry.acting for step in self.steps if step.passed)
        return any((other.module, other.options) == same for other in passed)

    def alternatives_to(self, step: Step) -> tuple[str, ...]:
        """Return the names of the second factors to which the user may switch from this one."""
        others = self.steps_in(step.slot.factor_group) if step.slot.factor_group else ()
        return tuple(
            dict.fromkeys(each.entry.name for each in others if each.status is Status.OFFERED)
        )

    def finished_before_pause(self, phase: Phase) -> bool:
        """True if this login was resumed, and had been through the whole phase when it paused."""
        # Phases compare by their order.
        return self.pause is not None and self.pause.phase > phase

    def is_polling(self, step: Step) -> bool:
        """True if this login was resumed for a poll of the method that this step is in."""
        pause, answer = self.pause, self.answer
        is_there = pause and (pause.phase, pause.position) == (self.phase, step.position)
        return bool(is_there and answer and answer.question.is_wait)

    def is_bound_to_fail(self) -> bool:
        """True if the login, or a group around the current module, will fail whatever it does."""
        if self.phase is not Phase.LOGIN:
            return False
        slot = self.steps[self.position].slot
        while group := slot.parent:
            if group.is_one_of:
                must_fail = slot.is_alternative and self._nobody_can_verify(slot)
            else:
                must_fail = any(map(self._refuses_its_list, group.members))
            if must_fail:
                return True
            slot = group
        return self._nobody_can_verify(slot)

    def _refuses_its_list(self, slot: Slot) -> bool:
        vote = self.groups.get(slot.number) if slot.members else self.steps[slot.position].error
        return isinstance(vote, LoginError) and RULES[slot.flag].failure_refuses

    def _nobody_can_verify(self, slot: Slot) -> bool:
        provers = [step for step in self.steps_in(slot) if step.entry.traits.proves_identity]
        to_come = (step for step in provers if step.status in (Status.PENDING, Status.STARTED))
        return not (any(step.passed for step in provers) or any(map(self.is_meant_for, to_come)))

    def secrets(self) -> Iterator[str]:
        """Return every secret that this login has been given."""
        found = [self.shared_state.get(PASSWORD_KEY), *self.conversation.secrets]
        found += [peek(self.credentials, name) for name in secret_fields(self.credentials)]
        # Avoid isinstance(), which raises for a value that did not survive a pause.
        texts: list[Any] = [secret for secret in found if issubclass(type(secret), str)]
        return filter(None, texts)

    def forget_secrets(self) -> None:
        self.credentials = self.answer = self.pause = None
        self.conversation.forget()
        self.shared_state.pop(PASSWORD_KEY, None)
        self.guesses.clear()
        self.deferred.clear()
        for step in self.steps:
            step.replies = ()
