"""Checking that a module keeps the two-phase login contract."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs

from loginmod.contracts.credentials import Credentials, PasswordCredentials, secret_fields
from loginmod.engine.entry import Entry
from loginmod.engine.flags import Flag
from loginmod.engine.run import LoginRun
from loginmod.engine.state import LoginState
from loginmod.model.callbacks import CallbackHandler
from loginmod.model.errors import LoginError
from loginmod.model.subject import SETS
from loginmod.model.trace import Trace
from loginmod.testing.accounts import account_scenes
from loginmod.testing.answers import answer_scenes, note_fields
from loginmod.testing.doubles import MemoryDirectory, ScriptedModule
from loginmod.testing.stage import USER, Interruption, Module, Scene, Stage

_PASSWORD = "a-password-to-look-for"


class ContractError(AssertionError):
    """A module breaks the contract. The message lists each fault that `check_module` found."""


def check_module(
    module: Module,
    options: Mapping[str, Any] | None = None,
    *,
    credentials: Credentials | Callable[[Any], Credentials] | None = None,
    directory: MemoryDirectory | None = None,
    before: Sequence[Module] = (),
    state: Callable[[], object] = tuple,
    lasting: bool = False,
    callback_handler: CallbackHandler | None = None,
) -> None:
    """Run a module through logins that succeed, fail and pause. Raise `ContractError` on faults.

    `module` is a class or a module's name, and `options` are its options as in the YAML.
    `credentials` must be ones that it accepts, or a function that builds them from its options; the
    default is a name and password. `directory` defaults to one that has that user. `before` lists
    modules to run ahead of it, and `callback_handler` answers its questions.

    `state` returns any state that the module keeps itself, so that leftover changes can be found.
    Set `lasting` if the module's changes are meant to remain after logout.
    """
    credentials = credentials or PasswordCredentials(USER, _PASSWORD)
    if directory is None:
        directory = MemoryDirectory()
        name = getattr(credentials, "username", None)
        password = getattr(credentials, "password", None)
        directory.add(name or USER, password, ["/platform/staff"])
    faults: list[str] = []
    has_accounts = False

    def run(scene: str, play: Scene) -> Stage:
        with contextlib.ExitStack() as resources:
            stage = Stage(directory, state, lasting, callback_handler, resources)
            stage.cast(module, options or {}, before, credentials)
            if has_accounts:
                stage.copy_users()
            for fault in (*play(stage), *stage.wrong_results(), *stage.leaks()):
                faults.append(f"{scene}: {fault}")
        return stage

    plain = run("a plain login", _plain_login)
    if plain.refused and plain.local.are_used:
        # The module creates no account, and needs one.
        has_accounts = True
        faults.clear()
        plain = run("a plain login", _plain_login)
    if not plain.refused:
        for scene, play in (*_SCENES.items(), *answer_scenes(plain), *account_scenes(plain)):
            run(scene, play)
    if faults:
        raise ContractError("".join(f"\n- {fault}" for fault in dict.fromkeys(faults)))


def _plain_login(stage: Stage) -> Iterator[str]:
    note_fields(stage)
    run = stage.login(*stage.before, stage.module)
    if not stage.step.login_passed or not stage.subject.logins:
        stage.refused = True
        yield "it must pass; give options, credentials and answers that it accepts"
        yield from stage.failures("login", "commit")
        return
    if run.state.identity is None:
        yield "it passed and published no user; a helper sets proves_identity = False"
    yield from _logout(stage, run)


def _logout_elsewhere(stage: Stage) -> Iterator[str]:
    stage.login(*stage.before, stage.module)
    state = LoginState.from_elsewhere(stage.domain, "1", stage.subject)
    yield from _logout(stage, LoginRun(state, Trace(stage.trace)))


def _logout(stage: Stage, run: LoginRun) -> Iterator[str]:
    with contextlib.suppress(LoginError):
        run.logout()
    yield from stage.failures("logout")
    for name in SETS:
        if getattr(stage.subject, name):
            yield f"logout() left {name} on the subject"
    if not stage.lasting and stage.state() != stage.start["its own state"]:
        yield "logout() left its own state changed"
    if not stage.lasting and len(stage.records()) > stage.records_at_start:
        yield "logout() left a record in the store"


def _aborted(first: dict[str, str], last: dict[str, str]) -> Scene:
    """Return a scenario that runs the module between two `ScriptedModule`s with these options."""

    def play(stage: Stage) -> Iterator[str]:
        flag = Flag.REQUISITE if "login" in first else Flag.REQUIRED
        neighbours = stage.entry(ScriptedModule, flag, **first), stage.entry(ScriptedModule, **last)
        stage.login(neighbours[0], *stage.before, stage.module, neighbours[1])
        yield from (*stage.failures("abort"), *stage.changes())

    return play


def _commit_alone(stage: Stage) -> Iterator[str]:
    run = stage.login(stage.verifier(), stage.module, passed_over=True)
    yield from (*stage.failures("commit"), *stage.changes())
    advice = "; do nothing unless self.login_passed"
    for name in SETS:
        if getattr(stage.subject, name):
            yield f"commit() gave the subject {name}{advice}"
    _, verified = run.state.steps[0].identity_change or (None, None)
    if stage.subject.identity not in (None, verified):
        yield f"commit() changed the identity, such as its roles{advice}"


def _wrong_password(stage: Stage) -> Iterator[str]:
    if isinstance(stage.credentials, PasswordCredentials):
        stage.credentials = attrs.evolve(stage.credentials, password=f"not-{_PASSWORD}")
        stage.login(*stage.before, stage.module, stage.entry(ScriptedModule, login="fail"))
        traits = stage.module.traits
        checks_it = traits.proves_identity and PasswordCredentials in traits.accepts
        if checks_it and stage.step.login_passed and stage.step.identity_change:
            yield "login() verified a user"
        yield from (*stage.failures("abort"), *stage.changes())


def _nobody_verified(stage: Stage) -> Iterator[str]:
    """Leave it to the module alone to keep a stranger out."""
    before: list[Entry] = []
    if has_password := isinstance(stage.credentials, PasswordCredentials):
        stage.credentials = attrs.evolve(stage.credentials, password=f"not-{_PASSWORD}")
        before = [attrs.evolve(each, flag=Flag.OPTIONAL) for each in stage.named_before]
    stage.login(*before, stage.module)
    if not (stage.subject.logins and stage.step.vote is True):
        return
    change = stage.step.identity_change
    if stage.subject.identity is None:
        yield "it passed the stack with no user verified; a helper sets proves_identity = False"
    elif has_password and change and change[0] is None and not stage.checked_secret:
        yield "login() verified a user; if it checks no password, say so with `accepts`"


def _with_credentials(spoil: Callable[[Any], Credentials | None]) -> Scene:
    """Return a scene in which the module must verify nobody, unless `spoil` returns None."""

    def play(stage: Stage) -> Iterator[str]:
        if stage.module.verifies and (spoilt := spoil(stage.credentials)):
            stage.credentials = spoilt
            stage.login(*stage.before, stage.module)
            change = stage.step.identity_change
            if change and change[0] is None and not stage.checked_secret:
                yield "login() verified a user"

    return play


def _stranger(given: Credentials) -> Credentials | None:
    is_password = isinstance(given, PasswordCredentials)
    return _replaced(given, username="nobody-of-that-name", password="") if is_password else None


def _wrong_secrets(given: Credentials) -> Credentials | None:
    values = {name: getattr(given, name) for name in secret_fields(given)}
    wrong = {name: f"not-{text}" for name, text in values.items() if isinstance(text, str)}
    is_own = wrong and not isinstance(given, PasswordCredentials)
    return _replaced(given, **wrong) if is_own else None


def _replaced(given: Credentials, **values: str) -> Credentials:
    changed = copy.copy(given)
    for name, value in values.items():
        # The class is usually frozen.
        object.__setattr__(changed, name, value)
    return changed


def _paused_before(stage: Stage) -> Iterator[str]:
    yield from _paused(stage, *stage.before, stage.entry(Interruption), stage.module)


def _paused_after(stage: Stage) -> Iterator[str]:
    yield from _paused(stage, *stage.before, stage.module, stage.entry(Interruption))


def _paused(stage: Stage, *entries: Entry) -> Iterator[str]:
    run = stage.login_with_pauses(*entries)
    yield from stage.losses
    if stage.subject.logins:
        yield from _logout(stage, run)
        return
    yield "the login was refused, though it passes without a pause"
    yield from stage.failures("login", "commit")


_SCENES = {
    "logout from a new context": _logout_elsewhere,
    "abort without login": _aborted({"login": "fail"}, {}),
    "a neighbour fails in login": _aborted({}, {"login": "fail"}),
    "a neighbour fails in commit": _aborted({"commit": "fail"}, {}),
    "abort after commit": _aborted({}, {"commit": "fail"}),
    "commit without login": _commit_alone,
    "a wrong password": _wrong_password,
    "a wrong password, with the modules before it optional": _nobody_verified,
    "an unknown user with an empty password": _with_credentials(_stranger),
    "a wrong secret in the credentials": _with_credentials(_wrong_secrets),
    "a pause before it": _paused_before,
    "a pause after it": _paused_after,
}
