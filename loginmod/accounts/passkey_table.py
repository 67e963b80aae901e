"""The table of passkeys. It holds public keys, and nothing secret."""

import json
import time
from collections.abc import Collection, Sequence
from typing import Any

import attrs
import sqlalchemy as sa

from loginmod.accounts.table import AccountTable, name_key
from loginmod.contracts.directory import Directory
from loginmod.contracts.store import digest
from loginmod.database.schema import DOUBLE, exact_text
from loginmod.database.url import DatabaseUrl
from loginmod.model.account import Account
from loginmod.model.identity import Identity
from loginmod.model.text import MAX_NAME, fault

SCHEMA_VERSION = 1

_metadata = sa.MetaData()
_table = sa.Table(
    "loginmod_passkeys",
    _metadata,
    sa.Column("id", exact_text(32), primary_key=True),
    sa.Column("name_key", exact_text(64), nullable=False, index=True),
    sa.Column("stable_key", exact_text(64), index=True),
    # These two are JSON in ASCII, which a database in any encoding can hold.
    sa.Column("account", exact_text(), nullable=False),
    sa.Column("details", exact_text(), nullable=False),
    sa.Column("sign_count", sa.BigInteger, nullable=False),
    sa.Column("created_at", DOUBLE, nullable=False),
    sa.Column("last_used_at", DOUBLE),
    info={"rows": "passkeys", "database": "the passkey database"},
)
_c = _table.c
_ALL = sa.select(_c.account, _c.details, _c.sign_count, _c.created_at, _c.last_used_at)
_BY_ID = _ALL.where(_c.id == sa.bindparam("passkey"))
_BY_USER = _ALL.where(
    sa.or_(_c.name_key == sa.bindparam("name"), _c.stable_key == sa.bindparam("stable"))
)
_DETAILS = ("name", "credential_id", "public_key", "user_handle", "transports", "user_verified")


@attrs.frozen(kw_only=True)
class Passkey:
    """One registered passkey. Its times are in seconds since the epoch."""

    name: str
    """What its owner calls it."""
    user: Identity
    """The owner's id, directory and stable id, without groups."""
    credential_id: str = attrs.field(repr=False)
    """The authenticator's id for it, in base64url."""
    public_key: str = attrs.field(repr=False)
    """The COSE public key, in base64url."""
    user_handle: str = attrs.field(repr=False)
    """The random id by which the authenticator knows the owner, in base64url."""
    transports: tuple[str, ...]
    """How a browser can reach the authenticator, such as `usb`."""
    user_verified: bool
    """True if it was registered with a PIN or biometrics. Only then can it be the whole login."""
    sign_count: int
    """The authenticator's counter at the last use. It is always 0 if there is no counter."""
    created_at: float
    """When it was registered."""
    last_used_at: float | None = None
    """When it last signed a challenge, or None if it never has."""

    @property
    def id(self) -> str:
        """Identifies the passkey in lists and for `remove`."""
        return _id_of(self.credential_id)


class PasskeyTable:
    def __init__(
        self, url: DatabaseUrl | None, directory: Directory | None, directories: Collection[str]
    ) -> None:
        self._table = AccountTable("passkeys", SCHEMA_VERSION, _table, url, directory, directories)

    def close(self) -> None:
        self._table.database.close()

    def add(self, passkey: Passkey) -> bool:
        """Store a passkey. Return False if its credential is registered already, to anybody."""
        row = _owner_columns(passkey.user) | {
            "id": passkey.id,
            "details": _details(passkey),
            "sign_count": passkey.sign_count,
            "created_at": passkey.created_at,
        }
        return bool(self._table.write(_table.insert().values(row)))

    def find(self, credential_id: str) -> Passkey | None:
        return self.find_by_id(_id_of(credential_id))

    def find_by_id(self, id: str) -> Passkey | None:
        rows = (
            () if fault(id, MAX_NAME) or not id.isascii() else self._table.rows(_BY_ID, passkey=id)
        )
        return _passkey(rows[0]) if rows else None

    def all(self) -> list[Passkey]:
        return _oldest_first(self._table.rows(_ALL))

    def of_user(self, user: Identity) -> list[Passkey]:
        rows = self._table.rows(_BY_USER, name=name_key(user), stable=digest(user.stable_id or ""))
        return [p for p in _oldest_first(rows) if self._table.may_belong(Account.of(p.user), user)]

    def note_use(self, passkey: Passkey, sign_count: int, user: Identity) -> bool:
        """Save the new counter. Return False if the passkey is gone or its counter is ahead."""
        # Compare in the database, since another node may have just seen the same count.
        is_behind = _c.sign_count < sign_count if sign_count else _c.sign_count == 0
        changes: dict[str, object] = {"sign_count": sign_count, "last_used_at": time.time()}
        if user.directory is not None and (user.stable_id or not passkey.user.stable_id):
            # Follow a renamed account or directory, but never forget a stable id.
            is_same_place = user.directory == passkey.user.directory
            changes |= _owner_columns(user if is_same_place else self.home_of(user))
        update = _table.update().where(_c.id == passkey.id, is_behind).values(changes)
        return bool(self._table.write(update))

    def home_of(self, user: Identity) -> Identity:
        return self._table.home_of(user)

    def rebind(self, passkey: Passkey, user: Identity) -> None:
        self._table.write(_table.update().where(_c.id == passkey.id).values(_owner_columns(user)))

    def rename(self, passkey: Passkey, name: str) -> bool:
        details = _details(attrs.evolve(passkey, name=name))
        return bool(
            self._table.write(_table.update().where(_c.id == passkey.id).values(details=details))
        )

    def remove(self, id: str) -> bool:
        return id.isascii() and bool(self._table.write(_table.delete().where(_c.id == id)))


def _id_of(credential_id: str) -> str:
    # A credential's own id may have 1,023 bytes, which is too long for a key.
    return digest(credential_id)[:32]


def _details(passkey: Passkey) -> str:
    return json.dumps({name: getattr(passkey, name) for name in _DETAILS})


def _owner_columns(user: Identity) -> dict[str, object]:
    return {
        "name_key": name_key(user),
        "stable_key": digest(user.stable_id) if user.stable_id else None,
        "account": json.dumps(Account.of(user).as_identity().to_json()),
    }


def _oldest_first(rows: Sequence[Sequence[Any]]) -> list[Passkey]:
    return sorted(map(_passkey, rows), key=lambda passkey: passkey.created_at)


def _passkey(row: Sequence[Any]) -> Passkey:
    account, details, sign_count, created_at, last_used_at = row
    fields = json.loads(details)
    return Passkey(
        transports=tuple(fields.pop("transports")),
        user=Identity.from_json(json.loads(account)),
        sign_count=sign_count,
        created_at=created_at,
        last_used_at=last_used_at,
        **fields,
    )
