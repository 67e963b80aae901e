"""Converting a login that release 0.1.0 left waiting for a one-time code.

Such a record holds only the results of the modules that verify the user. The other modules
(the helpers) therefore run again. A helper that reads the password fails, because the password
was not stored.
"""

from typing import Any

from loginmod.contracts.credentials import Credentials, PasswordCredentials, TrustedCredentials
from loginmod.contracts.store import digest
from loginmod.engine.run import LoginRun
from loginmod.engine.state import LoginState, Pause, Phase, Status, Step
from loginmod.manager.realm import Realm
from loginmod.manager.resumable import ResumableLogin
from loginmod.model.errors import NoIdentityError
from loginmod.model.identity import Identity
from loginmod.model.question import CODE_QUESTION
from loginmod.pausing.unsaved import Unsaved

_KIND = "second-step"


def convert(realm: Realm, ticket: str) -> None:
    """If the ticket has a record in the 0.1.0 format, replace it with one in the current format."""
    record = realm.store.take(_KIND, digest(realm.domain.name, ticket))
    stack = digest(*(f"{entry.acting.name} {entry.flag}" for entry in realm.domain.entries))
    if record is None or record.data["stack"] != stack:
        return
    data = record.data
    login = ResumableLogin(realm, _credentials(data))
    state, login.remember, login.notes = login.state, data["remember"], data["notes"]
    state.began = data["began"]
    for position, answer in data["answers"].items():
        _set_answer(login.run, state.steps[int(position)], answer)
    helpers = [step for step in state.steps if _has_yet_to_run(state, step)]
    askers = [step for step in helpers if step.entry.is_second_factor]
    position = next((step.position for step in [*askers, *reversed(helpers)]), 0)
    state.pause = Pause(Phase.LOGIN, position, CODE_QUESTION)
    realm.pauses.add(login.paused(ticket, record.expires))


def _credentials(data: dict[str, Any]) -> Credentials:
    if data["via"] != PasswordCredentials.kind:
        return TrustedCredentials(data["username"])
    password: Any = Unsaved("the password was not kept by the release that began this login")
    return PasswordCredentials(data["username"], password)


def _set_answer(run: LoginRun, step: Step, answer: dict[str, Any]) -> None:
    state = run.state
    _finish(run, step, answer["result"])
    if answer["identity"]:
        identity = Identity.from_json(answer["identity"])
        step.identity_change, state.shared_state.identity = (state.identity, identity), identity
        # This identity already has the roles that earlier helpers gave.
        for earlier in state.steps[: step.position]:
            if _has_yet_to_run(state, earlier) and "roles" in earlier.entry.traits.provides:
                _finish(run, earlier, True)


def _has_yet_to_run(state: LoginState, step: Step) -> bool:
    return step.status is Status.PENDING and state.is_meant_for(step)


def _finish(run: LoginRun, step: Step, result: bool | None) -> None:
    """`result` is None if the module failed."""
    if result is None:
        step.status, step.error = Status.FAILED, NoIdentityError("it failed before the question")
    else:
        step.status = Status.PASSED if result else Status.IGNORED
    run.calls.module_of(step).login_passed = step.passed
