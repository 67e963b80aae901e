"""The policies that every login has, even one in a `LoginContext`."""

from loginmod.engine.policy import Policy
from loginmod.manager.policies.conditions import Conditions
from loginmod.manager.policies.credential_change import CredentialChange
from loginmod.manager.policies.late_enrolment import LateEnrolment
from loginmod.manager.policies.role_limit import RoleLimit
from loginmod.manager.policies.sent_code import SentCode
from loginmod.model.subject import Subject

_STATELESS = (SentCode(), Conditions(), CredentialChange(), LateEnrolment())


def basic_policies(subject: Subject) -> list[Policy]:
    """`subject` is the one that the login will fill in, as it is before the login."""
    return [*_STATELESS, RoleLimit(subject)]
