"""The secrets of users' authenticator apps, each bound to the account that it was made for."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import attrs
import sqlalchemy as sa
from passlib.totp import TOTP

from loginmod.accounts import recovery_codes
from loginmod.accounts.pending_enrolment import PendingEnrolment, step_of
from loginmod.accounts.secret_keys import SecretKeys
from loginmod.accounts.table import AccountTable, name_key
from loginmod.contracts.directory import Directory
from loginmod.contracts.running import explain
from loginmod.contracts.store import digest
from loginmod.database.schema import DOUBLE, exact_text
from loginmod.database.url import DatabaseUrl
from loginmod.model.account import Account
from loginmod.model.advice import WRONG_CODE, to_wait, with_advice
from loginmod.model.errors import (
    AccessDeniedError,
    AccountLockedError,
    BadCredentialsError,
    ConfigError,
    DirectoryUnavailableError,
)
from loginmod.model.identity import MAX_STABLE_ID, Identity
from loginmod.model.limit import IN_A_ROW
from loginmod.model.phrases import phrase
from loginmod.model.text import plain_code
from loginmod.model.values import Secret

SCHEMA_VERSION = 3
#: How many rows are read at a time when all secrets are visited.
_PAGE = 500
_USED_CODE = phrase("That code has been used already. Wait for the next one.")
_WRONG_RECOVERY_CODE = phrase("That recovery code is wrong, or has been used already.")

_metadata = sa.MetaData()
_table = sa.Table(
    "loginmod_totp",
    _metadata,
    # The hash of the name, for the first row of each name. Version 1 finds rows by it.
    sa.Column("user_key", exact_text(64), primary_key=True),
    sa.Column("user_id", exact_text(), nullable=False),
    sa.Column("secret", exact_text(255), nullable=False),
    sa.Column("last_step", sa.BigInteger, nullable=False),
    sa.Column("guesses", sa.Integer, nullable=False),
    sa.Column("last_guess", DOUBLE, nullable=False),
    # Version 2 added these. They are NULL in an older row until its first right code.
    sa.Column("name_key", exact_text(64), index=True),
    sa.Column("directory", exact_text(64)),
    sa.Column("stable_id", exact_text(MAX_STABLE_ID), index=True),
    # Version 3 added this, and may encrypt `secret`.
    sa.Column("recovery_codes", exact_text()),
    info={"rows": "secrets", "database": "the totp database"},
)
_c = _table.c
_CANDIDATES = sa.select(
    _c.user_key, _c.user_id, _c.secret, _c.directory, _c.stable_id, _c.recovery_codes, _c.last_step
).where(
    sa.or_(
        _c.user_key == sa.bindparam("name"),
        _c.name_key == sa.bindparam("name"),
        _c.stable_id == sa.bindparam("id"),
    )
)
_RECOVERY_CODES = sa.select(_c.recovery_codes).where(_c.user_key == sa.bindparam("key"))
_SECRETS = (
    sa.select(_c.user_key, _c.user_id, _c.secret)
    .where(_c.user_key > sa.bindparam("after"))
    .order_by(_c.user_key)
    .limit(_PAGE)
)


@attrs.frozen
class Enrolment:
    """One user's authenticator app."""

    key: str
    """Identifies the row in the database."""
    user_id: str
    """The user's id when they enrolled or last gave a right code."""
    secret: str | None = attrs.field(repr=False)
    """The secret, in base32. None if it is encrypted and no configured key opens it."""
    directory: str | None
    """The directory of the user's account, if it is known."""
    stable_id: str | None
    """The account's stable id, if it is known."""
    recovery_codes_left: int = 0
    """How many unused recovery codes the user has."""
    last_step: int = 0
    """The time step of the latest code that was accepted."""


