"""Registering, checking, listing and removing passkeys."""

from __future__ import annotations

import builtins
import json
import time
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from loginmod.accounts.finding import find_again
from loginmod.accounts.passkey_table import Passkey, PasskeyTable
from loginmod.contracts.directory import Directory
from loginmod.contracts.origins import origin_behind
from loginmod.contracts.store import Record, Store, digest
from loginmod.database.url import DatabaseUrl
from loginmod.engine.domain import Domain
from loginmod.model.account import Account
from loginmod.model.callbacks import PASSKEY_SECONDS, PasskeyCallback
from loginmod.model.errors import AccessDeniedError, BadCredentialsError, ConfigError
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase
from loginmod.model.text import MAX_NAME, fault, trimmed_name

if TYPE_CHECKING:
    from loginmod.accounts.relying_party import Assertion

MAX_PER_USER = 20
#: The kinds of record in the store.
_LOGIN, _REGISTRATION = "passkey-login", "passkey-registration"
_USE = phrase("Use your passkey: your fingerprint, face, PIN or security key.")
_CREATE = phrase("Create a passkey on this device, your phone or a security key.")


class Passkeys:
    """Users' passkeys for one site, kept in a database. It needs the `passkeys` extra.

    The database is the one at `url`. Without a URL it is the database of `directory`, which must
    then be a SQL directory that uses loginmod's own schema. `directories` has the names of all
    configured directories, whose users are kept apart. The other arguments are the options of
    the `passkey` module.

    A `response` is the JSON text of the browser's `PublicKeyCredential`. A method that checks one
    raises `BadCredentialsError` if it is not right.
    """

    def __init__(
        self,
        store: Store,
        origins: Sequence[str],
        *,
        rp_id: str | None = None,
        rp_name: str = "",
        passwordless: bool = False,
        url: DatabaseUrl | None = None,
        directory: Directory | None = None,
        directories: Collection[str] = (),
    ) -> None:
        # Imported here, so that `loginmod.authoring` works without the extra.
        from loginmod.accounts.relying_party import RelyingParty

        self._store = store
        self._directories = directories if isinstance(directories, Mapping) else {}
        self._party = RelyingParty(origins, rp_id, rp_name, strict=passwordless)
        self._table = PasskeyTable(url, directory, directories)
        self.rp_id: str = self._party.id
        """The domain that the passkeys are bound to."""

    def close(self) -> None:
        """Release the database connections."""
        self._table.close()

    def list(self, user: str | Identity | None = None) -> builtins.list[Passkey]:
        """Return passkeys, oldest first.

        An `Identity` selects one account, a name selects every user of that name, and None selects
        all.
        """
        if user is None:
            return self._table.all()
        if isinstance(user, str):
            return self._table.of_user(Identity(trimmed_name(user, "the user name")))
        return [each for each in self.accepted_for(user) if self._is_in_place_of(each.user, user)]

    def _is_in_place_of(self, owner: Identity, user: Identity) -> bool:
        if owner.directory == user.directory:
            return True
        return self._table.home_of(owner).directory == self._table.home_of(user).directory

    def remove(self, id: str, user: str | Identity | None = None) -> bool:
        """Delete a passkey, and return False if there was none.

        Give `user` when the id comes from a user's request, so that only their own passkey matches.
        """
        if isinstance(user, Identity):
            _refuse_limited(user)
        if user is not None and id not in [passkey.id for passkey in self.list(user)]:
            return False
        return not fault(id, MAX_NAME) and self._table.remove(id)

    def rename(self, id: str, name: str, user: Identity) -> bool:
        """Rename one of the user's passkeys, and return False if they have none with this id.

        Raise `ValueError` for a bad name.
        """
        _refuse_limited(user)
        name = trimmed_name(name, "the passkey's name")
        return any(self._table.rename(each, name) for each in self.list(user) if each.id == id)

    def begin_registration(self, user: Identity) -> PasskeyCallback:
        """Return the field with which a signed-in user adds a passkey.

        It replaces the user's earlier one. Raise `ValueError` if the user has too many passkeys.
        """
        field = self.registration_field(user)
        record = Record({"options": field.options}, time.time() + PASSKEY_SECONDS)
        self._store.put(_REGISTRATION, self._registration_key(user), record)
        return field

    def finish_registration(self, user: Identity, response: str, name: str = "Passkey") -> Passkey:
        """Check the answer to `begin_registration`, and store the new passkey.

        Each registration can be answered only once. Raise `ValueError` for a bad name or too many
        passkeys.
        """
        _refuse_limited(user)
        name = trimmed_name(name, "the passkey's name")
        record = self._store.take(_REGISTRATION, self._registration_key(user))
        if record is None:
            raise BadCredentialsError(reason="the passkey's registration has expired or is used up")
        passkey = self._party.check_creation(record.data["options"], response, user, name)
        self.add(passkey)
        return passkey

    def begin_login(self) -> PasskeyCallback:
        """Return the field for a passwordless login. Its answer goes in `PasskeyCredentials`."""
        field = PasskeyCallback(_USE, self._party.request_options([]))
        record = Record({}, time.time() + PASSKEY_SECONDS, spare=True)
        self._store.put(_LOGIN, digest(self._party.id, _challenge_of(field)), record)
        return field

    def finish_login(self, response: str, directory: Directory) -> Identity:
        """For modules: check the answer to `begin_login`, and return its owner from `directory`."""
        assertion = self._party.read_assertion(response)
        if (passkey := self._table.find(assertion.credential_id)) is None:
            raise BadCredentialsError(reason="the passkey is unknown, or has been removed")
        owner, homes = self._owner_now(passkey)
        # This comes before the challenge is used up, so that another directory's module can try.
        if directory.name not in homes:
            raise BadCredentialsError(
                reason=f"the passkey of {owner.user_id!r} is not for directory {directory.name!r}"
            )
        if not self._store.take(_LOGIN, digest(self._party.id, assertion.challenge)):
            raise BadCredentialsError(reason="the passkey's challenge is unknown, expired or used")
        if not passkey.user_verified:
            # Otherwise whoever finds a security key that has no PIN could set one, and sign in.
            raise BadCredentialsError(
                reason=f"the passkey of {owner.user_id!r} was registered without user verification"
            )
        self._spend(assertion, passkey, assertion.challenge, owner, alone=True)
        identity = find_again(owner, {**self._directories, directory.name: directory}, "passkey")
        # A password change does not revoke a passkey, so only the stable id shows that the account
        # is still the same.
        if owner.stable_id and not identity.stable_id:
            raise BadCredentialsError(reason=f"{Account.of(owner)} no longer has a stable id")
        return identity

    def _owner_now(self, passkey: Passkey) -> tuple[Identity, set[str | None]]:
        """Return the passkey's owner, and their directories. A provisioned user has two."""
        origin = origin_behind(Account.of(passkey.user), self._directories)
        if origin is None or origin.home.directory is None:
            return passkey.user, {passkey.user.directory}
        return origin.home.as_identity(), {origin.local.directory, origin.source.directory}

    def accepted_for(self, user: Identity) -> builtins.list[Passkey]:
        """For modules: return the passkeys that may be this user's, even if that is not certain."""
        return self._table.of_user(user)

    def factor_field(self, accepted: Sequence[Passkey]) -> PasskeyCallback:
        """For modules: return a question's field that asks for one of these passkeys.

        Keep the field in an attribute. Its challenge is used up with the question's ticket.
        """
        return PasskeyCallback(_USE, self._party.request_options(accepted))

    def check_factor(self, field: PasskeyCallback, response: str, user: Identity) -> Passkey:
        """For modules: check the answer to `factor_field`, and return the passkey that gave it."""
        assertion = self._party.read_assertion(response)
        for passkey in self.accepted_for(user):
            if passkey.credential_id == assertion.credential_id:
                self._spend(assertion, passkey, _challenge_of(field), user, alone=False)
                return passkey
        raise BadCredentialsError(reason=f"the passkey is not one of those of {user.user_id!r}")

    def registration_field(self, user: Identity) -> PasskeyCallback:
        """For modules: like `factor_field`, but the field asks for a new passkey."""
        _refuse_limited(user)
        self._check_room(user)
        return PasskeyCallback(_CREATE, self._party.creation_options(user, self.list(user)))

    def check_registration(self, field: PasskeyCallback, response: str, user: Identity) -> Passkey:
        """For modules: check the answer to `registration_field`. Store the result with `add`."""
        return self._party.check_creation(field.options, response, user, "Passkey")

    def add(self, passkey: Passkey) -> None:
        """For modules: store a passkey that has been checked."""
        self._check_room(passkey.user)
        if not self._table.add(passkey):
            raise BadCredentialsError(reason="the passkey is registered already")

    def _spend(
        self, assertion: Assertion, passkey: Passkey, challenge: str, user: Identity, *, alone: bool
    ) -> None:
        which = f"passkey {passkey.id} of {user.user_id!r}"
        try:
            count = self._party.check_assertion(assertion, passkey, challenge, alone=alone)
        except BadCredentialsError as error:
            raise BadCredentialsError(reason=f"{error.reason} ({which})") from None
        if not self._table.note_use(passkey, count, user):
            raise BadCredentialsError(reason=f"{which} was just removed, or used elsewhere")

    def _check_room(self, user: Identity) -> None:
        if len(self.list(user)) >= MAX_PER_USER:
            raise ValueError(f"{user.user_id!r} has {MAX_PER_USER} passkeys; remove one first")

    def _registration_key(self, user: Identity) -> str:
        return digest(self._party.id, user.user_id, user.directory or "", user.stable_id or "")


