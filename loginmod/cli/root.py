"""The group of all commands. Only the one that runs is imported, so that it starts quickly."""

import pkgutil
from collections.abc import Iterator, MutableMapping
from typing import Any

import click

from loginmod.cli.options import setting


class Commands(MutableMapping[str, click.Command]):
    """Commands by name, each given as `module:attribute` within this package."""

    def __init__(self, paths: dict[str, str]) -> None:
        self._all: dict[str, str | click.Command] = {**paths}

    def __getitem__(self, name: str) -> click.Command:
        found = self._all[name]
        return pkgutil.resolve_name(f"loginmod.cli.{found}") if isinstance(found, str) else found

    def __setitem__(self, name: str, command: click.Command) -> None:
        self._all[name] = command

    def __delitem__(self, name: str) -> None:
        del self._all[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)


class Root(click.Group):
    """Turns our errors into messages and exit codes."""

    def invoke(self, context: click.Context) -> Any:
        from loginmod.cli.common import fail
        from loginmod.model.errors import ConfigError, LoginError

        try:
            return super().invoke(context)
        except (ConfigError, LoginError) as error:
            fail(error)
        except click.UsageError as error:
            if setting("json"):
                fail(error)
            raise