class Enrolments:
    """The secrets of users' authenticator apps (TOTP), kept in a database.

    The database is the one at `url`. Without a URL it is the database of `directory`, which must
    then be a SQL directory that uses loginmod's own schema. `directories` has the names of all
    configured directories, whose users are kept apart. The first of `keys` encrypts new secrets,
    and all of them decrypt.

    An `Identity` that has only a user id matches every user of that name.
    """

    def __init__(
        self,
        url: DatabaseUrl | None,
        directory: Directory | None = None,
        directories: Collection[str] = (),
        keys: Sequence[Secret] = (),
    ) -> None:
        self._table = AccountTable("totp", SCHEMA_VERSION, _table, url, directory, directories)
        self.place = digest("totp", self._table.url.url.render_as_string())
        """Identifies the database. It is equal for two objects that use the same table."""
        self._keys = SecretKeys(keys)

    def close(self) -> None:
        """Release the database connections."""
        self._table.database.close()

    def find(self, user: Identity) -> list[Enrolment]:
        """Return the enrolments that may be this user's, the closest match first."""
        rows = self._table.rows(_CANDIDATES, name=name_key(user), id=user.stable_id or "")
        found = [e for e in map(self._read, rows) if self._table.may_belong(owner_of(e), user)]
        return sorted(
            found,
            key=lambda each: (
                each.stable_id != user.stable_id,
                each.directory != user.directory,
                each.user_id != user.user_id,
                each.key,
            ),
        )

    def _read(self, row: Sequence[Any]) -> Enrolment:
        key, user_id, stored, directory, stable_id, codes, last_step = row
        secret, left = self._keys.decrypt(stored), recovery_codes.count(codes)
        return Enrolment(key, user_id, secret, directory, stable_id, left, last_step)

    def enrol(self, user: Identity, issuer: str, *, replace: bool = False) -> tuple[str, str]:
        """Create a secret for the user, and return it both in base32 and as an otpauth URI.

        Raise `LookupError` if the user is already enrolled, unless `replace` is true. Replacing a
        secret deletes its recovery codes.
        """
        totp = TOTP.new()
        if not self._store(user, totp.base32_key, step=0, codes=(), replace=replace):
            raise LookupError(f"{user.user_id!r} is already enrolled")
        label, issuer = (text.replace(":", " ") for text in (user.user_id, issuer))
        return totp.base32_key, totp.to_uri(label, issuer)

    def activate(self, user: Identity, pending: PendingEnrolment, *, replace: bool = False) -> None:
        """Store a confirmed secret.

        Raise `AccessDeniedError` if the user is already enrolled, unless `replace` is true.
        """
        if pending.step is None:
            raise ValueError("the secret has not been confirmed with a code")
        if not self._store(user, pending.secret, pending.step, pending.recovery_codes, replace):
            raise AccessDeniedError(reason=f"{user.user_id!r} has enrolled in the meantime")

    def _store(
        self, user: Identity, secret: str, step: int, codes: Sequence[str], replace: bool = False
    ) -> bool:
        """Write the user's row. Return False if they have one, unless `replace` is true."""
        write, user = self._table.write, self._table.home_of(user)
        row = _new_app(self._keys.encrypt(secret), step, codes)
        # Another user of the same name may have the first key. Look again after each try, in case
        # it was this user's own enrolment, made in parallel.
        for key in _keys_for(user):
            if found := self.find(user):
                return replace and bool(write(_update(found[0]).values(row | _binding(user))))
            if write(_table.insert().values(_new_row(key, user, row))):
                return True
        return False

    def new_recovery_codes(self, enrolment: Enrolment, count: int) -> tuple[str, ...]:
        """Replace the recovery codes, and return the new ones. Only their hashes are stored."""
        codes = recovery_codes.generate(count)
        update = _update(enrolment).values(recovery_codes=recovery_codes.hashed(codes))
        if not self._table.write(update):
            raise AccessDeniedError(reason=f"{enrolment.user_id!r} is no longer enrolled")
        return codes

    def remove(self, enrolment: Enrolment) -> None:
        """Delete an enrolment."""
        self._table.write(_table.delete().where(_c.user_key == enrolment.key))

    def clear_guesses(self, enrolment: Enrolment) -> None:
        """Reset the count of wrong codes."""
        self._table.write(_update(enrolment).values(guesses=0))

    def spend(self, enrolment: Enrolment, user: Identity, code: str, drift: int) -> None:
        """Check a one-time code and use it up, so that it and all older codes stop working.

        A recovery code is accepted too, and only that code is used up.

        `drift` is the permitted clock difference in seconds. Raise `BadCredentialsError` for a
        wrong or reused code, and `AccountLockedError` after too many wrong codes.
        """
        secret, name, now = self.require_secret(enrolment), user.user_id, time.time()
        write, update = self._table.write, _update(enrolment)
        # Count the guess before checking it, so that parallel guesses cannot exceed the limit.
        # The count is in this table, so it also holds where no lockout runs or no store is shared.
        allowed = sa.or_(
            _c.guesses < IN_A_ROW.max_failures, _c.last_guess <= now - IN_A_ROW.duration
        )
        if not write(update.where(allowed).values(guesses=_c.guesses + 1, last_guess=now)):
            locked = AccountLockedError(reason=f"too many wrong one-time codes for {name!r}")
            raise with_advice(locked, to_wait(IN_A_ROW.duration))
        # A right code proves whose enrolment this is, so this is when an unbound one is bound.
        owner = user if enrolment.directory == user.directory else self._table.home_of(user)
        accept = update.values({"guesses": 0} | _binding(owner))
        if recovery_codes.looks_like_one(code := plain_code(code)):
            if not self._spend_recovery_code(enrolment, code, accept):
                raise _wrong(f"wrong or used recovery code for {name!r}", _WRONG_RECOVERY_CODE)
            return
        step = step_of(secret, code, now, drift)
        if step is None:
            raise _wrong(f"wrong one-time code for {name!r}", WRONG_CODE)
        if not write(accept.where(_c.last_step < step).values(last_step=step)):
            raise _wrong(f"the one-time code of {name!r} was used before", _USED_CODE)

    def _spend_recovery_code(self, enrolment: Enrolment, code: str, accept: sa.sql.Update) -> bool:
        # A write fails only if another login used a code meanwhile, so retry once for each code.
        for _ in range(enrolment.recovery_codes_left):
            rows = self._table.rows(_RECOVERY_CODES, key=enrolment.key)
            before = rows[0][0] if rows else None
            after = recovery_codes.without(before, code)
            if after is None:
                return False
            swap = accept.where(_c.recovery_codes == before).values(recovery_codes=after)
            if self._table.write(swap):
                explain(f"a recovery code was used; {recovery_codes.count(after)} are left")
                return True
        return False

    def require_secret(self, enrolment: Enrolment) -> str:
        """Return the secret. Raise `DirectoryUnavailableError` if no key opens it."""
        if enrolment.secret is None:
            raise self._key_error(enrolment.user_id)
        return enrolment.secret

    def check_keys(self) -> None:
        """Raise `DirectoryUnavailableError` unless every stored secret opens."""
        for _, user_id, stored in self._all_secrets():
            if self._keys.decrypt(stored) is None:
                raise self._key_error(user_id)

    def _key_error(self, user_id: str) -> DirectoryUnavailableError:
        fault = "none of 'keys' opens it" if self._keys else "the option 'keys' is missing"
        return DirectoryUnavailableError(
            f"the totp secret of {user_id!r} is encrypted, and {fault}"
        )

    def reencrypt(self) -> tuple[int, list[str]]:
        """Encrypt every secret under the first key. Logins may go on meanwhile.

        Return how many secrets changed, and the ids of the users whose secrets no key opens.
        """
        if not self._keys:
            raise ConfigError("the totp module has no 'keys' to encrypt with")
        changed, unopened = 0, []
        for key, user_id, stored in self._all_secrets():
            secret = self._keys.decrypt(stored)
            if secret is None:
                unopened.append(user_id)
            elif not self._keys.is_current(stored):
                # Compare the old value, so as not to bring back a secret that was just replaced.
                unchanged = _table.update().where(_c.user_key == key, _c.secret == stored)
                changed += self._table.write(unchanged.values(secret=self._keys.encrypt(secret)))
        return changed, unopened

    def _all_secrets(self) -> Iterator[Sequence[str]]:
        """Yield each row's key, user id and stored secret."""
        after = ""
        while rows := self._table.rows(_SECRETS, after=after):
            yield from rows
            after = rows[-1][0]


