"""The store's statements, for SQLite and PostgreSQL, whose drivers get them without SQLAlchemy."""

# ruff: noqa: S608 (the statements are joined from constants alone)

from collections.abc import Iterable

from loginmod.contracts.store import Record

_LIVE = "kind = :kind AND name = :name AND expires > :now"
_SET = "SET record = :record, expires = :expires, owner = :owner, due = :due"

READ = f"SELECT record FROM loginmod_records WHERE {_LIVE}"
UPDATE = f"UPDATE loginmod_records {_SET} WHERE {_LIVE} AND record = :old"
DELETE = f"DELETE FROM loginmod_records WHERE {_LIVE} AND record = :old"
ADD = (
    "INSERT INTO loginmod_records (kind, name, record, expires, owner, due) "
    "VALUES (:kind, :name, :record, :expires, :owner, :due) "
    f"ON CONFLICT (kind, name) DO UPDATE {_SET} WHERE loginmod_records.expires <= :now"
)


def read_many(parameters: Iterable[str]) -> str:
    """Return a query for the name and the text of each record that these parameters name."""
    names = ", ".join(f":{each}" for each in parameters)
    return (
        "SELECT name, record FROM loginmod_records "
        f"WHERE kind = :kind AND name IN ({names}) AND expires > :now"
    )


def for_swap(old: str | None, new: Record | None) -> str:
    return DELETE if new is None else ADD if old is None else UPDATE


def values(
    kind: str, key: str, old: str | None, new: Record | None, now: float
) -> dict[str, object]:
    found: dict[str, object] = {"kind": kind, "name": key, "old": old, "now": now}
    if new:
        found.update(record=new.encode(), expires=new.expires, owner=new.owner, due=new.due)
    return found
