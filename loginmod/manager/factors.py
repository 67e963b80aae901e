"""What an operator or a program can do with anybody's second factors."""

import builtins
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs

from loginmod.accounts.enrolments import owner_of
from loginmod.accounts.finding import ambiguous, has_namesake, resolve
from loginmod.accounts.passkey_table import Passkey
from loginmod.accounts.passkeys import Passkeys, passkeys_of
from loginmod.manager.authenticators import totp_options
from loginmod.manager.events import FactorAdded, FactorRemoved
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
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


class Held(NamedTuple):
    """An `Enrolment` or a `Passkey`, and the account that it is stored for."""

    owner: Account
    factor: Any


class Factors:
    """A domain's factors of one kind. Raises `ConfigError` if no module keeps that kind."""

    def __init__(self, realm: Realm, kind: str) -> None:
        self._realm, self._kind = realm, kind
        self._find: Callable[[Identity], list[Held]]
        self._remove: Callable[[Any], object]
        if kind == "totp":
            apps = totp_options(realm.domain).enrolments
            self._find = lambda user: [Held(owner_of(each), each) for each in apps.find(user)]
            self._remove = apps.remove
        elif kind == "passkey":
            keys = passkeys_of(realm.domain)
            self._find = lambda user: [Held(Account.of(k.user), k) for k in keys.accepted_for(user)]
            self._remove = lambda passkey: keys.remove(passkey.id)
        else:
            raise ValueError("the kind of factor is totp or passkey")

    def of_name(self, name: str, directory: str | None = None) -> list[Held]:
        """Return the factors of all users who have this name, or of the one in `directory`."""
        realm, found = self._realm, list[Held]()
        if directory is None:
            matches = realm.resolve(name)
        elif directory in realm.directories:
            matches = resolve(realm.domain, name, [realm.directories[directory]])
        else:
            raise ValueError(
                f"there is no directory {directory!r}{suggest(directory, realm.directories)}"
            )
        # The bare name finds what a user who has left their directory still has.
        for account in [*matches.accounts, *matches.with_namesakes[:1]]:
            user = attrs.evolve(account, directory=account.directory or directory).as_identity()
            found += [each for each in self._find(user) if each not in found]
        if matches.error and not found:
            raise matches.error
        return found

    def of_account(self, name: str, directory: str | None = None) -> list[Held]:
        """Like `of_name`, but raise `ValueError` if the factors belong to more than one account."""
        found = self.of_name(name, directory)
        owners = {(o.directory, fold(o.user_id)): o for o, _ in found if o.directory}
        if directory is None and len(owners) > 1:
            raise ambiguous(name, owners.values())
        # A factor that is not tied to a directory yet may be a namesake's.
        own = [each for each in found if directory and each.owner.directory == directory]
        is_in_doubt = own and own != found and has_namesake(own[0].owner, self._realm.directories)
        return own if is_in_doubt else found

    def remove(self, found: list[Held]) -> None:
        for each in found:
            self._remove(each.factor)
        for owner in dict.fromkeys(each.owner for each in found):
            self._realm.announce_change(FactorRemoved, owner.as_identity(), factor=self._kind)