def keys_of(enrolments: Enrolments) -> SecretKeys:
    """Return what encrypts the secrets. It is false if there are no keys."""
    return enrolments._keys  # noqa: SLF001 (hidden from modules, which hold `Enrolments`)


def store_all(enrolments: Enrolments, secrets: Mapping[Account, str], *, replace: bool) -> None:
    """Give each account its app, in one transaction. With `replace`, it may have one already."""
    table, rows = table_of(enrolments), []
    for account, secret in secrets.items():
        user = table.home_of(account.as_identity())
        replaced = enrolments.find(user)[:1] if replace else []
        rows.append((user, _new_app(keys_of(enrolments).encrypt(secret), 0, ()), replaced))

    def write(connection: sa.engine.Connection) -> None:
        for user, app, replaced in rows:
            if replaced:
                connection.execute(_update(replaced[0]).values(app | _binding(user)))
                continue
            found = connection.execute(_CANDIDATES, {"name": name_key(user), "id": ""}).all()
            owners = (Account(row.user_id, row.directory, row.stable_id) for row in found)
            free = [key for key in _keys_for(user) if key not in {row.user_key for row in found}]
            if not free or any(map(Account.of(user).is_certainly, owners)):
                raise AccessDeniedError(f"nothing was imported: {user.user_id!r} has just enrolled")
            connection.execute(_table.insert(), _new_row(free[0], user, app))

    table.transaction(write)


