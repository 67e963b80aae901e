"""`loginmod users`."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from loginmod.cli.common import (
    BAD_USAGE,
    REFUSED,
    common_options,
    fail,
    open_security,
    password_option,
    read_password,
    show,
)
from loginmod.config.security import Security
from loginmod.core.errors import ConfigError
from loginmod.core.membership import Membership

if TYPE_CHECKING:
    from loginmod.directories.accounts import Account
    from loginmod.directories.sql.tables import UserTables


@click.group()
@common_options
def users() -> None:
    """Manage the users of an SQL directory in loginmod's own schema."""


def _open_tables(security: Security, name: str | None) -> "UserTables":
    from loginmod.directories.sql.directory import SqlDirectory

    candidates = [security.directory(n) for n in ([name] if name else security.directory_names)]
    found = [d for d in candidates if isinstance(d, SqlDirectory) and d.manageable]
    if len(found) > 1:
        raise ConfigError(f"choose one with --directory: {', '.join(d.name for d in found)}")
    if not found:
        what = f"{name!r} is not" if name else "the configuration does not have"
        raise ConfigError(f"{what} a writable SQL directory in loginmod's own schema")
    return found[0].users


def _command(name: str) -> Callable[[Callable[..., None]], click.Command]:
    """A subcommand that is given the directory's tables."""

    def register(function: Callable[..., None]) -> click.Command:
        @users.command(name)
        @click.option("--directory", metavar="NAME", help="Needed where there are several.")
        @common_options
        @functools.wraps(function)
        def run(directory: str | None, **arguments: Any) -> None:
            tables = _open_tables(open_security(), directory)
            try:
                function(tables, **arguments)
            except LookupError as error:
                fail(error, REFUSED)
            except ValueError as error:
                fail(error, BAD_USAGE)

        return run

    return register


_user = click.argument("user")
_paths = click.argument("paths", metavar="[PATH]...", nargs=-1)
_groups = click.option(
    "--group", "groups", metavar="PATH", multiple=True, help="/path, type:/path or a name."
)


@_command("add")
@_user
@_groups
@password_option
@click.option("--no-password", is_flag=True, help="For a user who signs in elsewhere.")
def add(
    tables: "UserTables", user: str, groups: list[str], password_stdin: bool, no_password: bool
) -> None:
    """Add a user."""
    if password_stdin and no_password:
        raise ValueError("give --password-stdin or --no-password, not both")
    memberships = [Membership.parse(group) for group in groups]
    password = None if no_password else read_password(password_stdin, confirm=True)
    _report(tables, tables.add(user, password, memberships), "added")


@_command("passwd")
@_user
@password_option
def passwd(tables: "UserTables", user: str, password_stdin: bool) -> None:
    """Set a user's password."""
    tables.get(user)
    tables.set_password(user, read_password(password_stdin, confirm=True))
    _report(tables, user, "changed the password of")
    _warn_of_sessions()


@_command("disable")
@_user
def disable(tables: "UserTables", user: str) -> None:
    """Refuse a user's logins, and keep the account."""
    tables.set_enabled(user, False)
    _report(tables, user, "disabled")
    _warn_of_sessions()


@_command("enable")
@_user
def enable(tables: "UserTables", user: str) -> None:
    """Allow a disabled user to log in again."""
    tables.set_enabled(user, True)
    _report(tables, user, "enabled")


@_command("grant")
@_user
@_paths
@_groups
def grant(tables: "UserTables", user: str, paths: list[str], groups: list[str]) -> None:
    """Put a user into groups."""
    tables.grant(user, *_memberships([*paths, *groups]))
    _report(tables, user, "updated")


@_command("revoke")
@_user
@_paths
@_groups
def revoke(tables: "UserTables", user: str, paths: list[str], groups: list[str]) -> None:
    """Take a user out of groups. A path without a type means every type."""
    held, texts, doomed = tables.get(user).memberships, [*paths, *groups], []
    for text, wanted in zip(texts, _memberships(texts), strict=True):
        typed = text.strip().startswith(f"{wanted.type}:")
        found = [m for m in held if (m == wanted if typed else m.group == wanted.group)]
        if not found:
            raise LookupError(f"{user!r} has no membership {text!r}; nothing was changed")
        doomed += found
    tables.revoke(user, *doomed)
    _report(tables, user, "updated")


@_command("remove")
@_user
def remove(tables: "UserTables", user: str) -> None:
    """Delete a user, their memberships and their second factor."""
    user_id, security = tables.get(user).user_id, open_security()
    tables.remove(user_id)
    # Or the next user of this name would be asked for the last one's codes.
    for domain in map(security._domain, security.domain_names):
        for options in domain.options_of("totp"):
            options.enrolments.remove(user_id)
    show({"user_id": user_id, "removed": True}, f"removed {user_id}")
    _warn_of_sessions()


@_command("list")
def list_users(tables: "UserTables") -> None:
    """List the users and their groups."""
    accounts = tables.all()
    show({"users": list(map(_as_json, accounts))}, "\n".join(map(_as_line, accounts)) or "no users")


def _warn_of_sessions() -> None:
    if not open_security().store.shared:
        note = "note: sessions in a running application's memory go on; set store.url to end them"
        click.echo(note, err=True)


def _memberships(texts: list[str]) -> list[Membership]:
    if not texts:
        raise ValueError("name at least one group")
    return [Membership.parse(text) for text in texts]


def _report(tables: "UserTables", user: str, verb: str) -> None:
    account = tables.get(user)
    show(_as_json(account), f"{verb} {_as_line(account)}")


def _as_json(account: "Account") -> dict[str, object]:
    memberships = sorted(map(str, account.memberships))
    return {"user_id": account.user_id, "enabled": account.enabled, "memberships": memberships}


def _as_line(account: "Account") -> str:
    groups = ", ".join(sorted(map(str, account.memberships))) or "no groups"
    return f"{account.user_id}{'' if account.enabled else ' [disabled]'} ({groups})"
