"""`loginmod totp import`."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import click

from loginmod.accounts.app_import import secret_in
from loginmod.accounts.finding import resolve_one
from loginmod.cli.common import BAD_USAGE, chosen_realm, fail, open_security, show
from loginmod.cli.options import common_options
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.directory import Directory
from loginmod.engine.domain import Domain
from loginmod.formats.csv_file import Row, read_rows
from loginmod.formats.text import read_commented, refuse_bad_bytes
from loginmod.manager.events import FactorAdded
from loginmod.model.account import Account
from loginmod.model.errors import ConfigError
from loginmod.model.text import MAX_NAME, fault, fold, printable

if TYPE_CHECKING:
    from loginmod.accounts.enrolments import Enrolments

MAX_FILE, MAX_ROWS = 32 << 20, 100_000
_MAX_SHOWN = 50


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--hex", "is_hex", is_flag=True, help="The secrets are hex, as in django-otp.")
@click.option("--replace", is_flag=True, help="Replace the app of a user who has another.")
@click.option("--no-lookup", is_flag=True, help="Each user is an exact id; ask no directory.")
@click.option("--directory", metavar="NAME", help="The directory that has these users.")
@common_options
def import_apps(
    file: Path, is_hex: bool, replace: bool, no_lookup: bool, directory: str | None
) -> None:
    """Keep users' existing apps. FILE is CSV, with the columns user and secret."""
    # Imported here, so that SQLAlchemy is loaded only when it is needed.
    from loginmod.accounts.enrolments import store_all
    from loginmod.manager.authenticators import totp_options

    realm = chosen_realm()
    enrolments = totp_options(realm.domain).enrolments
    chosen = open_security().directory(directory) if directory else None
    if no_lookup and getattr(chosen, "is_provisioned", False):
        # Such an app would not be asked for at the first login, which comes from the old directory.
        raise click.UsageError("give --directory the users' present directory, not the new one")
    plan = _Plan(realm.domain, enrolments, chosen, replace=replace, looks_up=not no_lookup)
    for row in _rows(file):
        try:
            plan.add(row, secret_in(row.cells, is_hex=is_hex))
        except (ValueError, LookupError) as error:
            plan.problems.append({"line": row.line, "message": str(error)})
    if plan.problems:
        _refuse(file, plan.problems)
    store_all(enrolments, plan.new, replace=replace)
    for account in plan.new:
        realm.announce_change(FactorAdded, account.as_identity(), factor="totp")
    counts = {"imported": len(plan.new), "unchanged": len(plan.seen) - len(plan.new)}
    show(counts, "apps imported: {imported}, already there: {unchanged}".format(**counts))


def _rows(file: Path) -> list[Row]:
    rows = []
    for row in read_rows(read_commented(file, MAX_FILE), str(file), ("user", "secret")):
        # Excel saves in a Windows encoding by default. That matters only in these two cells.
        refuse_bad_bytes(row.cells["user"] + row.cells["secret"], str(file), row.line)
        rows.append(row)
        if len(rows) > MAX_ROWS:
            raise ConfigError(f"over the limit of {MAX_ROWS:,} rows", str(file), row.line)
    if not rows:
        raise ConfigError("there is no row after the header", str(file))
    return rows


def _refuse(file: Path, problems: list[dict[str, Any]]) -> None:
    for problem in problems[:_MAX_SHOWN]:
        click.echo(printable(f"{file}:{problem['line']}: {problem['message']}"), err=True)
    shown = f" (the first {_MAX_SHOWN} are shown)" if len(problems) > _MAX_SHOWN else ""
    message = f"nothing was imported; rows with a fault: {len(problems)}{shown}"
    fail(ConfigError(message, str(file)), BAD_USAGE, {"rows": problems})


class _Plan:
    """What the import will write, once every row has been checked."""

    def __init__(
        self,
        domain: Domain,
        enrolments: "Enrolments",
        directory: Directory | None,
        *,
        replace: bool,
        looks_up: bool,
    ) -> None:
        self._domain, self._enrolments, self._directory = domain, enrolments, directory
        self._replace, self._looks_up = replace, looks_up
        self.new: dict[Account, str] = {}
        #: The line and the secret of each user's first row.
        self.seen: dict[Account, tuple[int, str]] = {}
        self.problems: list[dict[str, Any]] = []

    def add(self, row: Row, secret: str) -> None:
        account = self._account(row.cells["user"])
        # The table takes John for john, but keeps two subjects of a provider apart.
        is_subject = account.directory is None and ":" in account.user_id
        key = account if is_subject else attrs.evolve(account, user_id=fold(account.user_id))
        line, earlier = self.seen.setdefault(key, (row.line, secret))
        if earlier != secret:
            raise ValueError(f"{account} has another secret on line {line}; a user has one app")
        apps = self._enrolments.find(account.as_identity())
        if line != row.line or secret in (app.secret for app in apps):
            return
        if apps and not self._replace:
            raise ValueError(f"{account} has another app already; give --replace to replace it")
        if len(apps) > 1 or (apps and apps[0].directory and account.directory is None):
            raise ValueError(f"the app stored for {account} may be a namesake's; remove it first")
        self.new[account] = secret

    def _account(self, name: str) -> Account:
        if problem := fault(name, MAX_NAME):
            raise ValueError(f"the user name {problem}")
        if not self._looks_up:
            return Account(name, self._directory.name if self._directory else None)
        try:
            return resolve_one(self._domain, name, list(self._directories()))
        except LookupError:
            # If the columns are swapped, the name is a secret.
            raise LookupError("no directory has the user of this row") from None

    def _directories(self) -> Iterable[Directory]:
        if self._directory:
            return [self._directory]
        by_password = self._domain.verifying_directories(PasswordCredentials)
        return by_password or self._domain.verifying_directories()
