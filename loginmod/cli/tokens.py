"""`loginmod tokens`."""

from typing import Any

import click

from loginmod.accounts.api_tokens import ApiToken
from loginmod.cli.common import (
    REFUSED,
    chosen_realm,
    fail,
    iso_time,
    report_matches,
    show,
    user_directory_option,
)
from loginmod.cli.options import common_options
from loginmod.manager.api_tokens import DEFAULT_DAYS, ApiTokens
from loginmod.model.text import printable, table


@click.group()
@common_options
def tokens() -> None:
    """Manage personal API tokens."""


def _tokens() -> ApiTokens:
    return ApiTokens(chosen_realm())


@tokens.command()
@click.argument("user")
@click.option("--name", default="token", help="What the token is for.")
@click.option("--days", type=float, help=f"How long it lasts. Default: {DEFAULT_DAYS}.")
@click.option("--role", "roles", multiple=True, help="Give it only this role. May be repeated.")
@user_directory_option
@common_options
def create(
    user: str, name: str, days: float | None, roles: tuple[str, ...], directory: str | None
) -> None:
    """Make a token for a user, and print it once."""
    try:
        token = _tokens().create(user, name, days=days, roles=roles or None, directory=directory)
    except LookupError as error:
        fail(error, REFUSED)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    data = _as_json(token)
    # Only the token goes to standard output, so that a script can capture it.
    note = f"created {token.id} for {token.user.user_id}; it expires at {data['expires_at']}"
    click.echo(printable(note), err=True)
    show(data | {"token": token.token}, token.token or "")


@tokens.command("list")
@click.argument("user", required=False)
@common_options
def list_tokens(user: str | None) -> None:
    """List the tokens that have not expired."""
    try:
        found = [_as_json(token) for token in _tokens().list(user)]
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if user is not None:
        report_matches([chosen_realm().resolve(user)], had_effect=bool(found))
    columns = ("id", "user_id", "name", "roles", "expires_at", "last_used_at", "directory")
    rows = [[_cell(column, token[column]) for column in columns] for token in found]
    headings = [column.upper() for column in columns]
    show({"tokens": found}, table([headings, *rows]) if rows else "no tokens")


@tokens.command()
@click.argument("id")
@common_options
def revoke(id: str) -> None:
    """Delete a token, given its id from `tokens list`."""
    if not _tokens().revoke(id.strip()):
        fail(LookupError("there is no token with this id"), REFUSED)
    show({"revoked": 1}, "revoked the token")


def _cell(column: str, value: Any) -> str:
    if column == "roles":
        value = "(all)" if value is None else ", ".join(value)
    return printable(value or "-")


def _as_json(token: ApiToken) -> dict[str, Any]:
    return {
        "id": token.id,
        "name": token.name,
        "user_id": token.user.user_id,
        "directory": token.user.directory,
        "roles": None if token.roles is None else sorted(token.roles),
        "created_at": iso_time(token.created_at),
        "expires_at": iso_time(token.expires_at),
        "last_used_at": token.last_used_at and iso_time(token.last_used_at),
    }
