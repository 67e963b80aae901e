"""The options that every command takes."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

DEFAULT_CONFIG = "security.yaml"


def common_options(command: F) -> F:
    """Add --json, --domain and --config, which may come before or after the command's name."""

    def keep(context: click.Context, parameter: click.Parameter, value: object) -> None:
        if value:
            context.meta[f"loginmod.{parameter.name}"] = value

    options: list[tuple[list[str], dict[str, Any]]] = [
        (["--json"], {"is_flag": True, "help": "Print one JSON object."}),
        (["-d", "--domain"], {"metavar": "NAME", "help": "The domain, if there are several."}),
        (
            ["-c", "--config"],
            {"metavar": "FILE", "help": f"Default: $LOGINMOD_CONFIG, then ./{DEFAULT_CONFIG}."},
        ),
    ]
    for names, settings in options:
        command = click.option(*names, callback=keep, expose_value=False, **settings)(command)
    return command


def setting(name: str) -> Any:
    """Return the value of one of the common options, or None."""
    return click.get_current_context().meta.get(f"loginmod.{name}")
