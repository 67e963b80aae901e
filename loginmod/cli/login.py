"""`loginmod login`."""

import logging

import attrs
import click

from loginmod.cli import answers
from loginmod.cli.common import (
    chosen_realm,
    fail,
    password_option,
    read_password,
    read_secrets,
    show,
)
from loginmod.cli.options import common_options, setting
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.manager.login import ManagedLogin
from loginmod.model.client import Client
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.text import printable
from loginmod.model.trace import Call, format_trace


@click.command()
@click.argument("user")
@click.option("--explain", is_flag=True, help="Show what each module did, and why.")
@click.option("--ip", metavar="ADDRESS", help="Log in as if from this address.")
@password_option
@common_options
def login(user: str, explain: bool, ip: str | None, password_stdin: bool) -> None:
    """Try a login, and log out again.

    With --password-stdin, a second line is the one-time code, and further lines answer
    modules' questions.
    """
    try:
        client = Client(ip, user_agent="loginmod login")
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    realm = chosen_realm()
    password, *lines = read_secrets() if password_stdin else [read_password(False)]
    calls: list[Call] = []
    # Keep the log off the terminal: the reason for a refusal is printed only with --explain.
    logging.getLogger("loginmod.logins").addHandler(logging.NullHandler())
    code = lines[0].strip() if lines else ""
    credentials = PasswordCredentials(user, password, code or None)
    login = ManagedLogin(realm, credentials, client, trace=calls)
    conversation = login.state.conversation
    if password_stdin:
        conversation.handler = answers.Lines(lines, realm.domain, calls)
    else:
        conversation.handler = prompts = answers.Prompts(login.state)
        conversation.show_title = prompts.show_title
    try:
        session = login.start_session()
        realm.end(session.key, "logout", trace=calls)
    except LoginError as error:
        if explain and not any(call.reason == error.reason for call in calls):
            click.echo(f"reason: {printable(error.reason)}", err=True)
        fail(error, more={"reason": error.reason, **_trace(calls)} if explain else {})
    trace = _trace(calls) if explain else {}
    show(session.identity.to_json() | trace, _describe(session.identity))


def _trace(calls: list[Call]) -> dict[str, object]:
    """Print the trace as a table unless --json was given. Return it as data for JSON output."""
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
