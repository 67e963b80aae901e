"""What the kit gives an option of the type `Users`: real tables, which start empty."""

import contextlib
import functools
import tempfile
from typing import Any

import attrs

from loginmod.accounts.provisioning import Provisioner
from loginmod.config.loader import load
from loginmod.config.security import Security
from loginmod.contracts.module import LoginModule
from loginmod.formats.convert import schema, without_none
from loginmod.manager.users import Users


class LocalUsers:
    """The tables of one harness. They are made only for a module that takes them."""

    def __init__(self, resources: contextlib.ExitStack) -> None:
        self._resources = resources

    @functools.cached_property
    def _security(self) -> Security:
        folder = self._resources.enter_context(tempfile.TemporaryDirectory())
        tables = {"type": "sql", "url": f"sqlite:///{folder}/users.db"}
        config = {"directories": {"users": tables}, "domains": {"test": {"modules": ["password"]}}}
        return self._resources.enter_context(load(config))

    @property
    def users(self) -> Users:
        return self._security.users()

    @property
    def directory(self) -> Any:
        return self._security.directory("users")

    @property
    def are_used(self) -> bool:
        return "_security" in vars(self)

    def rows(self) -> dict[str, object]:
        """Return each user by id, with their password's hash."""
        return {user.user_id: user for user in self.directory.users.all()} if self.are_used else {}


def provisions(module: type[LoginModule]) -> bool:
    """True for `provision` and its subclasses, whose `directory` must be real tables."""
    options: Any = getattr(module, "Options", object)
    return attrs.has(options) and any(each.type is Provisioner for each in attrs.fields(options))


def takes_users(module: type[LoginModule]) -> bool:
    options: Any = getattr(module, "Options", object)
    with contextlib.suppress(NameError):
        fields = schema(options).values() if attrs.has(options) else ()
        return any(without_none(field.type) is Users for field in fields)
    # Reading the options reports that error.
    return False
