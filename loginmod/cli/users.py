"""`loginmod users`."""

import functools
from collections.abc import Callable
from typing import Any

import click

from loginmod.cli.common import (
    BAD_USAGE,
    REFUSED,
    chosen_realm,
    fail,
    note,
    open_security,
    password_option,
    read_password,
    show,
)
from loginmod.cli.options import common_options
from loginmod.manager.users import User, Users, sources_of
from loginmod.model.errors import ConfigError
from loginmod.model.membership import Membership


@click.group()
@common_options
def users() -> None:
    """Manage the users of an SQL directory in loginmod's own schema."""


_directory = click.option(
    "--directory", metavar="NAME", help="The directory, if there are several."
)


def _command(name: str) -> Callable[[Callable[..., None]], click.Command]:
    """Return a decorator that registers a subcommand and passes it the directory's `Users`."""

    def register(function: Callable[..., None]) -> click.Command:
        @users.command(name)
        @_directory
        @common_options
        @functools.wraps(function)
        def run(directory: str | None, **arguments: Any) -> None:
            people = open_security().users(directory or None)
            try:
                function(people, **arguments)
            except LookupError as error:
                fail(error, REFUSED)
            except ValueError as error:
                fail(error, BAD_USAGE)

        return run

    return register


_user = click.argument("user")
_paths = click.argument("paths", metavar="[PATH]...", nargs=-1)
_must_change = click.option(
    "--must-change", is_flag=True, help="The user must choose a new password at the next login."
)
_groups = click.option(
    "--group", "groups", metavar="PATH", multiple=True, help="/path, type:/path or a name."
)


@_command("add")
@_user
@_groups
@password_option
@click.option("--no-password", is_flag=True, help="For a user who signs in elsewhere.")
@_must_change
def add(
    people: Users,
    user: str,
    groups: list[str],
    password_stdin: bool,
    no_password: bool,
    must_change: bool,
) -> None:
    """Add a user."""
    if password_stdin and no_password:
        raise ValueError("give --password-stdin or --no-password, not both")
    if must_change and no_password:
        raise ValueError("--must-change needs a password")
    # Parse the groups first, so that a typo is reported before the password is typed.
    memberships = [Membership.parse(group) for group in groups]
    password = None if no_password else read_password(password_stdin, confirm=True)
    added = people.add(user, password, memberships, must_change=must_change)
    _report(people, added.user_id, "added")


@_command("passwd")
@_user
@password_option
@_must_change
def passwd(people: Users, user: str, password_stdin: bool, must_change: bool) -> None:
    """Set a user's password."""
    people.get(user)
    people.set_password(user, read_password(password_stdin, confirm=True), must_change=must_change)
    _report(people, user, "changed the password of")
    _warn_of_sessions()


@users.command("link")
@_user
@_directory
@click.option("--minutes", default=60, show_default=True, help="How long the link works.")
@common_options
def link(user: str, directory: str | None, minutes: int) -> None:
    """Print a link with which a user chooses a password, once."""
    security = open_security()
    if not security.store.shared:
        raise ConfigError(
            "a link is kept in the store, which the application must share; set store.url"
        )
    try:
        url = security.passwords(chosen_realm().domain.name).create_link(
            user, directory=directory, lifetime=60 * minutes
        )
    except LookupError as error:
        fail(error, REFUSED)
    except ValueError as error:
        fail(error, BAD_USAGE)
    show({"link": url, "expires_in": 60 * minutes}, url)


@_command("disable")
@_user
def disable(people: Users, user: str) -> None:
    """Refuse a user's logins, and keep the account."""
    people.set_enabled(user, False)
    _report(people, user, "disabled")
    _warn_of_sessions()


@_command("enable")
@_user
def enable(people: Users, user: str) -> None:
    """Allow a disabled user to log in again."""
    people.set_enabled(user, True)
    _report(people, user, "enabled")


@_command("grant")
@_user
@_paths
@_groups
def grant(people: Users, user: str, paths: list[str], groups: list[str]) -> None:
    """Put a user into groups."""
    people.grant(user, _some([*paths, *groups]))
    _report(people, user, "updated")


@_command("revoke")
@_user
@_paths
@_groups
def revoke(people: Users, user: str, paths: list[str], groups: list[str]) -> None:
    """Take a user out of groups. A path without a type means every type."""
    people.revoke(user, _some([*paths, *groups]))
    _report(people, user, "updated")
    _warn_of_sessions()


@_command("remove")
@_user
def remove(people: Users, user: str) -> None:
    """Delete a user, their memberships and their second factor."""
    user_id = people.get(user).user_id if user in people else user
    people.remove(user_id)
    show({"user_id": user_id, "removed": True}, f"removed {user_id}")
    _warn_of_sessions()


@_command("list")
def list_users(people: Users) -> None:
    """List the users and their groups."""
    sources, data, lines = sources_of(people), [], []
    for account in people:
        source = sources.get(account.user_id)
        data.append(_as_json(account) | ({"source": source} if source else {}))
        lines.append(_as_line(account) + (f"  (from {source})" if source else ""))
    show({"users": data}, "\n".join(lines) or "no users")


def _warn_of_sessions() -> None:
    if not open_security().store.shared:
        note("sessions in a running application's memory go on; set store.url to end them")


def _some(groups: list[str]) -> list[str]:
    if not groups:
        raise ValueError("name at least one group")
    return groups


def _report(people: Users, user: str, verb: str) -> None:
    account = people.get(user)
    show(_as_json(account), f"{verb} {_as_line(account)}")


def _as_json(account: User) -> dict[str, object]:
    memberships = sorted(map(str, account.memberships))
    return {"user_id": account.user_id, "enabled": account.enabled, "memberships": memberships}


def _as_line(account: User) -> str:
    groups = ", ".join(sorted(map(str, account.memberships))) or "no groups"
    return f"{account.user_id}{'' if account.enabled else ' [disabled]'} ({groups})"
