"""What an operator or a program can do with anybody's second factors."""

import builtins
from typing import Any, NamedTuple

import attrs

from loginmod.accounts.enrolments import Enrolments, owner_of
from loginmod.accounts.finding import ambiguous, has_namesake, resolve
from loginmod.accounts.passkey_table import Passkey
from loginmod.accounts.passkeys import Passkeys, passkeys_of
from loginmod.contracts.store import digest
from loginmod.manager.events import FactorAdded, FactorRemoved
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.errors import ConfigError
from loginmod.model.identity import Identity
from loginmod.model.text import fold, suggest


class ManagedPasskeys(Passkeys):
    """A module's passkeys, for use outside a login. It takes any login name, and fires events."""

    def __init__(self, realm: Realm) -> None:
        vars(self).update(vars(passkeys_of(realm.domain)))
        self._realm = realm

    def list(self, user: str | Identity | None = None) -> builtins.list[Passkey]:
        found = super().list(user)
        for account in self._realm.resolve(user).accounts if isinstance(user, str) else ():
            found += [
                each for each in self.accepted_for(account.as_identity()) if each not in found
            ]
        return sorted(found, key=lambda passkey: passkey.created_at)

    def remove(self, id: str, user: str | Identity | None = None) -> bool:
        passkey = self._table.find_by_id(id)
        if not (super().remove(id, user) and passkey):
            return False
        self._realm.announce_change(FactorRemoved, passkey.user, factor="passkey")
        return True

    def finish_registration(self, user: Identity, response: str, name: str = "Passkey") -> Passkey:
        passkey = super().finish_registration(user, response, name)
        self._realm.announce_change(FactorAdded, user, factor="passkey")
        return passkey


class StoredFactor(NamedTuple):
    """An `Enrolment` or a `Passkey`, the account that it is stored for, and its table."""

    owner: Account
    factor: Any
    table: Enrolments | Passkeys

    @property
    def id(self) -> str:
        """The factor's id. An app's id changes when it is replaced, although its row does not."""
        if isinstance(self.table, Passkeys):
            return str(self.factor.id)
        return digest(self.table.place, self.factor.key, self.factor.secret or "")[:16]


class Factors:
    """A domain's factors of one kind. Raises `ConfigError` if no module keeps that kind."""

    def __init__(self, realm: Realm, kind: str) -> None:
        self._realm, self._kind = realm, kind
        if kind not in ("totp", "passkey"):
            raise ValueError("the kind of factor is totp or passkey")
        option, cls = ("enrolments", Enrolments) if kind == "totp" else ("passkeys", Passkeys)
        tables = (getattr(entry.options, option, None) for entry in realm.domain.all_entries())
        self._tables: list[Any] = [each for each in tables if isinstance(each, cls)]
        if not self._tables:
            raise ConfigError(f"domain {realm.domain.name!r} has no {kind} module")

    def of_user(self, user: Identity) -> list[StoredFactor]:
        """Return the factors that may be this user's. No directory is asked for them."""
        found: list[StoredFactor] = []
        for table in self._tables:
            if isinstance(table, Passkeys):
                found += (
                    StoredFactor(Account.of(key.user), key, table)
                    for key in table.accepted_for(user)
                )
            else:
                found += (StoredFactor(owner_of(app), app, table) for app in table.find(user))
        return _distinct(found)

    def of_name(self, name: str, directory: str | None = None) -> list[StoredFactor]:
        """Return the factors of all users who have this name, or of the one in `directory`."""
        realm, found = self._realm, list[StoredFactor]()
        if directory is None:
            matches = realm.resolve(name)
        elif directory in realm.directories:
            matches = resolve(realm.domain, name, [realm.directories[directory]])
        else:
            raise ValueError(
                f"there is no directory {directory!r}{suggest(directory, realm.directories)}"
            )
        # Look under the bare name too, to find the factors of a user who has left their directory.
        for account in [*matches.accounts, *matches.with_namesakes[:1]]:
            user = attrs.evolve(account, directory=account.directory or directory).as_identity()
            found = _distinct([*found, *self.of_user(user)])
        if matches.error and not found:
            raise matches.error
        return found

    def of_account(self, name: str, directory: str | None = None) -> list[StoredFactor]:
        """Like `of_name`, but raise `ValueError` if the factors belong to more than one account."""
        found = self.of_name(name, directory)
        owners = {(o.directory, fold(o.user_id)): o for o, *_ in found if o.directory}
        if directory is None and len(owners) > 1:
            raise ambiguous(name, owners.values())
        # A factor that is not tied to a directory yet may be a namesake's.
        own = [each for each in found if directory and each.owner.directory == directory]
        is_in_doubt = own and own != found and has_namesake(own[0].owner, self._realm.directories)
        return own if is_in_doubt else found

    def remove(self, found: list[StoredFactor]) -> None:
        for each in found:
            each.table.remove(each.factor.id if self._kind == "passkey" else each.factor)
        for owner in dict.fromkeys(each.owner for each in found):
            self._realm.announce_change(FactorRemoved, owner.as_identity(), factor=self._kind)


def _distinct(found: list[StoredFactor]) -> list[StoredFactor]:
    """Remove duplicates, since two modules may keep their factors in one table."""
    return list({each.id: each for each in found}.values())
