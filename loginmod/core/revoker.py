"""A way for the lower layers to end a user's sessions."""

from collections.abc import Callable

import attrs


@attrs.frozen
class Revoker:
    """As the type of an option: call it with a user id to end their sessions and tokens."""

    #: One for each domain. The loader adds them once the domains exist.
    actions: list[Callable[[str], object]] = attrs.field(factory=list, repr=False, eq=False)

    def __call__(self, user_id: str) -> None:
        for action in self.actions:
            action(user_id)
