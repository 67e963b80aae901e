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
from loginmod.testing.accounts import account_scenarios
from loginmod.testing.answers import answer_scenarios, note_fields
from loginmod.testing.doubles import MemoryDirectory, ScriptedModule
from loginmod.testing.harness import USER, Harness, Interruption, Module, Scenario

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

    def run(title: str, scenario: Scenario) -> Harness:
        with contextlib.ExitStack() as resources:
            harness = Harness(directory, state, lasting, callback_handler, resources)
            harness.set_up(module, options or {}, before, credentials)
            if has_accounts:
                harness.copy_users()
            for fault in (*scenario(harness), *harness.wrong_results(), *harness.leaks()):
                faults.append(f"{title}: {fault}")
        return harness

    plain = run("a plain login", _plain_login)
    if plain.refused and plain.local.are_used:
        # The module creates no account, and needs one.
        has_accounts = True
        faults.clear()
        plain = run("a plain login", _plain_login)
    if not plain.refused:
        for title, scenario in (
            *_SCENARIOS.items(),
            *answer_scenarios(plain),
            *account_scenarios(plain),
        ):
            run(title, scenario)
    if faults:
        raise ContractError("".join(f"\n- {fault}" for fault in dict.fromkeys(faults)))


def _plain_login(harness: Harness) -> Iterator[str]:
    note_fields(harness)
    run = harness.login(*harness.before, harness.module)
    if not harness.step.login_passed or not harness.subject.logins:
        harness.refused = True
        yield "it must pass; give options, credentials and answers that it accepts"
        yield from harness.failures("login", "commit")
        return
    if run.state.identity is None:
        yield "it passed and published no user; a helper sets proves_identity = False"
    yield from _logout(harness, run)


def _logout_elsewhere(harness: Harness) -> Iterator[str]:
    harness.login(*harness.before, harness.module)
    state = LoginState.from_login_id(harness.domain, harness.login_id, harness.subject)
    yield from _logout(harness, LoginRun(state, Trace(harness.trace)))


def _logout(harness: Harness, run: LoginRun) -> Iterator[str]:
    with contextlib.suppress(LoginError):
        run.logout()
    yield from harness.failures("logout")
    for name in SETS:
        if getattr(harness.subject, name):
            yield f"logout() left {name} on the subject"
    if not harness.lasting and harness.state() != harness.start["its own state"]:
        yield "logout() left its own state changed"
    if not harness.lasting and len(harness.records()) > harness.records_at_start:
        yield "logout() left a record in the store"


def _aborted(first: dict[str, str], last: dict[str, str]) -> Scenario:
    """Return a scenario that runs the module between two `ScriptedModule`s with these options."""

    def scenario(harness: Harness) -> Iterator[str]:
        flag = Flag.REQUISITE if "login" in first else Flag.REQUIRED
        neighbours = (
            harness.entry(ScriptedModule, flag, **first),
            harness.entry(ScriptedModule, **last),
        )
        harness.login(neighbours[0], *harness.before, harness.module, neighbours[1])
        yield from (*harness.failures("abort"), *harness.changes())

    return scenario


def _commit_alone(harness: Harness) -> Iterator[str]:
    run = harness.login(harness.verifier(), harness.module, passed_over=True)
    yield from (*harness.failures("commit"), *harness.changes())
    advice = "; do nothing unless self.login_passed"
    for name in SETS:
        if getattr(harness.subject, name):
            yield f"commit() gave the subject {name}{advice}"
    _, verified = run.state.steps[0].identity_change or (None, None)
    if harness.subject.identity not in (None, verified):
        yield f"commit() changed the identity, such as its roles{advice}"


def _wrong_password(harness: Harness) -> Iterator[str]:
    if isinstance(harness.credentials, PasswordCredentials):
        harness.credentials = attrs.evolve(harness.credentials, password=f"not-{_PASSWORD}")
        harness.login(*harness.before, harness.module, harness.entry(ScriptedModule, login="fail"))
        traits = harness.module.traits
        checks_it = traits.proves_identity and PasswordCredentials in traits.accepts
        if checks_it and harness.step.login_passed and harness.step.identity_change:
            yield "login() verified a user"
        yield from (*harness.failures("abort"), *harness.changes())


def _nobody_verified(harness: Harness) -> Iterator[str]:
    """Give a wrong password, in a stack where only the module under test can refuse it."""
    before: list[Entry] = []
    if has_password := isinstance(harness.credentials, PasswordCredentials):
        harness.credentials = attrs.evolve(harness.credentials, password=f"not-{_PASSWORD}")
        before = [attrs.evolve(each, flag=Flag.OPTIONAL) for each in harness.named_before]
    harness.login(*before, harness.module)
    if not (harness.subject.logins and harness.step.vote is True):
        return
    change = harness.step.identity_change
    if harness.subject.identity is None:
        yield "it passed the stack with no user verified; a helper sets proves_identity = False"
    elif has_password and change and change[0] is None and not harness.checked_secret:
        yield "login() verified a user; if it checks no password, say so with `accepts`"


def _with_credentials(spoil: Callable[[Any], Credentials | None]) -> Scenario:
    """Return a scenario in which the module must verify nobody, unless `spoil` returns None."""

    def scenario(harness: Harness) -> Iterator[str]:
        if harness.module.verifies and (spoilt := spoil(harness.credentials)):
            harness.credentials = spoilt
            harness.login(*harness.before, harness.module)
            change = harness.step.identity_change
            if change and change[0] is None and not harness.checked_secret:
                yield "login() verified a user"

    return scenario


def _unknown_user(given: Credentials) -> Credentials | None:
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


def _paused_before(harness: Harness) -> Iterator[str]:
    yield from _paused(harness, *harness.before, harness.entry(Interruption), harness.module)


def _paused_after(harness: Harness) -> Iterator[str]:
    yield from _paused(harness, *harness.before, harness.module, harness.entry(Interruption))


def _paused(harness: Harness, *entries: Entry) -> Iterator[str]:
    run = harness.login_with_pauses(*entries)
    yield from harness.losses
    if harness.subject.logins:
        yield from _logout(harness, run)
        return
    yield "the login was refused, though it passes without a pause"
    yield from harness.failures("login", "commit")


_SCENARIOS = {
    "logout from a new context": _logout_elsewhere,
    "abort without login": _aborted({"login": "fail"}, {}),
    "a neighbour fails in login": _aborted({}, {"login": "fail"}),
    "a neighbour fails in commit": _aborted({"commit": "fail"}, {}),
    "abort after commit": _aborted({}, {"commit": "fail"}),
    "commit without login": _commit_alone,
    "a wrong password": _wrong_password,
    "a wrong password, with the modules before it optional": _nobody_verified,
    "an unknown user with an empty password": _with_credentials(_unknown_user),
    "a wrong secret in the credentials": _with_credentials(_wrong_secrets),
    "a pause before it": _paused_before,
    "a pause after it": _paused_after,
}
