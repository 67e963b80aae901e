"""The groups and factors that an account must keep when it moves to loginmod's own tables.

If it would lose one, these functions raise `ValueError`.
"""

import uuid
from collections.abc import Iterable

import attrs

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.directory import Directory
from loginmod.engine.domain import Domain
from loginmod.engine.identity_rules import roles_of
from loginmod.engine.state import LoginState, Status, Step
from loginmod.engine.tree import Slot
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership


def groups_to_move(login: LoginState, new: Directory) -> frozenset[Membership]:
    """Return the groups from the modules that a login in the new directory will not run."""
    user, extractor = login.verified_user(), login.domain.roles_extractor
    groups, roles = set[Membership](), set[str]()
    for step in _left_behind(login, new):
        if step.identity_change:
            before, after = step.identity_change
            groups |= after.memberships - (before.memberships if before else frozenset())
            roles |= after.roles - (before.roles if before else frozenset())
        late_groups, late_roles = login.granted_in_commit(step)
        groups |= set(map(Membership.parse, late_groups))
        roles |= set(late_roles)
    # The tables keep no roles, so a role that no group gives becomes a group that does.
    for role in sorted(roles - roles_of(Identity(user.user_id, groups), extractor)):
        group = Membership.parse(role)
        if roles_of(Identity(user.user_id, [group]), extractor) != {role}:
            raise ValueError(f"no group gives the role {role!r}, which would be lost")
        groups.add(group)
    return frozenset(groups)


def _left_behind(login: LoginState, new: Directory) -> list[Step]:
    """Return the step that verified the user, and the others of a branch that is only for them."""
    if (verifier := login.verifying_step()) is None:
        return []
    steps = [verifier]
    for step in login.steps:
        branch = step.slot.branch
        if step is verifier or branch is None or _reaches(step.slot, new):
            continue
        # What `provision` itself adds is in the local account already.
        is_provision = hasattr(step.entry.acting.options, "provisioner")
        if verifier.slot in branch.modules and not is_provision:
            if "roles" in step.entry.traits.provides and step.slot.condition != branch.condition:
                raise ValueError(f"what {step.entry.name} gives under its `when` cannot be stored")
            steps += [step] if step.passed else []
    return steps


def _reaches(slot: Slot, new: Directory) -> bool:
    """False if the module is in a branch for the passwords of other directories only."""
    if slot.branch is None:
        return True
    verifiers = [each for each in slot.branch.modules if each.entry.verifies]
    by_password = [each for each in verifiers if each.runs_for(PasswordCredentials)]
    return not by_password or any(each.entry.directory is new for each in by_password)


def check_keeps_factors(login: LoginState, new: Directory, domains: Iterable[Domain]) -> None:
    """Raise `ValueError` if the move would leave the user without one of their second factors.

    A factor may be only in the old directory's branch, or depend on the old account's attributes.
    """
    user, verifier = login.verified_user(), login.verifying_step()
    old = verifier.identity_change[1].attributes if verifier and verifier.identity_change else {}
    kept = {name: values for name, values in user.attributes.items() if name not in old}
    moved = attrs.evolve(user, attributes=kept, directory=new.name, stable_id=str(uuid.uuid4()))
    used = [s.slot for s in login.steps if s.status in (Status.PASSED, Status.EXEMPT)]
    others = (each for each in domains if each is not login.domain)
    for domain in (login.domain, *(each for each in others if new in each.verifying_directories())):
        factors = [slot for slot in domain.root.modules if _is_added_factor(slot)]
        for slot in factors:
            answer = slot.is_for(user) and slot.entry.is_enrolled(user)
            if not (slot in used if answer is None else answer):
                continue
            same = (s for s in factors if s.entry.acting.module is slot.entry.acting.module)
            if not any(_reaches(each, new) and _will_have(each, moved) for each in same):
                raise ValueError(f"they would lose {slot.name} in the domain {domain.name!r}")


def _is_added_factor(slot: Slot) -> bool:
    return slot.entry.is_second_factor and not slot.entry.traits.proves_identity


def _will_have(slot: Slot, moved: Identity) -> bool:
    # Apps and passkeys follow the account through its origin.
    follows = any(hasattr(slot.entry.acting.options, each) for each in ("enrolments", "passkeys"))
    return follows or slot.entry.is_enrolled(moved) is not False
