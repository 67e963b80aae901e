"""Exempting a second factor in a browser that has passed it before."""

import contextlib
import logging

from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Status, Step
from loginmod.model.errors import LoginError, StoreUnavailableError
from loginmod.model.text import printable
from loginmod.sessions.trusted_browsers import TrustedBrowser, TrustedBrowsers

log = logging.getLogger("loginmod")

#: The key, in `LoginState.policy_data`, of the keys of the tokens that the login's browser has.
#: Only a login in a browser has it.
HELD = "trust_keys"


class BrowserTrust(Policy):
    """A step-up does not have this policy. The factor counts as exempt, and not as passed."""

    def __init__(self, browsers: TrustedBrowsers) -> None:
        self._browsers = browsers
        self._found: list[TrustedBrowser] | None = None

    def exempts(self, login: LoginState, step: Step) -> str | None:
        # Trust in one member of a `one_of` stands for the group, as passing it would.
        members = login.steps_in(step.slot.factor_group or step.slot)
        trusting = {each.position for each in members if each.entry.trusts_browser_for}
        if trusting and any(trusting & each.passed.keys() for each in self._trust(login)):
            return "skipped: this browser is trusted"
        return None

    def stop(self, login: LoginState, error: BaseException) -> None:
        # A later module wants a change that needs the factor. Without this, no login could make it.
        is_exempt = any(step.status is Status.EXEMPT for step in login.steps)
        if is_exempt and any(step.changes_credentials for step in login.steps):
            with contextlib.suppress(StoreUnavailableError):
                for each in self._trust(login):
                    self._browsers.forget(each.key)

    def _trust(self, login: LoginState) -> list[TrustedBrowser]:
        # A remember-me token stands in for the password, so trust must not add the factor to it.
        if (user := login.identity) is None or not login.is_interactive:
            return []
        if self._found is None:
            try:
                self._found = self._browsers.among(login.policy_data[HELD], user)
            except LoginError as error:
                log.warning("a trusted browser is asked again: %s", printable(error.reason))
                self._found = []
        return self._found


def earned_positions(login: LoginState) -> list[int]:
    """Return the factors that will trust the browser of a login that has committed."""
    if HELD not in login.policy_data or not login.is_interactive:
        return []
    return [step.position for step in login.steps if step.passed and step.entry.trusts_browser_for]
