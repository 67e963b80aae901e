"""`loginmod sessions` and `loginmod unlock`."""

import functools

import click

from loginmod.accounts.finding import Matches
from loginmod.cli.common import REFUSED, fail, iso_time, open_security, report_matches, show
from loginmod.cli.options import common_options, setting
from loginmod.manager.manager import AuthenticationManager
from loginmod.manager.realm import Realm, realm_of
from loginmod.manager.revocation_steps import end_everybodys_sessions
from loginmod.model.crashes import call_all
from loginmod.model.errors import ConfigError
from loginmod.model.text import table
from loginmod.sessions.session import Session

_KEY_SHOWN = 12


def _managers() -> dict[str, AuthenticationManager]:
    """Return the managers by domain name: for the chosen domain, or else for every domain."""
    security = open_security()
    if not security.store.shared:
        raise ConfigError("the store is in the application's memory, out of reach; set store.url")
    names = [setting("domain")] if setting("domain") else security.domain_names
    return {name: AuthenticationManager(security, name) for name in names}


def _realms() -> list[Realm]:
    return [realm_of(open_security(), name) for name in _managers()]


def _matches(user: str) -> list[Matches]:
    return [realm.resolve(user) for realm in _realms()]


@click.group()
@common_options
def sessions() -> None:
    """List and end sessions, in one domain or in all."""


@sessions.command("list")
@click.argument("user", required=False)
@common_options
def list_sessions(user: str | None) -> None:
    """List the live sessions."""
    found = [
        _as_json(session, domain)
        for domain, manager in _managers().items()
        for session in manager.sessions(user)
    ]
    if user is not None:
        report_matches(_matches(user), had_effect=bool(found))
    columns = ["key", "domain", "user_id", "acting_as", "via", "ip"]
    columns += ["created_at", "expires_at", "directory"]
    headings = [column.upper() for column in columns]
    rows = [[row[column] or "-" for column in columns] for row in found]
    rows = [[key[:_KEY_SHOWN], *rest] for key, *rest in rows]
    show({"sessions": found}, table([headings, *rows]) if rows else "no sessions")


@sessions.command()
@click.argument("user", required=False)
@click.option("--key", help="End one session, given its key from `sessions list`.")
@click.option("--all", "everybody", is_flag=True, help="End the sessions of all users.")
@common_options
def revoke(user: str | None, key: str | None, everybody: bool) -> None:
    """End a user's sessions and tokens. --all leaves API tokens alone."""
    if [user is not None, key is not None, everybody].count(True) != 1:
        raise click.UsageError("give one of USER, --key and --all")
    managers = _managers().values()
    if user is not None:
        results: list[tuple[int, Matches]] = []

        def revoke_in(realm: Realm) -> None:
            results.append(realm.revoker.revoke(realm, user))

        # If one domain fails, the others must still end their sessions.
        call_all(functools.partial(revoke_in, realm) for realm in _realms())
        ended = sum(count for count, _ in results)
        report_matches([matches for _, matches in results], had_effect=ended > 0, changes=True)
    elif key is None:
        ended = sum(map(end_everybodys_sessions, _realms()))
    else:
        if len(key) < _KEY_SHOWN:
            raise click.UsageError(f"give at least {_KEY_SHOWN} characters of the key")
        ended = sum(
            manager.revoke(session)
            for manager in managers
            for session in manager.sessions()
            if session.key.startswith(key)
        )
        if not ended:
            fail(LookupError("no live session has this key"), REFUSED)
    show({"revoked": ended}, f"ended {ended} session(s)")


@click.command()
@click.argument("user", required=False)
@click.option("--ip", metavar="ADDRESS", help="The address, alone or together with the user.")
@common_options
def unlock(user: str | None, ip: str | None) -> None:
    """Lift brute-force locks."""
    try:
        lifted = sum(manager.unlock(user, ip) for manager in _managers().values())
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if user is not None:
        report_matches(_matches(user), had_effect=lifted > 0, changes=True)
    show({"unlocked": lifted}, f"lifted {lifted} lock(s)")


def _as_json(session: Session, domain: str) -> dict[str, str | None]:
    return {
        "key": session.key,
        "domain": domain,
        "user_id": session.real_identity.user_id,
        "directory": session.real_identity.directory,
        "acting_as": session.identity.user_id if session.substituted else None,
        "via": session.via,
        "ip": session.client.ip,
        "created_at": iso_time(session.created_at),
        "last_seen_at": iso_time(session.last_seen_at),
        "expires_at": iso_time(session.expires_at),
    }
