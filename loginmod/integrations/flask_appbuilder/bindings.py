"""The table, in the product's own database, that says which account each user belongs to.

The password column cannot hold this as it does in Django, since the products' pages overwrite it.
"""

from typing import Any

import sqlalchemy as sa

# There is no foreign key, which would stand in the way of the products' own migrations.
_TABLE = sa.Table(
    "loginmod_binding_v1",
    sa.MetaData(),
    sa.Column("user_id", sa.Integer, primary_key=True, autoincrement=False),
    # SQLite gives a deleted user's id to the next one.
    sa.Column("created_on", sa.String(32), primary_key=True),
    sa.Column("binding", sa.String(128), nullable=False),
)


class Bindings:
    """Each method takes the product's database session, and one of its users."""

    _has_table = False

    def read(self, session: Any, user: Any) -> str | None:
        self._create_table(session)
        binding: str | None = session.scalar(sa.select(_TABLE.c.binding).filter_by(**_key(user)))
        return binding

    def save(self, session: Any, user: Any, binding: str, *, is_first: bool) -> bool:
        """Return False if another login has bound the user first. The caller commits."""
        self._create_table(session)
        insert, update = _TABLE.insert().values(_key(user)), _TABLE.update().filter_by(**_key(user))
        try:
            session.execute((insert if is_first else update).values(binding=binding))
        except sa.exc.IntegrityError:
            session.rollback()
            return False
        return True

    def _create_table(self, session: Any) -> None:
        if self._has_table:
            return
        try:
            _TABLE.create(session.connection(), checkfirst=True)
            session.commit()
        except sa.exc.DBAPIError:
            # Another worker may have created it at the same moment.
            session.rollback()
            if not sa.inspect(session.connection()).has_table(_TABLE.name):
                raise
        self._has_table = True


def _key(user: Any) -> dict[str, object]:
    return {"user_id": user.id, "created_on": str(user.created_on or "")}