def table_of(enrolments: Enrolments) -> AccountTable:
    return enrolments._table  # noqa: SLF001 (hidden from modules, which hold `Enrolments`)


def locked_until(enrolments: Enrolments, app: Enrolment) -> float | None:
    """Return when `spend` will take a code again, or None if it does now."""
    query = sa.select(_c.last_guess).where(
        _c.user_key == app.key, _c.guesses >= IN_A_ROW.max_failures
    )
    ends = (last + IN_A_ROW.duration for (last,) in table_of(enrolments).rows(query))
    return next((end for end in ends if end > time.time()), None)


def rebind(enrolments: Enrolments, old: Account, new: Account) -> None:
    """Move an app from the account `old` to `new`, if it certainly belongs to `old`."""
    for app in enrolments.find(old.as_identity()):
        if app.directory and owner_of(app).is_certainly(old):
            table_of(enrolments).write(_update(app).values(_binding(new.as_identity())))


def owner_of(enrolment: Enrolment) -> Account:
    return Account(enrolment.user_id, enrolment.directory, enrolment.stable_id)


def _wrong(reason: str, advice: str) -> BadCredentialsError:
    return with_advice(BadCredentialsError(reason=reason), advice)


def _new_app(stored_secret: str, step: int, codes: Sequence[str]) -> dict[str, object]:
    return {
        "secret": stored_secret,
        "recovery_codes": recovery_codes.hashed(codes),
        "last_step": step,
        "guesses": 0,
        "last_guess": 0,
    }


def _keys_for(user: Identity) -> tuple[str, str]:
    """Return the primary keys that a user's row may have. A namesake may have the first."""
    return name_key(user), digest(user.user_id, user.directory or "", user.stable_id or "")


def _new_row(key: str, user: Identity, app: dict[str, object]) -> dict[str, object]:
    names = {"user_key": key, "user_id": user.user_id, "name_key": name_key(user)}
    return app | names | _binding(user)


def _binding(user: Identity) -> dict[str, object]:
    """Return the columns that tie a row to the user's account, as far as that is known."""
    if user.directory is None:
        return {}
    columns = {"user_id": user.user_id, "name_key": name_key(user), "directory": user.directory}
    return {**columns, **({"stable_id": user.stable_id} if user.stable_id else {})}


def _update(enrolment: Enrolment) -> sa.sql.Update:
    return _table.update().where(_c.user_key == enrolment.key)
