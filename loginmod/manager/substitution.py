"""Letting a session act as another user."""

import secrets
from collections.abc import Iterator

import attrs

from loginmod.contracts.check import LoginRequest
from loginmod.contracts.credentials import TrustedCredentials
from loginmod.contracts.directory import Directory
from loginmod.contracts.module import LoginModule
from loginmod.engine.entry import Entry
from loginmod.engine.flags import Flag
from loginmod.engine.run import Done, LoginRun
from loginmod.engine.state import LoginState, Phase
from loginmod.engine.tree import Group, Member, Slot
from loginmod.manager.realm import Realm
from loginmod.model.account_snapshots import AccountSnapshot, snapshots_of
from loginmod.model.client import Client
from loginmod.model.errors import AccessDeniedError, BadCredentialsError
from loginmod.model.identity import Identity
from loginmod.model.permission import first_admitting
from loginmod.model.subject import Subject
from loginmod.policies.checks import run_check
from loginmod.policies.every_login import basic_policies
from loginmod.sessions.session import Session


class _LookUp(LoginModule):
    """Finds the other user. Unlike `trusted`, it takes a name as loosely as a person types it."""

    def login(self) -> bool:
        directory, username = self.options
        self.shared_state.publish(directory.require(username))
        return True


def permitted_substitute(
    realm: Realm, session: Session, username: str
) -> tuple[Identity, list[AccountSnapshot]]:
    """Return the other user and their snapshots, or raise if no rule allows the change."""
    real = session.real_identity
    if real.role_limit is not None:
        raise AccessDeniedError(reason="a login with a role limit cannot become another user")
    # Query a directory only once a rule covers the caller, so others cannot probe for accounts.
    for rule in realm.rules:
        directory = rule.directory or realm.directories.get(real.directory or "")
        if session.anonymous or not (directory and first_admitting(rule.who, real)):
            continue
        try:
            other, snapshots = look_up_with_roles(realm, directory, username, session)
            at_most = other
            if any(slot.members for slot in realm.domain.root.members):
                at_most, _ = look_up_with_roles(realm, directory, username, session, at_most=True)
        except BadCredentialsError:
            continue
        if (
            first_admitting(rule.may_become, other)
            and not first_admitting(rule.never, at_most)
            and not realm.permissions.is_super_user(at_most)
        ):
            request = LoginRequest(
                realm.domain.name, session.via, username, session.client, session.key
            )
            for check in realm.checks:
                run_check(check.after, request, other)
            return other, snapshots
    raise AccessDeniedError(reason=f"no rule lets {real.user_id!r} become {username[:300]!r}")


def look_up_with_roles(
    realm: Realm,
    directory: Directory,
    username: str,
    session: Session | None = None,
    *,
    at_most: bool = False,
) -> tuple[Identity, list[AccountSnapshot]]:
    """Return the user's identity, with the roles that their own login would give them.

    Some groups in a stack pass in only some of a user's logins. Their roles are included only with
    `at_most`.
    """
    domain = realm.domain
    # Only the modules that give roles run here, so their other `needs` would not be met.
    domain = attrs.evolve(domain, edition=attrs.evolve(domain.edition, enforces_needs=False))
    look_up = Entry("look-up", _LookUp, (directory, username), Flag.REQUISITE)
    domain = attrs.evolve(
        domain, stack=(look_up, *_granting(domain.root, directory, at_most=at_most))
    )
    # The look-up ends in abort(), which under the session's own id would undo its login.
    login_id, client = secrets.token_hex(32), session.client if session else Client()
    login = LoginState(domain, login_id, Subject(), TrustedCredentials(username), client)
    result = LoginRun(login).advance(basic_policies(login), (Phase.LOGIN, Phase.AUTHORISE))
    if not isinstance(result, Done):
        raise result.error
    if result.user is None:
        raise BadCredentialsError
    return result.user, snapshots_of(result.user, login.lookups, login.began)


def _granting(group: Slot, directory: Directory, *, at_most: bool) -> Iterator[Member]:
    """Yield the members that give roles to a user of this directory, in their groups."""
    for slot in group.members:
        if not slot.members:
            if "roles" in slot.entry.traits.provides:
                yield slot.entry
            continue
        inner = tuple(_granting(slot, directory, at_most=at_most))
        if inner and (at_most or _surely_passes(slot, directory)):
            yield Group("stack", inner, slot.flag, slot.content.condition)


def _surely_passes(group: Slot, directory: Directory) -> bool:
    """True if the user's own logins pass this group. Its checks cannot be run here."""
    entries = [slot.entry for slot in group.modules]
    if not any(entry.verifies for entry in entries):
        return group.must_pass or all("roles" in entry.traits.provides for entry in entries)
    # A person has no other way in if every module that verifies them is in this group.
    by_person = (
        s for s in group.root.modules if any(k.interactive for k in s.entry.traits.accepts)
    )
    verifiers = [s for s in by_person if s.entry.verifies and s.entry.directory is directory]
    return group.is_in_every_login or (bool(verifiers) and set(verifiers) <= set(group.modules))
