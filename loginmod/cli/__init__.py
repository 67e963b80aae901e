"""The command line."""

import click

import loginmod
from loginmod.cli.options import common_options
from loginmod.cli.root import Commands, Root

_COMMANDS = {
    "check": "check:check_command",
    "hash": "hash:hash_command",
    "import": "import_:import_command",
    "init": "init:init",
    "login": "login:login",
    "passkeys": "passkeys:passkeys",
    "schema": "check:schema",
    "serve": "serve:serve",
    "sessions": "sessions:sessions",
    "tokens": "tokens:tokens",
    "totp": "totp:totp",
    "unlock": "sessions:unlock",
    "users": "users:users",
}


@click.group(
    cls=Root, commands=Commands(_COMMANDS), context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(loginmod.__version__, prog_name="loginmod", message="%(prog)s %(version)s")
@common_options
def main() -> None:
    """Stacks of login modules, declared in YAML.

    Exit codes: 0 done; 1 refused; 2 bad usage or configuration; 3 a directory or the
    store is unavailable.
    """
