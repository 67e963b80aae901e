"""`loginmod hash`."""

import click

from loginmod.cli.common import fail, password_option, read_password, show
from loginmod.cli.options import common_options


@click.command("hash")
@password_option
@common_options
def hash_command(password_stdin: bool) -> None:
    """Print an argon2id hash of a password, for a users file."""
    from loginmod.directories.hashes import hash_password

    try:
        stored = hash_password(read_password(password_stdin, confirm=True))
    except ValueError as error:
        fail(error)
    show({"hash": stored}, stored)
