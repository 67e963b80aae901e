"""Exempting a second factor in a browser that has passed it before."""

import contextlib
import logging

from loginmod.engine.flags import Outcome
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState, Phase, Status, Step
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.text import printable
from loginmod.policies.revocation import mark_of
from loginmod.sessions.trusted_browsers import EarnedTrust, TrustedBrowsers

log = logging.getLogger("loginmod")

#: Keys in `LoginState.policy_data`: the store keys of the tokens that the login's browser has, and
#: the `EarnedTrust.factors` so far. Only a login in a browser has them.
TRUST_KEYS, _PASSED = "trust_keys", "trusting_factors"


class BrowserTrust(Policy):
    """Skips a factor in a trusted browser. The factor then counts as exempt, and not as passed."""

    def __init__(self, browsers: TrustedBrowsers, *, is_step_up: bool) -> None:
        self._browsers, self._is_step_up = browsers, is_step_up
        #: For each factor or `one_of` that has been decided, by its number: whether it is exempt.
        self._decided: dict[str, bool] = {}

    def exempts(self, login: LoginState, step: Step) -> str | None:
        # Trust in one member of a `one_of` stands for the group, as passing it would.
        slot = step.slot.factor_group or step.slot
        if slot.number not in self._decided:
            members = [each for each in login.steps_in(slot) if _may_trust(login, each)]
            user = None if self._is_step_up else login.identity
            self._decided[slot.number] = bool(
                user and members and self._is_trusted(login, user, members)
            )
        return "skipped: this browser is trusted" if self._decided[slot.number] else None

    def _is_trusted(self, login: LoginState, user: Identity, members: list[Step]) -> bool:
        browsers, positions = self._browsers, {step.position for step in members}
        try:
            for browser in browsers.among(login.policy_data[TRUST_KEYS], user):
                then = {one.factors for one in browser.passes if one.position in positions}
                if then and browser.verifier == login.verifier_of(user):
                    if browsers.factors_of(user) in then:
                        return True
                    browsers.forget(browser.key)
        except LoginError as error:
            log.warning("a trusted browser is asked again: %s", printable(error.reason))
        return False

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        if outcome is True and login.phase is Phase.LOGIN and _may_trust(login, step):
            # Record the factors now, so that replacing one later in this login voids the trust.
            with contextlib.suppress(LoginError):
                passed = step.position, self._browsers.factors_of(login.verified_user())
                login.policy_data[_PASSED] = [*login.policy_data.get(_PASSED, ()), passed]
        return outcome

    def stop(self, login: LoginState, error: BaseException) -> None:
        # A change of credentials needs the factor that was skipped. Forget the trust, so that the
        # next login asks for the factor and can make the change.
        is_exempt = any(step.status is Status.EXEMPT for step in login.steps)
        if is_exempt and any(step.changes_credentials for step in login.steps):
            with contextlib.suppress(LoginError):
                for each in self._browsers.among(
                    login.policy_data[TRUST_KEYS], login.verified_user()
                ):
                    self._browsers.forget(each.key)


def _may_trust(login: LoginState, step: Step) -> bool:
    # A remember-me token already replaces the password, so it must not get past the factor too.
    if not (step.entry.trusts_browser_for and login.is_interactive):
        return False
    condition = step.slot.condition
    return condition is None or condition.why_not(login.identity, login.client) is None


def earned_trust(login: LoginState) -> EarnedTrust | None:
    """Return the trust that a login which has committed gives its browser."""
    passed = [each for each in login.policy_data.get(_PASSED, ()) if login.steps[each[0]].passed]
    if not passed:
        return None
    has_enrolled = any(
        step.changes_credentials and step.entry.is_second_factor for step in login.steps
    )
    factors = [(position, None if has_enrolled else then) for position, then in passed]
    verifier = login.verifier_of(login.verified_user())
    return EarnedTrust(factors=factors, verifier=verifier, mark=mark_of(login))
