"""The table of personal API tokens, which holds only a hash of each."""

import hmac
import json
import secrets
import time
from collections.abc import Collection, Sequence
from typing import Any

import attrs
import sqlalchemy as sa

from loginmod.accounts.api_tokens import FORMAT, PREFIX, ApiToken
from loginmod.accounts.table import AccountTable, name_key
from loginmod.contracts.directory import Directory
from loginmod.contracts.store import digest
from loginmod.database.schema import DOUBLE, exact_text
from loginmod.database.url import DatabaseUrl
from loginmod.model.account import Account
from loginmod.model.errors import BadCredentialsError
from loginmod.model.identity import Identity

SCHEMA_VERSION = 1
#: To save writes, a token's last use is saved at most once in this many seconds.
_USE_INTERVAL = 60

_metadata = sa.MetaData()
_table = sa.Table(
    "loginmod_api_tokens",
    _metadata,
    sa.Column("id", exact_text(16), primary_key=True),
    # A fast hash is enough, since a token has 256 random bits.
    sa.Column("token_hash", exact_text(64), nullable=False),
    sa.Column("domain_key", exact_text(64), nullable=False),
    sa.Column("name_key", exact_text(64), nullable=False, index=True),
    # The name, the user and the roles, as JSON in ASCII, which a database in any encoding can hold.
    sa.Column("details", exact_text(), nullable=False),
    sa.Column("created_at", DOUBLE, nullable=False),
    sa.Column("expires_at", DOUBLE, nullable=False),
    sa.Column("last_used_at", DOUBLE),
    info={"rows": "tokens", "database": "the token database"},
)
_c = _table.c
_SELECT = sa.select(_c.token_hash, _c.id, _c.details, _c.created_at, _c.expires_at, _c.last_used_at)
_OF_DOMAIN = _SELECT.where(_c.domain_key == sa.bindparam("domain"))
_BY_ID = _OF_DOMAIN.where(_c.id == sa.bindparam("token"))
_BY_NAME = _OF_DOMAIN.where(_c.name_key == sa.bindparam("name"))


class ApiTokenTable:
    """Personal API tokens, kept in a database.

    The database is the one at `url`. Without a URL it is the database of `directory`, which must
    then be a SQL directory that uses loginmod's own schema. `directories` has the names of all
    configured directories, whose users are kept apart.
    """

    def __init__(
        self,
        url: DatabaseUrl | None,
        directory: Directory | None = None,
        directories: Collection[str] = (),
        max_days: float = 366,
    ) -> None:
        self._table = AccountTable(
            "api-tokens", SCHEMA_VERSION, _table, url, directory, directories
        )
        self.max_days = max_days
        """The longest lifetime that `security.tokens()` gives a new token."""

    def close(self) -> None:
        """Release the database connections."""
        self._table.database.close()

    def add(
        self, domain: str, user: Identity, name: str, roles: frozenset[str] | None, expires: float
    ) -> ApiToken:
        """Store a new token, and return it with its secret text. Expired tokens are deleted."""
        write, now, id = self._table.write, time.time(), secrets.token_hex(8)
        text = f"{PREFIX}{id}_{secrets.token_hex(32)}"
        owner = Account.of(user).as_identity()
        limit = None if roles is None else sorted(roles)
        details = json.dumps({"name": name, "user": owner.to_json(), "roles": limit})
        row = {
            "id": id,
            "token_hash": digest(text),
            "domain_key": digest(domain),
            "name_key": name_key(user),
            "details": details,
            "created_at": now,
            "expires_at": expires,
        }
        write(_table.delete().where(_c.expires_at <= now))
        if not write(_table.insert().values(row)):
            raise self._table.database.outage("it did not store the token")
        return attrs.evolve(_token([None, id, details, now, expires, None]), token=text)

    def find(self, domain: str, text: str) -> ApiToken:
        """Return the live token with this secret text, or raise `BadCredentialsError`."""
        if not (isinstance(text, str) and (match := FORMAT.fullmatch(text))):
            raise BadCredentialsError(reason="the API token is malformed")
        rows = self._table.rows(_BY_ID, domain=digest(domain), token=match["id"])
        if not (rows and hmac.compare_digest(rows[0][0], digest(text))):
            raise BadCredentialsError(reason="the API token is unknown, or has been revoked")
        token = _token(rows[0])
        if token.expires_at <= time.time():
            raise BadCredentialsError(
                reason=f"the API token {token.name!r} of {token.user.user_id!r} has expired"
            )
        return token

    def of_user(self, domain: str, user: Identity | None) -> list[ApiToken]:
        """Return a user's live tokens or, with None, everybody's.

        An `Identity` that has only a user id matches every user of that name.
        """
        wanted = {"domain": digest(domain)} | ({"name": name_key(user)} if user else {})
        rows = self._table.rows(_BY_NAME if user else _OF_DOMAIN, **wanted)
        live = (token for token in map(_token, rows) if token.expires_at > time.time())
        found = [
            t for t in live if user is None or self._table.may_belong(Account.of(t.user), user)
        ]
        return sorted(found, key=lambda token: token.created_at)

    def note_use(self, token: ApiToken) -> None:
        """Record that the token has just signed in."""
        now = time.time()
        if (token.last_used_at or 0) + _USE_INTERVAL <= now:
            self._table.write(_table.update().where(_c.id == token.id).values(last_used_at=now))

    def remove(self, domain: str, id: str) -> bool:
        """Delete a token. Return False if there was none."""
        this_one = _c.id == id, _c.domain_key == digest(domain)
        return id.isascii() and bool(self._table.write(_table.delete().where(*this_one)))


def _token(row: Sequence[Any]) -> ApiToken:
    _, id, text, created_at, expires_at, last_used_at = row
    details = json.loads(text)
    return ApiToken(
        id=id,
        name=details["name"],
        user=Identity.from_json(details["user"]),
        roles=None if details["roles"] is None else frozenset(details["roles"]),
        created_at=created_at,
        expires_at=expires_at,
        last_used_at=last_used_at,
    )
