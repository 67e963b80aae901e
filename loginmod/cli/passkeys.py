"""`loginmod passkeys`."""

from typing import TYPE_CHECKING

import click

from loginmod.cli.common import (
    REFUSED,
    chosen_realm,
    fail,
    iso_time,
    open_security,
    report_matches,
    show,
)
from loginmod.cli.options import common_options
from loginmod.model.text import printable, table

if TYPE_CHECKING:
    from loginmod.accounts.passkey_table import Passkey
    from loginmod.accounts.passkeys import Passkeys


@click.group()
@common_options
def passkeys() -> None:
    """Manage users' passkeys."""


def _passkeys() -> "Passkeys":
    return open_security().passkeys(chosen_realm().domain.name)


@passkeys.command("list")
@click.argument("user", required=False)
@common_options
def list_passkeys(user: str | None) -> None:
    """List the passkeys of one user, or of all."""
    try:
        found = [_as_json(passkey) for passkey in _passkeys().list(user)]
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if user is not None:
        report_matches([chosen_realm().resolve(user)], had_effect=bool(found))
    rows = [[printable(cell or "-") for cell in passkey.values()] for passkey in found]
    text = table([[column.upper() for column in found[0]], *rows]) if found else "no passkeys"
    show({"passkeys": found}, text)


@passkeys.command()
@click.argument("id")
@common_options
def remove(id: str) -> None:
    """Delete a passkey, given its id from `passkeys list`."""
    if not _passkeys().remove(id.strip()):
        fail(LookupError("there is no passkey with this id"), REFUSED)
    show({"removed": 1}, "removed the passkey")


def _as_json(passkey: "Passkey") -> dict[str, str | None]:
    return {
        "id": passkey.id,
        "user_id": passkey.user.user_id,
        "directory": passkey.user.directory,
        "name": passkey.name,
        "created_at": iso_time(passkey.created_at),
        "last_used_at": iso_time(passkey.last_used_at) if passkey.last_used_at else None,
    }
