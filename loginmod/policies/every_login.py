"""The policies that every login has, even one in a `LoginContext`."""

from loginmod.contracts.credentials import is_built_in_program
from loginmod.engine.domain import credentials_type
from loginmod.engine.policy import Policy
from loginmod.engine.state import LoginState
from loginmod.policies.conditions import Conditions
from loginmod.policies.credential_change import CredentialChange
from loginmod.policies.enrolled_factor import EnrolledFactor
from loginmod.policies.late_enrolment import LateEnrolment
from loginmod.policies.needs import Needs
from loginmod.policies.programs import NoChangeByProgram
from loginmod.policies.role_limit import RoleLimit
from loginmod.policies.sent_code import SentCode

# These keep no state, so all logins share them.
_ALWAYS: tuple[Policy, ...] = SentCode(), RoleLimit()
_FOR_FACTORS = CredentialChange(), LateEnrolment()
_CONDITIONS, _ENROLLED, _NEEDS, _NO_CHANGE = (
    Conditions(),
    EnrolledFactor(),
    Needs(),
    NoChangeByProgram(),
)


def basic_policies(login: LoginState) -> tuple[Policy, ...]:
    """Return the policies that this login's domain and credentials need."""
    domain, credentials, policies = login.domain, login.credentials, _ALWAYS
    if domain.has_second_factor:
        policies = (*_FOR_FACTORS, *policies)
        if domain.edition.enrolled_factor_must_pass:
            policies += (_ENROLLED,)
    if domain.has_conditions:
        policies = (_CONDITIONS, *policies)
    if domain.edition.enforces_needs:
        policies = (_NEEDS, *policies)
    # Existing applications may change a password in, say, a remember-me login. So for the built-in
    # kinds of credentials, each module decides for itself.
    is_program = credentials is not None and not (credentials.interactive or login.is_interactive)
    if is_program and not is_built_in_program(credentials_type(credentials).kind):
        policies = (_NO_CHANGE, *policies)
    return policies
