"""Finding the hooks of a module that do nothing, so that a login can skip them."""

from collections.abc import Callable
from typing import Any, TypeVar

from loginmod.contracts.module import LATE_HOOKS, LoginModule

#: Each hook that `only_with` has marked, and its option.
_ONLY_WITH: dict[object, str] = {}

Hook = TypeVar("Hook", bound=Callable[..., None])


def only_with(option: str) -> Callable[[Hook], Hook]:
    """Mark a hook of a built-in module that does nothing unless this option is true."""

    def mark(hook: Hook) -> Hook:
        _ONLY_WITH[hook] = option
        return hook

    return mark


def idle_hooks(cls: type[LoginModule], options: Any) -> frozenset[object]:
    """Return the module's hooks that do nothing with these options, so that none need be called."""
    idle = set()
    for name in (*LATE_HOOKS, "after_success"):
        hook = getattr(cls, name)
        option = _ONLY_WITH.get(hook)
        if hook is getattr(LoginModule, name) or (option and not getattr(options, option, True)):
            idle.add(hook)
    return frozenset(idle)
