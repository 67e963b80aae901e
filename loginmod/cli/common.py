"""What all commands share: the configuration, output, passwords and exit codes."""

import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

import click

from loginmod.cli.options import DEFAULT_CONFIG, setting
from loginmod.config.loader import load
from loginmod.config.security import Security
from loginmod.engine.domain import domain_of
from loginmod.formats.text import decode
from loginmod.model.errors import ConfigError, DirectoryUnavailableError, LoginError
from loginmod.model.text import MAX_PASSWORD, printable

REFUSED, BAD_USAGE, UNAVAILABLE = 1, 2, 3


def config_path() -> str:
    path: str | None = setting("config") or os.environ.get("LOGINMOD_CONFIG")
    if not path and not Path(DEFAULT_CONFIG).exists():
        raise ConfigError("no configuration: give -c FILE, set LOGINMOD_CONFIG, or run init")
    return path or DEFAULT_CONFIG


def open_security() -> Security:
    """Return the configuration, which is loaded only once for each command."""
    context = click.get_current_context()
    if setting("security") is None:
        context.meta["loginmod.security"] = context.with_resource(load(config_path()))
    security: Security = setting("security")
    return security


def domain_name(security: Security) -> str:
    if name := setting("domain"):
        return domain_of(security, name).name
    if len(security.domain_names) > 1:
        raise ConfigError(f"choose a domain with -d: {', '.join(security.domain_names)}")
    return security.domain_names[0]


password_option = click.option(
    "--password-stdin", is_flag=True, help="Read the password from standard input."
)


def read_password(from_stdin: bool, *, confirm: bool = False) -> str:
    if not from_stdin:
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=confirm, err=True))
    return read_secrets()[0]


def read_secrets() -> list[str]:
    """Return the lines of standard input. There is always at least one."""
    # Read more than the longest password needs, so that an overlong one is not truncated to fit.
    data = sys.stdin.buffer.read(8 * MAX_PASSWORD)
    return decode(data, "standard input").removesuffix("\n").split("\n")


def show(data: Mapping[str, object], text: str) -> None:
    """Print `data` as JSON if --json was given, or else print `text`."""
    if setting("json"):
        click.echo(json.dumps(data))
    elif text:
        click.echo("\n".join(map(printable, text.split("\n"))))


def fail(
    error: Exception, code: int | None = None, more: Mapping[str, object] | None = None
) -> NoReturn:
    if code is None:
        code = REFUSED if isinstance(error, LoginError) else BAD_USAGE
        code = UNAVAILABLE if isinstance(error, DirectoryUnavailableError) else code
    message = error.format_message() if isinstance(error, click.UsageError) else str(error)
    show({"error": type(error).__name__, "message": message, **(more or {})}, "")
    click.echo(f"{'refused' if code == REFUSED else 'error'}: {printable(message)}", err=True)
    raise click.exceptions.Exit(code)
