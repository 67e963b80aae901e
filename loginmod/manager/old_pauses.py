"""Converting a login that release 0.1.0 left waiting for a one-time code.

Such a record holds only the results of the modules that verify the user. The other modules
(the helpers) therefore run again. A helper that reads the password fails, because the password
was not stored.
"""

from typing import Any

from loginmod.core.attempt import Waiting
from loginmod.core.credentials import Credentials, PasswordCredentials, TrustedCredentials
from loginmod.core.errors import NoIdentityError
from loginmod.core.identity import Identity
from loginmod.core.question import CODE_QUESTION
from loginmod.core.step import Step
from loginmod.core.store import digest
from loginmod.core.unsaved import Unsaved
from loginmod.manager.realm import Realm
from loginmod.manager.resumable import ResumableLogin

_KIND = "second-step"


def convert(realm: Realm, ticket: str) -> None:
    """If the ticket has a record in the 0.1.0 format, replace it with one in the current format."""
    record = realm.store.take(_KIND, digest(realm.domain.name, ticket))
    stack = digest(*(f"{entry.acting.name} {entry.flag}" for entry in realm.domain.entries))
    if record is None or record.data["stack"] != stack:
        return
    data = record.data
    login = ResumableLogin(realm, _credentials(data))
    login.began, login.remember, login.notes = data["began"], data["remember"], data["notes"]
    steps = login.attempt.steps
    for position, answer in data["answers"].items():
        _set_answer(login, steps[int(position)], answer)
    helpers = [step for step in steps if step.runs and not step.finished]
    askers = [step for step in helpers if "second-factor" in step.entry.traits.provides]
    position = next((step.position for step in [*askers, *reversed(helpers)]), 0)
    waiting = Waiting(position, CODE_QUESTION, CODE_QUESTION.as_error())
    realm.pauses.add(login.paused(waiting, ticket, record.expires))


def _credentials(data: dict[str, Any]) -> Credentials:
    if data["via"] != PasswordCredentials.kind:
        return TrustedCredentials(data["username"])
    password: Any = Unsaved("the password was not kept by the release that began this login")
    return PasswordCredentials(data["username"], password)


def _set_answer(login: ResumableLogin, step: Step, answer: dict[str, Any]) -> None:
    result, state = answer["result"], login.scope.shared_state
    _finish(step, NoIdentityError("it failed before the question") if result is None else result)
    if answer["identity"]:
        identity = Identity.from_json(answer["identity"])
        step.change, state.identity = (state.identity, identity), identity
        # This identity already has the roles that earlier helpers gave.
        for earlier in login.attempt.steps[: step.position]:
            if earlier.runs and not earlier.finished and "roles" in earlier.entry.traits.provides:
                _finish(earlier, True)


def _finish(step: Step, outcome: bool | NoIdentityError) -> None:
    step.finished, step.login_outcome = True, outcome
    step.instances()[0].login_passed = outcome is True
