"""A login that waits between two requests for a one-time code.

The password is not kept. What is kept is what the verifying modules answered, and the second
request runs the whole stack again with those answers in their place.
"""

import functools
import secrets
import time
from typing import Any

from loginmod.core.callbacks import Callback, CodeCallback
from loginmod.core.client import Client
from loginmod.core.credentials import Credentials, PasswordCredentials, TrustedCredentials
from loginmod.core.errors import LoginError, NoIdentityError, SessionEndedError
from loginmod.core.identity import Identity
from loginmod.core.scope import current, explain
from loginmod.core.store import Record, digest
from loginmod.manager.login import Login
from loginmod.manager.realm import Realm
from loginmod.manager.sessions import Session

_KIND = "second-step"
LIFETIME = 300


def suspend(login: Login, *, remember: bool, notes: dict[str, Any]) -> str:
    """Keep a login that raised `CodeRequiredError`, and return its ticket."""
    if not isinstance(login.credentials, PasswordCredentials | TrustedCredentials):
        raise LoginError(f"a {login.credentials.kind} login cannot wait for a one-time code")
    answers = {}
    for position, step in enumerate(login.attempt.steps):
        outcome = step.login_outcome
        if step.entry.traits.proves_identity and not isinstance(outcome, NoIdentityError | None):
            identity = step.change[1].to_json() if step.change else None
            result = outcome if isinstance(outcome, bool) else None
            answers[str(position)] = {"result": result, "identity": identity}
    data = {
        "via": login.credentials.kind,
        "username": login.credentials.username,
        "began": login.began,
        "stack": _fingerprint(login.realm),
        "answers": answers,
        "remember": remember,
        "notes": notes,
    }
    ticket = secrets.token_urlsafe(32)
    record = Record(data, time.time() + LIFETIME, spare=True)
    login.realm.store.put(_KIND, _key(login.realm, ticket), record)
    return ticket


def resume(realm: Realm, ticket: str, code: str, client: Client) -> Session:
    """A wrong code leaves the ticket valid. One that has run out is `SessionEndedError`."""
    record = realm.store.get(_KIND, _key(realm, ticket))
    if record is None or record.data["stack"] != _fingerprint(realm):
        raise SessionEndedError("the wait for a one-time code has run out")
    data, name = record.data, record.data["username"]
    credentials: Credentials = TrustedCredentials(name)
    if data["via"] == PasswordCredentials.kind:
        credentials = PasswordCredentials(name, "")

    def answer(callback: Callback) -> str | None:
        return code if isinstance(callback, CodeCallback) else None

    login = Login(realm, credentials, client, answer)
    login.began = data["began"]
    for position, given in data["answers"].items():
        login.attempt.steps[int(position)].replay = functools.partial(_replay, **given)
    session = login.start_session(remember=data["remember"], notes=data["notes"])
    with realm.handing_over(session):
        realm.store.take(_KIND, _key(realm, ticket))
    return session


def _replay(result: bool | None, identity: dict[str, Any] | None) -> bool:
    if result is None:
        raise NoIdentityError("it failed in the first step")
    explain("as in the first step")
    if identity and (scope := current.get()):
        scope.shared_state.identity = Identity.from_json(identity)
    return result


def _key(realm: Realm, ticket: str) -> str:
    return digest(realm.domain.name, ticket)


def _fingerprint(realm: Realm) -> str:
    """Answers are by position, so they do not carry over to a stack that was edited."""
    return digest(*(f"{entry.acting.name} {entry.flag}" for entry in realm.domain.entries))
