"""The policies that every login has, even one in a `LoginContext`."""

from loginmod.engine.policy import Policy
from loginmod.model.subject import Subject
from loginmod.policies.conditions import Conditions
from loginmod.policies.credential_change import CredentialChange
from loginmod.policies.late_enrolment import LateEnrolment
from loginmod.policies.role_limit import RoleLimit
from loginmod.policies.sent_code import SentCode

_STATELESS = (SentCode(), Conditions(), CredentialChange(), LateEnrolment())


def basic_policies(subject: Subject) -> list[Policy]:
    """`subject` is the one that the login will fill in, as it is before the login."""
    return [*_STATELESS, RoleLimit(subject)]