def rebind(passkeys: Passkeys, old: Account, new: Account) -> None:
    """Move passkeys from the account `old` to `new`, if they certainly belong to `old`."""
    table = passkeys._table  # noqa: SLF001 (hidden from modules, which hold `Passkeys`)
    for passkey in passkeys.accepted_for(old.as_identity()):
        if passkey.user.directory and Account.of(passkey.user).is_certainly(old):
            table.rebind(passkey, new.as_identity())


def passkeys_of(domain: Domain, *, for_login: bool = False) -> Passkeys:
    """Return the passkeys of a module that keeps some, whatever its name.

    A second-factor module is preferred, since it can register more kinds of authenticator.
    """
    for entry in sorted(domain.all_entries(), key=lambda each: each.traits.proves_identity):
        passkeys = getattr(entry.options, "passkeys", None)
        if isinstance(passkeys, Passkeys) and (entry.traits.proves_identity or not for_login):
            return passkeys
    wanted = "passkey module with `passwordless: true`" if for_login else "passkey module"
    raise ConfigError(f"domain {domain.name!r} has no {wanted}")


def _challenge_of(field: PasskeyCallback) -> str:
    return str(json.loads(field.options)["challenge"])


def _refuse_limited(user: Identity) -> None:
    if user.role_limit is not None:
        raise AccessDeniedError("a login with fewer roles cannot change passkeys")
