"""`loginmod login`."""

import attrs
import click

from loginmod.cli.common import (
    common_options,
    domain_name,
    fail,
    open_security,
    password_option,
    read_password,
    setting,
    show,
)
from loginmod.core.callbacks import Callback
from loginmod.core.context import LoginContext
from loginmod.core.credentials import PasswordCredentials
from loginmod.core.errors import LoginError
from loginmod.core.identity import Identity
from loginmod.core.trace import Call, format_trace


@click.command()
@click.argument("user")
@click.option("--explain", is_flag=True, help="Show what each module did, and why.")
@password_option
@common_options
def login(user: str, explain: bool, password_stdin: bool) -> None:
    """Try a login, and log out again."""
    security = open_security()
    domain = domain_name(security)
    credentials = PasswordCredentials(user, read_password(password_stdin))
    handler = None if password_stdin else _prompt
    context = LoginContext(security, domain, credentials, callback_handler=handler)
    try:
        identity = context.login().identity
        context.logout()
    except LoginError as error:
        fail(error, more={"reason": error.reason, **_trace(context.trace)} if explain else {})
    trace = _trace(context.trace) if explain else {}
    if identity is None:
        show({"user_id": None, "roles": [], "memberships": [], **trace}, "logged in, as nobody")
    else:
        show(identity.to_json() | trace, _describe(identity))


def _prompt(callback: Callback) -> str:
    return str(click.prompt(callback.prompt, hide_input=callback.secret, err=True))


def _trace(calls: list[Call]) -> dict[str, object]:
    """Print the table for a person, and return the same for the JSON object."""
    if not setting("json"):
        click.echo(format_trace(calls) + "\n")
    return {"trace": [attrs.asdict(call) for call in calls]}


def _describe(identity: Identity) -> str:
    lines = {
        "roles": sorted(identity.roles),
        "memberships": sorted(map(str, identity.memberships)),
        **identity.attributes,
    }
    details = (f"  {name}: {', '.join(values) or 'none'}" for name, values in lines.items())
    return "\n".join([f"logged in as {identity.user_id}", *details])
