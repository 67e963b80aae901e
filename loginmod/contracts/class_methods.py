"""The class methods of a module, and whether loginmod can call them."""

import inspect

from loginmod.contracts.module import LoginModule

NAMES = ("is_enrolled", "forget_user", "on_user_revoked", "unlock_user", "check_connection")


def arguments_of(name: str) -> list[str]:
    """Return the names of the arguments that loginmod passes to this class method."""
    return list(inspect.signature(getattr(LoginModule, name)).parameters)


def can_be_called(module: type[LoginModule], name: str) -> bool:
    try:
        inspect.signature(getattr(module, name)).bind(*arguments_of(name))
    except TypeError:
        return False
    # As a plain method, `is_enrolled(self, user)` would get the options for `self`.
    return not inspect.isfunction(inspect.getattr_static(module, name))
