"""What all commands share: the configuration, output, passwords and exit codes."""

import getpass
import json
import os
import sys
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NoReturn

import click

from loginmod.accounts.finding import Matches
from loginmod.cli.options import DEFAULT_CONFIG, setting
from loginmod.config.loader import load
from loginmod.config.security import Security
from loginmod.formats.text import decode
from loginmod.manager.actors import Actor, acting
from loginmod.manager.realm import Realm, realm_of
from loginmod.model.errors import ConfigError, DirectoryUnavailableError, LoginError
from loginmod.model.identity import Identity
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
        context.with_resource(acting(Actor("command-line", identity=_operator())))
    security: Security = setting("security")
    return security


def _operator() -> Identity | None:
    """Return the operating system's user who runs the command, according to the environment."""
    try:
        return Identity(os.environ.get("SUDO_USER") or getpass.getuser())
    except (OSError, KeyError, ValueError):
        # A container may run under a number that has no name.
        return None


def report_matches(found: Sequence[Matches], *, had_effect: bool, changes: bool = False) -> None:
    """Say if a name stands for several accounts, or for none. `found` has one for each domain.

    `had_effect` is true if the command found something under the name. If it was to change
    something and the name is unknown, this exits.
    """
    name = found[0].name
    accounts = dict.fromkeys(str(account) for each in found for account in each.accounts)
    if len(accounts) > 1:
        note(f"{name!r} matches {' and '.join(accounts)}")
    if error := next(filter(None, (each.error for each in found)), None):
        problem = f"could not look up {name!r}, so an account may have been missed: {error.reason}"
        if changes and not had_effect:
            fail(type(error)(problem))
        note(problem)
    elif not (had_effect or all(each.is_complete for each in found)):
        note(f"a directory cannot look up {name!r}, so it was taken as a user id")
    elif not (had_effect or accounts):
        if changes:
            fail(LookupError(f"no directory has the user {name!r}"), REFUSED)
        note(f"no directory has the user {name!r}")


def note(text: str) -> None:
    click.echo(f"note: {printable(text)}", err=True)


def chosen_realm() -> Realm:
    """Return the realm of the domain that -d names, or of the only domain."""
    security = open_security()
    if name := setting("domain"):
        return realm_of(security, name)
    if len(security.domain_names) > 1:
        raise ConfigError(f"choose a domain with -d: {', '.join(security.domain_names)}")
    return realm_of(security, security.domain_names[0])


user_directory_option = click.option(
    "--directory", metavar="NAME", help="The user's directory, if several have the name."
)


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


def iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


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
