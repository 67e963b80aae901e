"""Logging a signed-in user in again, for a fresher or stronger proof."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from loginmod.contracts.directory import Directory
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Step
from loginmod.model.errors import AccessDeniedError, LoginError
from loginmod.policies.factors import has_any, still_to_ask
from loginmod.sessions.cancellation import block_cancellation
from loginmod.sessions.proof import continues, passed_second_factor
from loginmod.sessions.session import Sessions

#: The key of a `StepUpRequest` in a login's notes, which are saved at a pause.
STEP_UP = "step_up"


class StepUpRequest(TypedDict):
    #: The key of the session that the login replaces, if there is one.
    replaces: str | None
    second_factor: bool
    #: True to run each factor that can tell only in `login()` whether the user has it.
    unknown_factors: NotRequired[bool]
    #: True if the login must be refused unless it continues that session, for the same user.
    strict: bool
    #: The session's attributes, once this login has ended that session by changing the password.
    attributes: NotRequired[dict[str, Any]]


class StepUp(Policy):
    def __init__(
        self, request: StepUpRequest, sessions: Sessions, directories: Mapping[str, Directory]
    ) -> None:
        self._request, self._sessions, self._directories = request, sessions, directories
        #: What the new session takes over from the old one.
        self.attributes: dict[str, Any] = {}

    def check(self, login: LoginState) -> None:
        if "attributes" in self._request:
            # The old session ended before the pause, so the user must get the new one.
            block_cancellation()

    def requires(self, login: LoginState, step: Step) -> str | None:
        runs = self._request["second_factor"] and _runs_for_step_up(login, step)
        return "a step-up" if runs else None

    def prerequisites(self, login: LoginState, factor: Step | None) -> list[Step]:
        is_wanted = self._request.get("unknown_factors") and not passed_second_factor(login)
        if factor or not is_wanted or login.identity is None:
            return []
        return still_to_ask(login, login.steps, login.identity)

    def confirm(self, login: LoginState) -> None:
        request, user = self._request, login.verified_user()
        old = self._sessions.get(request["replaces"]) if request["replaces"] else None
        if old and continues(old, user, self._directories):
            self.attributes = dict(old.attributes)
        elif "attributes" in request:
            self.attributes = request["attributes"]
        elif request["strict"]:
            raise AccessDeniedError(reason="the session to step up has ended, or is another user's")
        if request["strict"] and request["second_factor"] and not passed_second_factor(login):
            raise AccessDeniedError(reason=f"no second factor of {user.user_id!r} was checked")
        # A new password ends the old session, so the user must then get the new one.
        if any(step.changes_credentials for step in login.steps) and not block_cancellation():
            raise LoginError("the step-up was cancelled")

    def stop(self, login: LoginState, error: BaseException) -> None:
        if login.changed_password:
            self._request["attributes"] = self.attributes


def _runs_for_step_up(login: LoginState, step: Step) -> bool:
    """True if a step-up to a second factor runs this entry, whatever its condition."""
    entry, user = step.entry, login.identity
    if user is None:
        # Any visitor can ask for a step-up, so it must not open a way in that a condition closes.
        # Nor may it run the factor of a branch that has verified nobody.
        return entry.is_second_factor and not (entry.traits.proves_identity or step.slot.branch)
    if entry.is_enrolled(user) is not False:
        return True
    # The entry would enrol or refuse the user, which is pointless if they have another factor.
    has_another = passed_second_factor(login) or has_any(login.domain, user)
    return entry.is_second_factor and not has_another
