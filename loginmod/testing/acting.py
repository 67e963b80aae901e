"""Acting as a given user in an application's tests."""

import contextlib
import secrets
import time
from collections.abc import Iterable, Iterator
from typing import Any
from unittest import mock

from loginmod.formats.extras import can_import_web
from loginmod.model.client import Client
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership, RolesExtractor
from loginmod.sessions.current import use_session
from loginmod.sessions.session import PROOF, Session, Sessions


@contextlib.contextmanager
def acting_as(
    user: str | Identity,
    *,
    roles: Iterable[str] = (),
    groups: Iterable[Membership | str] = (),
    second_factor: bool = False,
) -> Iterator[Session]:
    """Run a `with` block as `user`, with any extra `roles` and `groups`, and yield the session.

    Inside the block, the user is the current user and is signed in to every web filter in this
    process. They count as having just signed in, with a second factor if `second_factor` is true.
    """
    identity = Identity(user) if isinstance(user, str) else user
    added = Identity(identity.user_id, groups).memberships
    identity = identity.adding(memberships=added, roles=roles)
    identity = identity.adding(roles=RolesExtractor().extract_roles(identity.user_id, added))
    proof = {"at": time.time(), "by": [], "second_factor": second_factor}
    session = Sessions.local("test").create(
        secrets.token_urlsafe(32), identity, Client(), "test", {PROOF: proof}
    )
    with use_session(session), contextlib.ExitStack() as patches:
        # Patch the filter from here, so that its own code has no way to bypass the login.
        if can_import_web():
            from loginmod.web.filter import chain

            def admit(visit: Any) -> bool:
                visit.session = session
                return False

            patches.enter_context(mock.patch.object(chain, "admit", admit))
        yield session
