"""`loginmod totp`."""

import contextlib
from typing import TYPE_CHECKING, Any, cast

import click

from loginmod.accounts import secret_keys
from loginmod.accounts.finding import one_for_each_person, resolve
from loginmod.cli.common import (
    REFUSED,
    UNAVAILABLE,
    chosen_realm,
    fail,
    note,
    open_security,
    report_matches,
    show,
    user_directory_option,
)
from loginmod.cli.options import common_options
from loginmod.cli.totp_import import import_apps
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.directory import Directory
from loginmod.engine.domain import Domain
from loginmod.manager.events import FactorAdded
from loginmod.model.account import Account
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.text import MAX_NAME, fault

if TYPE_CHECKING:
    from loginmod.accounts.enrolments import Enrolments
    from loginmod.manager.factors import Factors, StoredFactor


@click.group()
@common_options
def totp() -> None:
    """Manage users' authenticator apps."""


totp.add_command(import_apps)


def _options() -> Any:
    # Imported here, so that SQLAlchemy is loaded only when it is needed.
    from loginmod.manager.authenticators import totp_options

    return totp_options(chosen_realm().domain)


def _find(name: str, directory: str | None) -> Identity | None:
    """Return the account to enrol. It has no directory if only the name is certain."""
    security = open_security()
    if directory:
        return security.directory(directory).lookup(name)
    domain = chosen_realm().domain
    home = getattr(_options(), "directory", None)
    by_password = domain.verifying_directories(PasswordCredentials)
    # A second factor matters most beside a password, so those directories come first.
    verifying = sorted(
        domain.verifying_directories(), key=lambda each: (each not in by_password, each is not home)
    )
    found = _accounts(domain, name, verifying)
    if found and all(each.can_look_up() for each in by_password):
        for other in found[1:]:
            note(f"{other.directory} has this name too; enrol that user with --directory")
        return security.directory(found[0].directory or "").lookup(name) or found[0].as_identity()
    # The user may be in a directory that has no look-ups. So enrol the name alone, and let the
    # first correct code bind the secret to an account.
    everywhere = [*filter(None, [home]), *map(security.directory, security.directory_names)]
    found = found or _accounts(domain, name, everywhere)
    return Identity(found[0].user_id) if found else None


def _accounts(domain: Domain, name: str, directories: list[Directory]) -> list[Account]:
    """Return the accounts of this name. An error counts only until one has been found."""
    found: list[Account] = []
    for directory in directories:
        matches = resolve(domain, name, [directory])
        if matches.error and not found:
            raise matches.error
        found += matches.accounts
    with contextlib.suppress(LoginError):
        found = one_for_each_person(found, {each.name: each for each in directories})
    return found


@totp.command()
@click.argument("user")
@click.option("--replace", is_flag=True, help="Give an enrolled user a new secret.")
@click.option("--no-lookup", is_flag=True, help="USER is the exact id; ask no directory.")
@user_directory_option
@common_options
def enroll(user: str, replace: bool, no_lookup: bool, directory: str | None) -> None:
    """Make a secret for a user, and print it once."""
    options = _options()
    identity: Identity | None = _named(user, directory)
    if not no_lookup:
        identity = _find(user, directory)
    if identity is None:
        fail(LookupError(f"no directory has the user {user!r}"), REFUSED)
    try:
        issuer = getattr(options, "issuer", "loginmod")
        secret, uri = options.enrolments.enrol(identity, issuer, replace=replace)
    except LookupError as error:
        fail(LookupError(f"{error}; give --replace for a new secret"), REFUSED)
    chosen_realm().announce_change(FactorAdded, identity, factor="totp")
    lines = [f"enrolled {identity.user_id}", f"  secret: {secret}", f"  for a QR code: {uri}"]
    if identity.directory:
        lines.append(f"  directory: {identity.directory}")
    data = {
        "user_id": identity.user_id,
        "directory": identity.directory,
        "secret": secret,
        "uri": uri,
    }
    show(data, "\n".join(lines))


@totp.command()
@click.argument("user")
@user_directory_option
@common_options
def remove(user: str, directory: str | None) -> None:
    """Delete a user's secret."""
    found = _enrolled(user, directory)
    _apps().remove(found)
    owner = found[0].owner
    place = f" in {owner.directory}" if owner.directory else ""
    show(
        {"user_id": owner.user_id, "removed": True}, f"removed the secret of {owner.user_id}{place}"
    )


@totp.command("recovery-codes")
@click.argument("user")
@user_directory_option
@common_options
def recovery_codes(user: str, directory: str | None) -> None:
    """Replace a user's recovery codes, and print them once."""
    options = _options()
    if not (count := getattr(options, "recovery_codes", 10)):
        raise click.UsageError("the totp module's option 'recovery_codes' is 0")
    (owner, enrolment, table), *others = _enrolled(user, directory)
    if any(each.table is table for each in others):
        # Codes made for the wrong one would let this user into somebody else's account.
        problem = f"{user!r} has several secrets, from accounts that had the same name"
        fail(LookupError(f"{problem}; remove them and enrol the user again"), REFUSED)
    codes = cast("Enrolments", table).new_recovery_codes(enrolment, count)
    chosen_realm().announce_change(FactorAdded, owner.as_identity(), factor="recovery-codes")
    show({"user_id": enrolment.user_id, "recovery_codes": codes}, "\n".join(codes))


@totp.command("new-key")
@common_options
def new_key() -> None:
    """Print a new key for the option `keys`."""
    key = secret_keys.new_key()
    show({"key": key}, key)


@totp.command()
@common_options
def reencrypt() -> None:
    """Encrypt every secret under the first of `keys`."""
    changed, unopened = _options().enrolments.reencrypt()
    data, done = {"reencrypted": changed, "unopened": unopened}, f"secrets re-encrypted: {changed}"
    if unopened:
        names = ", ".join(unopened[:10])
        fail(LookupError(f"{done}; no key opens {len(unopened)}: {names}"), UNAVAILABLE, data)
    show(data, done)


def _apps() -> "Factors":
    # Imported here, so that SQLAlchemy is loaded only when it is needed.
    from loginmod.manager.factors import Factors

    return Factors(chosen_realm(), "totp")


def _enrolled(user: str, directory: str | None) -> "list[StoredFactor]":
    """Return the account's apps. Fail if there are none, or two users of the name have one."""
    _named(user, directory)
    try:
        found = _apps().of_account(user, directory or None)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if not directory:
        report_matches([chosen_realm().resolve(user)], had_effect=bool(found))
    if not found:
        fail(LookupError(f"{user!r} is not enrolled"), REFUSED)
    return found


def _named(user: str, directory: str | None) -> Identity:
    """Return an identity that has only what the operator typed."""
    if problem := fault(user.strip(), MAX_NAME):
        raise click.UsageError(f"the user name {problem}")
    return Identity(
        user.strip(), directory=open_security().directory(directory).name if directory else None
    )
