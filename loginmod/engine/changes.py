"""Records of what modules have changed in a login, with which those changes can be undone.

They are plain data, so that a pause can save them.
"""

import copy
from typing import TYPE_CHECKING, Any, NamedTuple

from loginmod.engine import identity_rules
from loginmod.model.account_snapshots import Lookup
from loginmod.model.identity import Identity
from loginmod.model.subject import SETS, Subject, copy_of, fill

if TYPE_CHECKING:
    from loginmod.engine.state import LoginState


class Changes(NamedTuple):
    """The identity and the subject as a module left them."""

    identity: Identity | None
    subject: Subject


class Checkpoint(NamedTuple):
    """All that the modules share, at one moment."""

    identity: Identity | None
    subject: Subject
    shared: dict[str, Any]
    #: A copy of each list, dict and set in `shared`, since a module may add to one in place.
    copies: dict[str, Any]
    lookups: list[Lookup]

    @classmethod
    def of(cls, login: "LoginState") -> "Checkpoint":
        shared = dict(login.shared_state)
        containers = (key for key, value in shared.items() if type(value) in (list, dict, set))
        copies = {key: copy.copy(shared[key]) for key in containers}
        return cls(login.identity, copy_of(login.subject), shared, copies, list(login.lookups))

    def restore(self, login: "LoginState") -> None:
        fill(login.subject, self.subject)
        shared = login.shared_state
        shared.clear()
        shared.update(self.shared)
        for key, original in self.copies.items():
            # Keep an unchanged object, which an earlier module may also hold as an attribute.
            if type(shared[key]) is type(original) in (list, dict, set) and shared[key] != original:
                shared[key] = copy.copy(original)
        shared.identity, login.lookups = self.identity, list(self.lookups)


class Grant(NamedTuple):
    """What one call added to the identity and the subject. Later calls may have added more."""

    before: Identity | None
    after: Identity | None
    added: Subject

    @classmethod
    def since(cls, start: Changes, identity: Identity | None, subject: Subject) -> "Grant":
        added = (set(getattr(subject, name)) - getattr(start.subject, name) for name in SETS)
        return cls(start.identity, identity, Subject(None, *added))

    def withdraw(self, login: "LoginState") -> None:
        shared = login.shared_state
        if shared.identity and self.after:
            shared.identity = identity_rules.withdraw(shared.identity, self.before, self.after)
        for name in SETS:
            getattr(login.subject, name).difference_update(getattr(self.added, name))
