"""The policies that every login has, even one in a `LoginContext`."""

from loginmod.engine.domain import Domain
from loginmod.engine.policy import Policy
from loginmod.policies.conditions import Conditions
from loginmod.policies.credential_change import CredentialChange
from loginmod.policies.late_enrolment import LateEnrolment
from loginmod.policies.role_limit import RoleLimit
from loginmod.policies.sent_code import SentCode

# These keep no state, so all logins share them.
_ALWAYS = SentCode(), RoleLimit()
_FOR_CONDITIONS = (Conditions(),)
_FOR_FACTORS = CredentialChange(), LateEnrolment()


def basic_policies(domain: Domain) -> tuple[Policy, ...]:
    """Return the ones that this stack needs."""
    conditions = _FOR_CONDITIONS if domain.has_conditions else ()
    return conditions + (_FOR_FACTORS if domain.has_second_factor else ()) + _ALWAYS
